"""The text of a study or a plan, and errors that name a line of it."""

import dataclasses
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from lead_jax._utils import checks
from lead_jax._utils.files import existing
from lead_jax.data._toml import KEY, read_toml

_DOTTED = rf"{KEY}(?:\s*\.\s*{KEY})*"


@dataclasses.dataclass(frozen=True)
class Source:
    content: dict[str, Any]
    folder: Path = Path()  # Paths in the study start from here.
    name: str = "The study"
    text: str = ""

    @classmethod
    def of(
        cls, plan: str | os.PathLike[str] | Mapping[str, object], kind: str = "study"
    ) -> "Source":
        if isinstance(plan, Mapping):
            return cls(dict(plan), name=f"The {kind}")
        if (path := existing(os.fspath(plan), kind)).is_dir():
            raise ValueError(f"{path} is a folder. Give the {kind}'s TOML file.")
        content, text = read_toml(path, f"Give the {kind}'s TOML file.")
        return cls(content, path.parent, str(path), text)

    def error(self, keys: tuple[str, ...], message: object) -> ValueError:
        line = self._line(keys)
        place = f"line {line}" if line else f"at {'.'.join(keys)}"
        return ValueError(f"{self.name}, {place}: {message}")

    def known(self, keys: tuple[str, ...], kind: str, name: str, names: Iterable[str]) -> str:
        try:
            return checks.choice(kind, name, names)
        except ValueError as error:
            raise self.error(keys, error) from None

    def _line(self, keys: tuple[str, ...]) -> int | None:
        """Of the key, or else of the nearest table round it. tomllib keeps no positions."""
        table, lines = tuple[str, ...](), dict[tuple[str, ...], int]()
        for number, line in enumerate(self.text.splitlines(), 1):
            if match := re.match(rf"\s*(\[+)?\s*({_DOTTED})\s*[\]=]", line):
                parts = tuple(part.strip("\"'") for part in re.findall(KEY, match[2]))
                table, path = (parts, parts) if match[1] else (table, table + parts)
                for depth in range(1, len(path) + 1):
                    lines.setdefault(path[:depth], number)
        return next((lines[keys[:n]] for n in range(len(keys), 0, -1) if keys[:n] in lines), None)
