"""sent.jsonl: a line for each message that a site hands to a link, written before it leaves."""

import datetime
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lead_jax._federation.protocol.messages import Message, encode


class SentJournal:
    """`words` are those that lie, masked, in the numbers that are being summed."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.words: Sequence[str] = ()
        with path.open("ab+") as file:
            file.seek(max(0, file.tell() - 1))
            if file.read() not in (b"", b"\n"):  # A full disk cut the last line short.
                file.write(b"\n")

    def write(self, to: str, message: Message | dict[str, Any]) -> None:
        """A dictionary is the answer to `network status`."""
        is_status = isinstance(message, dict)
        header = json.dumps(message).encode() if isinstance(message, dict) else encode(message)
        body, text = b"" if isinstance(message, dict) else message.body, json.loads(header)
        line = {"time": datetime.datetime.now(datetime.UTC).isoformat(), "to": to}
        is_own = text.get("kind") != "via" or "to" in text
        if is_forwarded := text.get("kind") == "via":
            line |= {"to": text.get("to") or to, "through": to}
        if is_forwarded and text["inner"]:
            text = text["inner"] | {k: text[k] for k in ("token", "sender") if k in text}
        kind, form = "status" if is_status else text.pop("kind"), text.pop("form", None)
        text.pop("bytes", None)
        if form == "text":
            text["body"] = bytes(body).decode(errors="replace")
        elif form and is_own and self.words:
            text["words"] = list(self.words)
        sums = {"masked": "masked sum", "total": "total", "text": "text"}.get(form, "open sum")
        about = {"kind": sums if kind == "pool" else kind, "bytes": len(header) + len(body)}
        with self._path.open("a", encoding="utf-8") as file:
            file.write(json.dumps(line | about | {"masked": form == "masked", "text": text}) + "\n")
