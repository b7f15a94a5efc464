"""One column's cells, over the tables of all agents, read as numbers, dates or words."""

import dataclasses
import functools
import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from lead_jax.data import _numbers
from lead_jax.data._choices import Columns
from lead_jax.data._table import MISSING, Table, tidy

# In a column of words these are values.
_MISSING_NUMBERS = MISSING | {"none", "nil", "missing", "unknown", "n.a.", ".", "--", "—", "–"}
_TRUTHS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_TIME = r"([ t]\d\d?:\d\d.*)?"
_SHORT_DATE = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2(\d\d|\d{{4}}){_TIME}")
_PLAIN_DATE = re.compile(
    rf"(\d{{4}}([-/.])\d\d?\2\d\d?|\d\d?[- ]{_MONTH}[- ](\d\d|\d{{4}})|{_MONTH} \d\d?,? \d{{4}})"
    rf"{_TIME}|\d{{8}}t\d{{6}}"
)


@dataclasses.dataclass(frozen=True)
class Cells:
    """Each distinct cell is read once. `codes` says which one each row holds."""

    name: str
    tables: Sequence[Table]
    marks: Sequence[str]  # Each table's decimal mark.
    choices: Columns

    @functools.cached_property
    def _distinct(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [pd.factorize(table.column(self.name)) for table in self.tables]

    @functools.cached_property
    def codes(self) -> np.ndarray:
        starts = np.cumsum([0, *(len(cells) for _, cells in self._distinct)])
        return np.concatenate([c + at for (c, _), at in zip(self._distinct, starts, strict=False)])

    @functools.cached_property
    def words(self) -> np.ndarray:
        return np.array([tidy(cell) for _, cells in self._distinct for cell in cells], object)

    @functools.cached_property
    def numbers(self) -> np.ndarray:
        """NaN where a cell is none."""
        signs, pairs = not self.choices.version_1, zip(self._distinct, self.marks, strict=True)
        values = np.concatenate([_numbers.parse_all(c, mark, signs) for (_, c), mark in pairs])
        if self.choices.na:
            coded = _numbers.parse_all(np.array(self.choices.na, object), ".")
            values[np.isin(values, coded)] = np.nan
            for index in np.flatnonzero(np.isnan(values)):
                if _numbers.parse_signed(self.words[index], self.marks[0]) is not None:
                    self.words[index] = ""
        return values

    @functools.cached_property
    def truths(self) -> np.ndarray:
        return np.array([_TRUTHS.get(word.casefold(), np.nan) for word in self.words])

    def missing(self, among_numbers: bool) -> np.ndarray:
        marks = _MISSING_NUMBERS if among_numbers else MISSING
        marks |= {tidy(mark).casefold() for mark in self.choices.na}
        missing = np.isnan(self.numbers)
        for index in np.flatnonzero(missing):
            missing[index] = self.words[index].casefold() in marks
        return missing

    def signed(self) -> np.ndarray:
        """Which numbers came with a currency, a percent sign or a bound."""
        pairs = zip(self._distinct, self.marks, strict=True)
        plain = np.concatenate([_numbers.parse_all(c, mark, False) for (_, c), mark in pairs])
        return np.isnan(plain) & ~np.isnan(self.numbers)

    def look_like_dates(self) -> np.ndarray:
        return self._match(_PLAIN_DATE) | self._match(_SHORT_DATE)

    def _match(self, pattern: re.Pattern[str]) -> np.ndarray:
        return np.array([bool(pattern.fullmatch(word.casefold())) for word in self.words])

    def day_first(self) -> bool | None:
        """How dates such as 03/04/2024 are ordered, if the column has any."""
        matches = [_SHORT_DATE.fullmatch(word.casefold()) for word in self.words]
        short = [(int(m[1]), int(m[3]), m[2]) for m in matches if m]
        if self.choices.day_first is not None or not short:
            return self.choices.day_first
        for first, second, mark in short:
            if max(first, second) > 12 or mark == ".":
                return second <= 12
        raise self.error(
            self._match(_SHORT_DATE),
            "could have the day or the month first. Say which, with --dates dmy or --dates mdy.",
        )

    def days(self, day_first: bool | None) -> np.ndarray:
        """Days since 1970, or NaN."""
        days = np.full(len(self.words), np.nan)
        for pattern, first in ((_PLAIN_DATE, False), (_SHORT_DATE, bool(day_first))):
            chosen = self._match(pattern)
            with warnings.catch_warnings(action="ignore"):
                dates = pd.to_datetime(
                    self.words[chosen], format="mixed", dayfirst=first, utc=True, errors="coerce"
                )
            days[chosen] = (dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)
        return days

    def rows_with(self, chosen: np.ndarray) -> int:
        return int(chosen[self.codes].sum())

    def example(self, chosen: np.ndarray) -> str:
        return repr(self.words[self.codes[chosen[self.codes].argmax()]][:60])

    def error(self, chosen: np.ndarray, problem: str) -> ValueError:
        """Names the first row that holds one of the chosen cells."""
        row = int(chosen[self.codes].argmax())
        for table in self.tables:
            if row < len(table.cells):
                break
            row -= len(table.cells)
        return ValueError(f"{table.place(row, self.name)}: {self.example(chosen)} {problem}")
