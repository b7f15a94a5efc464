"""One column's cells, over one or more tables, read as numbers, dates or words."""

import collections
import dataclasses
import functools
import re
import string
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from lead_jax.data import _numbers
from lead_jax.data._choices import Columns
from lead_jax.data._grid import UNSAVED_FORMULA, Labels
from lead_jax.data._spelling import fold, tidy
from lead_jax.data._table import MISSING, Table

# In a column of words these are values.
MISSING_NUMBERS = MISSING | {"none", "nil", "missing", "unknown", "n.a.", ".", "--", "—", "–"}
_ERRORS = {"#null!", "#div/0!", "#value!", "#num!", "#ref!"}  # From SPSS and Excel.
_RARER_ERRORS = {"#name?", "#spill!", "#calc!", "#getting_data"}
_LETTERED_GAPS = {f".{letter}" for letter in string.ascii_lowercase + "_"}  # From Stata and SAS.
TRUTHS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_TIME = r"([ t]\d\d?:\d\d.*)?"
_SHORT_DATE = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2(\d\d|\d{{4}}){_TIME}")
_DOTTED_DATE = re.compile(rf"\d\d?\.\d\d?\.(\d\d|\d{{4}}){_TIME}")
_PLAIN_DATE = re.compile(
    rf"(\d{{4}}([-/.])\d\d?\2\d\d?|\d\d?[- ]{_MONTH}[- ](\d\d|\d{{4}})|{_MONTH} \d\d?,? \d{{4}})"
    rf"{_TIME}|\d{{8}}t\d{{6}}"
)
_SHORT_YEAR = re.compile(rf"(\d\d?[- ]{_MONTH}[- ]|\d\d?[-/.]\d\d?[-/.])(\d\d){_TIME}")
_PADDED, _MAY_BE_PADDED = re.compile(r"0\d+|\+\d{9,}"), re.compile(r"\n\s*[0+]\d")
_BOUND = re.compile(r"[<>≤≥].*|.*\d\s*\+")
_FIRST_YEAR = 1930  # As in Excel.
_YEARS = 1678, 2261  # All that pandas holds in every version.


class CellError(ValueError):
    """A cell that cannot be used. Other sites may be told its `column` and its `fix`."""

    def __init__(self, text: str, column: str, fix: str) -> None:
        super().__init__(f"{text} {fix}")
        self.column, self.fix = column, fix


def first_year(choices: Columns) -> int:
    return choices.first_year or _FIRST_YEAR


