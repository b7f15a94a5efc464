"""One site's columns, read as the plan declares them. Its faults show before any link opens."""

import contextlib
import dataclasses
import functools
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from lead_jax._analysis.expressions import Expression, Values
from lead_jax._analysis.plan import SITE, Declared, Plan
from lead_jax._glm.design import agreement, encoding, gap_codes, kinds, spelling
from lead_jax._glm.design.shares import TableShare
from lead_jax._glm.design.tally import counted
from lead_jax._glm.pool import LocalPool
from lead_jax.data._cells import CellError, Cells
from lead_jax.data._choices import Columns
from lead_jax.data._table import fold, read_tables

# What a site's owner can agree to, and what that gives away.
CONSENTS = {
    "two-sites": "With two sites, the total shows each the other's own sums",
    "site-term": "A term for the site shows each site's own sums",
    "leave-site-out": "Totals with and without a site differ by that site's own sums",
    "rare-rows": "Rows that are rare at this site stay in, where they are not rare in the pool",
}


class Column(NamedTuple):
    """`type` is None if it is empty here. `point` says that its whole numbers end in .0."""

    type: str | None
    values: Values
    point: bool = False
    marks: Sequence[float] = (0, 0, 0, -9999, -9999)  # See `agreement.scale_marks`.
    currency: str = ""


@dataclasses.dataclass(eq=False)
class Holder:
    name: str
    rows: int
    columns: dict[str, Column]
    min_cell: int
    consents: Collection[str]
    _values: dict[Expression, Values] = dataclasses.field(default_factory=dict)

    def values(self, expression: Expression) -> Values:
        """Of all rows. Where a column has a gap, they mean nothing."""
        if expression not in self._values:
            found = expression.evaluate(lambda name: self.columns[name].values)
            if expression.as_category and isinstance(found, np.ndarray):
                found = self._as_categories(expression, found)
            self._values[expression] = found
        return self._values[expression]

    def complete(self, columns: Sequence[str]) -> np.ndarray:
        gaps = (pd.isna(self.columns[name].values) for name in columns)
        return ~functools.reduce(np.logical_or, gaps, np.zeros(self.rows, bool))

    def _as_categories(self, expression: Expression, numbers: np.ndarray) -> pd.Categorical:
        codes, distinct = pd.factorize(numbers + 0.0)
        point = expression.column is not None and self.columns[expression.column].point
        names = [repr(number).removesuffix("" if point else ".0") for number in distinct.tolist()]
        if expression.is_comparison:
            names = [str(bool(number)) for number in distinct]
        return pd.Categorical.from_codes(codes, names)


def share_of(
    name: str, path: Path, columns: Collection[str], choices: Columns, notes: list[str]
) -> TableShare:
    """`columns` help to find the header."""
    tables = read_tables(path, choices, notes, columns)
    return TableShare(name, tables, ["."] * len(tables), choices, "", None, ())


def marked(share: TableShare, columns: Collection[str]) -> TableShare:
    """With the decimal mark that these columns show. The others may hold anything."""
    own = [name for name in columns if fold(name) in share.tables[0].index]
    marks = [share.choices.decimal or table.decimal_mark(own) for table in share.file.tables]
    return dataclasses.replace(share, marks=marks)


def read(plan: Plan, share: TableShare, min_cell: int, consents: Collection[str]) -> Holder:
    table, columns = share.tables[0], dict[str, Column]()
    for name in plan.declarations:
        if fold(name) != SITE:
            plan.checked(("columns", name), functools.partial(table.find, name))
    for model in plan.models:
        keys = dict.fromkeys(model.keys.complete, "complete")
        keys |= {name: "formula" for own in model.expressions for name in own.columns}
        for key, own in (("offset", model.offset), ("event", model.event)):
            keys |= dict.fromkeys(own.columns if own else (), key)
        for name in (name for name in model.columns if name not in columns):
            if fold(name) == SITE and SITE not in table.index:
                named = pd.Categorical.from_codes(np.zeros(share.rows, int), [share.name])
                columns[name] = Column("category", named)
                continue
            plan.checked(("models", model.name, keys[name]), functools.partial(table.find, name))
            columns[name] = read_column(share, name, plan.declared(name))
    holder = Holder(share.name, share.rows, columns, min_cell, consents)
    check_expressions(plan, holder)
    return holder


