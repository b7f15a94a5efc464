"""sent.jsonl: a line for each message that a site hands to a link, written before it leaves."""

import datetime
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lead_jax._federation.protocol.messages import Forwarded, Message, encode


class SentLog:
    """`words` are those that lie, masked, in the numbers that are being summed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.words: Sequence[str] = ()
        with path.open("ab+") as file:
            file.seek(max(0, file.tell() - 1))
            if file.read() not in (b"", b"\n"):  # A full disk cut the last line short.
                file.write(b"\n")

    def write(self, to: str, message: Message) -> None:
        """A sealed message of this site's own is recorded as it was before it was sealed."""
        line: dict[str, Any] = {"to": to}
        if isinstance(message.header, Forwarded):
            line = {"to": message.header.to or to, "through": to}
        size, plain = len(encode(message)) + len(message.body), message.inner or message
        text = json.loads(encode(plain))
        kind, form = text.pop("kind"), text.pop("form", None)
        text.pop("bytes", None)
        if form == "text":
            text["body"] = bytes(plain.body).decode(errors="replace")
        elif form and self.words:
            text["words"] = list(self.words)
        if kind == "pool":
            kind = {"masked": "masked sum", "total": "total", "text": "text"}.get(form, "open sum")
        self._append(line | {"kind": kind, "bytes": size, "masked": form == "masked", "text": text})

    def write_status(self, to: str, status: dict[str, Any]) -> None:
        """The answer to `network status`."""
        size = len(json.dumps(status))
        self._append({"to": to, "kind": "status", "bytes": size, "masked": False, "text": status})

    def _append(self, line: dict[str, Any]) -> None:
        time = datetime.datetime.now(datetime.UTC).isoformat()
        with self.path.open("a", encoding="utf-8") as file:
            file.write(json.dumps({"time": time} | line) + "\n")