@dataclasses.dataclass(frozen=True)
class Cells:
    """Each distinct cell is read once. `codes` says which one each row holds.

    The other arrays have an entry for each distinct cell.
    """

    name: str
    tables: Sequence[Table]
    marks: Sequence[str]  # Each table's decimal mark.
    choices: Columns
    how_to_name_a_gap: str

    @functools.cached_property
    def _distinct(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [pd.factorize(table.column(self.name)) for table in self.tables]

    @functools.cached_property
    def codes(self) -> np.ndarray:
        starts = np.cumsum([0, *(len(cells) for _, cells in self._distinct)])
        return np.concatenate([c + at for (c, _), at in zip(self._distinct, starts, strict=False)])

    @functools.cached_property
    def counts(self) -> np.ndarray:
        return np.bincount(self.codes, minlength=len(self.numbers))

    @functools.cached_property
    def _raw(self) -> np.ndarray:
        return np.concatenate([cells for _, cells in self._distinct])

    @functools.cached_property
    def words(self) -> np.ndarray:
        return np.array(list(map(tidy, self._raw)), object)

    @functools.cached_property
    def labels(self) -> Labels:
        """Only a workbook gives several tables, and it has no labels."""
        return self.tables[0].labels.get(fold(self.name), Labels())

    @functools.cached_property
    def label_codes(self) -> np.ndarray:
        """The number behind each value label, and NaN for any other cell."""
        if not self.labels.codes:
            return np.full(len(self._raw), np.nan)
        return np.array([self.labels.codes.get(word, np.nan) for word in self.words], float)

    @functools.cached_property
    def _parsed(self) -> np.ndarray:
        return self._parse(self.choices.rules.signs)

    def _parse(self, signs: bool) -> np.ndarray:
        pairs = zip(self._distinct, self.marks, strict=True)
        return np.concatenate([_numbers.parse_all(c, mark, signs) for (_, c), mark in pairs])

    @functools.cached_property
    def named_gaps(self) -> np.ndarray:
        """The cells that the user has named as missing, by their text or by their number."""
        if not self.choices.na:
            return np.zeros(len(self._raw), bool)
        numbers = _numbers.parse_all(np.array(self.choices.na, object), ".")
        if self.choices.rules.statistical_gaps:  # float32 holds -999.9 as -999.900024.
            numbers = np.append(numbers, numbers[abs(numbers) < 2**24].astype(np.float32))
        found = np.isin(self._parsed, numbers) | np.isin(self.label_codes, numbers)
        marks = set(map(fold, self.choices.na))
        for index in np.flatnonzero(np.isnan(self._parsed)):
            found[index] |= fold(self._raw[index]) in marks
        return found

    @functools.cached_property
    def quantities(self) -> np.ndarray:
        """Each cell's value if the column is a quantity, in which a label stands for its code."""
        values = np.where(np.isnan(self.label_codes), self._parsed, self.label_codes)
        return np.where(self.named_gaps, np.nan, values)

    @functools.cached_property
    def numbers(self) -> np.ndarray:
        """NaN where a cell is no number. The labels of categories are words."""
        if self.labels.are_categories:
            return np.full(len(self._raw), np.nan)
        return self.quantities

    @functools.cached_property
    def truths(self) -> np.ndarray:
        return np.array([TRUTHS.get(word.casefold(), np.nan) for word in self.words])

    def missing(self, among_numbers: bool) -> np.ndarray:
        """Which cells are gaps. Some words, such as "unknown", are gaps only among numbers."""
        return self._gaps[among_numbers]

    @functools.cached_property
    def _gaps(self) -> dict[bool, np.ndarray]:
        rules = self.choices.rules
        marks = {False: set(MISSING), True: set(MISSING_NUMBERS)}
        if rules.statistical_gaps:
            errors = _ERRORS | _RARER_ERRORS if rules.failed_cells else _ERRORS
            marks = {False: marks[False] | errors, True: marks[True] | errors | _LETTERED_GAPS}
        places = np.flatnonzero(np.isnan(self._parsed) & np.isnan(self.label_codes))
        words, found = list(map(fold, self._raw[places])), {}
        for among_numbers, known in marks.items():
            found[among_numbers] = self.named_gaps.copy()
            found[among_numbers][places] |= np.array([word in known for word in words], bool)
        return found

    @functools.cached_property
    def signed(self) -> np.ndarray:
        """Which numbers came with a currency, a percent sign or a bound."""
        are_numbers = ~np.isnan(self.numbers) & np.isnan(self.label_codes)
        if not re.search(r"[^\d.,eE-]", "".join(self._raw[are_numbers])):
            return np.zeros(len(self._raw), bool)
        return np.isnan(self._parse(signs=False)) & are_numbers

    @functools.cached_property
    def bounds(self) -> np.ndarray:
        """Which numbers are written as a bound, such as <5 or 65+."""
        return self.signed & self.match(_BOUND) if self.signed.any() else self.signed

    @functools.cached_property
    def unsaved_formulas(self) -> np.ndarray:
        """Which cells are formulas whose value the workbook lacks."""
        found = np.isnan(self._parsed)
        found[found.copy()] = [cell.startswith(UNSAVED_FORMULA) for cell in self._raw[found]]
        return found

    def padded(self) -> np.ndarray:
        """Which whole numbers are written as codes and telephone numbers are."""
        if np.nansum(self.numbers % 1) or not _MAY_BE_PADDED.search("\n" + "\n".join(self._raw)):
            return np.zeros(len(self._raw), bool)
        return self.match(_PADDED) & ~np.isnan(self.numbers)

    def look_like_dates(self) -> np.ndarray:
        return self.match(_PLAIN_DATE) | self.match(_SHORT_DATE)

    def have_short_years(self) -> bool:
        return bool(self.match(_SHORT_YEAR).any())

    def match(self, pattern: re.Pattern[str]) -> np.ndarray:
        return np.array([bool(pattern.fullmatch(word.casefold())) for word in self.words], bool)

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
            self.match(_SHORT_DATE),
            "could have the day or the month first.",
            "Say which, with --dates dmy or --dates mdy.",
        )

    def days(self, day_first: bool | None) -> np.ndarray:
        """Days since 1970, or NaN where a cell does not look like a date."""
        chosen = self.look_like_dates()
        days = self._days(chosen, day_first)
        if (bad := chosen & np.isnan(days) & ~self.missing(among_numbers=True)).any():
            order = {True: ", day first", False: ", month first", None: ""}[day_first]
            raise self.error(
                bad,
                f"is no date from {_YEARS[0]} to {_YEARS[1]}{order}.",
                f"Correct it, {self.how_to_name_a_gap}, or give the order with --dates.",
            )
        return np.where(self.missing(among_numbers=True), np.nan, days)

    def each_alone(self, day_first: bool | None) -> np.ndarray:
        """Each cell's number, truth or date, or else NaN. No other cell has a say in it."""
        values, table = self.numbers.copy(), self.tables[0]
        if self.choices.decimal is None and self.marks[0] == "." and table.delimiter:
            # Between commas, 1,234 is more likely to have a separator of thousands.
            has_a_comma = np.array(["," in cell for cell in self._raw], bool) & ~self.named_gaps
            has_a_comma &= np.isnan(values) | (table.delimiter != ",")
            decimals = _numbers.parse_all(self._raw[has_a_comma], ",")
            values[has_a_comma] = np.where(np.isnan(decimals), values[has_a_comma], decimals)
        is_a_word = np.isnan(values) & ~self.missing(among_numbers=True)
        if is_a_word.any():
            # Without --dates, only the dots of 3.4.2024 say that the day comes first.
            is_short = self.match(_DOTTED_DATE if day_first is None else _SHORT_DATE)
            days = self._days(
                is_a_word & (self.match(_PLAIN_DATE) | is_short), day_first is not False
            )
            values = np.where(is_a_word, np.where(np.isnan(days), self.truths, days), values)
        return values

    def words_at(self, chosen: np.ndarray) -> list[str]:
        """It spares tidying all the others."""
        return list(map(tidy, self._raw[chosen]))

    def _days(self, chosen: np.ndarray, day_first: bool | None) -> np.ndarray:
        days = np.full(len(self.words), np.nan)
        spelt = [self._spelt_out(word, bool(day_first)) for word in self.words[chosen]]
        with warnings.catch_warnings(action="ignore"):
            dates = pd.to_datetime(spelt, format="mixed", utc=True, errors="coerce")
        dates = dates.where((dates.year >= _YEARS[0]) & (dates.year <= _YEARS[1]))
        days[chosen] = (dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)
        return days

    def _spelt_out(self, word: str, day_first: bool) -> str:
        """Left to itself, pandas takes the century from the clock, and swaps day and month."""
        if short := _SHORT_YEAR.fullmatch(word.casefold()):
            year = (first := first_year(self.choices)) + (int(short[3]) - first) % 100
            word = f"{word[: short.start(3)]}{year}{word[short.end(3) :]}"
        if not (parts := _SHORT_DATE.fullmatch(word.casefold())):
            return word
        day, month = (parts[1], parts[3]) if day_first else (parts[3], parts[1])
        if int(month) > 12:
            day, month = ("0", "0") if self.choices.rules.refuses_doubts else (month, day)
        return f"{parts[4]}-{month:0>2}-{day:0>2}{word[parts.end(4) :]}"

    def spellings(self, chosen: np.ndarray) -> dict[str, int]:
        """The chosen cells, with their rows. It spares tidying all the others."""
        found = collections.Counter[str]()
        for cell, rows in zip(self._raw[chosen], self.counts[chosen].tolist(), strict=True):
            found[tidy(cell)] += rows
        return found

    def hashes(self) -> np.ndarray:
        """Of each row's cell, as it is written."""
        return pd.util.hash_array(self._raw, categorize=False)[self.codes]

    def spelt(self, *words: str) -> np.ndarray:
        """Which cells are one of these words, in any case."""
        found = np.isnan(self._parsed)
        found[found.copy()] = [fold(cell) in words for cell in self._raw[found]]
        return found

    def rows_with(self, chosen: np.ndarray) -> int:
        return int(self.counts[chosen].sum())

    def example(self, chosen: np.ndarray) -> str:
        return repr(self.words[self.codes[chosen[self.codes].argmax()]][:60])

    def error(self, chosen: np.ndarray, problem: str, fix: str) -> CellError:
        """Names the first row that holds one of the chosen cells."""
        row = int(chosen[self.codes].argmax())
        for table in self.tables:
            if row < len(table.cells):
                break
            row -= len(table.cells)
        text = f"{table.place(row, self.name)}: {self.example(chosen)} {problem}"
        return CellError(text, self.name, fix)