def check_expressions(plan: Plan, holder: Holder) -> None:
    """Raises where a formula takes words for numbers, or numbers for words."""
    for model in plan.models:
        for own in model.expressions:
            if all(holder.columns[name].type for name in own.columns):
                plan.checked(("models", model.name), functools.partial(holder.values, own))


def read_column(share: TableShare, name: str, declared: Declared, strict: bool = True) -> Column:
    """Unless `strict`, a code that the plan does not list is kept as it is."""
    choices = dataclasses.replace(share.choices, na=(*share.choices.na, *declared.gaps))
    share = dataclasses.replace(share, choices=choices, origin=None)
    cells, declare = share.cells(name), f"under [columns.{name}] in the plan."
    with _advising(f"Correct it, list it in `na`, or give the column's `type` {declare}"):
        if cells.missing(among_numbers=declared.type != "category").all():
            return empty(declared.type, share.rows)
        if (kind := declared.type or _guessed_type(share, name)) == "category":
            with _advising(f"Correct it, or add it to `levels` or `na` {declare}"):
                return Column(kind, _categories(cells, declared, strict))
        if kind == "date":
            return Column(kind, encoding.own_values(share, name, "date"))
        are_truths = np.isnan(cells.numbers).any() and not np.isnan(cells.truths).all()
        values = encoding.own_values(share, name, "boolean" if are_truths else "number")
    point = any(share.marks[0] in word for word in cells.tables[0].column(name)[:100])
    currency = agreement.currency_of(cells) if cells.signed.any() else None
    return Column(kind, values, point, agreement.scale_marks(values), currency or "")


def empty(kind: str | None, rows: int) -> Column:
    gaps = np.full(rows, np.nan)
    return Column(kind, pd.Categorical(gaps) if kind == "category" else gaps)


@contextlib.contextmanager
def _advising(fix: str) -> Iterator[None]:
    """The readers name flags, where a plan has keys."""
    try:
        yield
    except CellError as error:
        advice = error.fix if "--dates" in error.fix else fix
        raise ValueError(f"{str(error).removesuffix(error.fix)}{advice}") from None


def _guessed_type(share: TableShare, name: str) -> str:
    (counts,), cells = counted([share], LocalPool(), [name]), share.cells(name)
    kind, own = kinds.kind_of(counts, share.choices), counts.total
    if kind is None or (own.words and kinds.has_slips_among_many(own)):
        raise kinds.not_a_number(cells, np.isnan(cells.numbers) & ~cells.missing(True))
    if kind == "number" and gap_codes.may_hold_one(cells.numbers, own.reach_up, own.reach_down):
        gap_codes.check(cells, own.reach_up, own.reach_down)
    if kind == "boolean":  # As formulaic has them: yes and no are levels, and true is 1.
        return "category" if {"yes", "no"} & set(map(str.casefold, cells.words)) else "number"
    return kind


def _categories(cells: Cells, declared: Declared, strict: bool) -> pd.Categorical:
    names = {spelling.key(c): level for level, codes in declared.spellings.items() for c in codes}
    keys = list(map(spelling.key, cells.words))
    unlisted = np.array([key not in names for key in keys])
    gaps = cells.missing(among_numbers=False) & unlisted
    if strict and names and (unknown := unlisted & ~gaps).any():
        raise cells.error(unknown, "is none of the plan's levels.", "")
    for index in np.argsort(-cells.counts, kind="stable"):  # The commonest spelling is the name.
        names.setdefault(keys[index], cells.words[index])
    spelt = [None if gap else names[key] for key, gap in zip(keys, gaps, strict=True)]
    codes, levels = pd.factorize(np.array(spelt, object))
    return pd.Categorical.from_codes(codes[cells.codes], levels)
