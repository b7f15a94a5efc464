"""Before any sum of values leaves: stop each model whose sums would set a few rows apart.

XᵀX holds the sum of every column over each cell of a term. And two sums over nearly the same rows
differ by the sum of the rest. Counts leave cut off at the least number allowed, which is all that a
check needs.
"""

import json
import zlib
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lead_jax._analysis.cohorts import Census, Cohort, Finder, Finding, Grouping
from lead_jax._analysis.expressions import Expression
from lead_jax._analysis.holders import CONSENTS, Holder
from lead_jax._analysis.pool import totals, value_flags, values_differ
from lead_jax._glm.design.disclosure import MOST_LEFT_OUT
from lead_jax.data._table import fold

_MOST_CELLS_COMPARED, _ROWS_AT_ONCE = 2000, 2**13


class Disclosure:
    """
    Attributes:
        least: The largest `min_cell` of any site.
        sites: The names of all.
        aside: Each holder's rows that are rare there, and that no model uses.
        site_terms: The cohorts that tell the sites apart.
    """

    def __init__(self, census: Census, least: int, sites: Sequence[str]) -> None:
        self.census, self.least, self.sites = census, least, sites
        self.aside = {holder: np.zeros(holder.rows, bool) for holder in census.holders}
        self.site_terms: list[Cohort] = []
        self._totals: dict[tuple[Cohort, Hashable], np.ndarray] = {}

    def check(self) -> None:
        census = self.census
        self._stop_at_few("the rows in each cell, up to min_cell", self._cells, of_others=False)
        self._set_rare_rows_aside()
        self._stop_at_few("the rows that each sum would set apart, up to min_cell", self._sets)
        self._check_site_terms()
        for cohort in (cohort for cohort in census.live if cohort.model.folds):
            cohort.folds = {holder: self._dealt(cohort, holder) for holder in census.holders}
        folded = [cohort for cohort in census.live if cohort.folds]
        for cohort, why in list(
            self._few("the rows in each fold, up to min_cell", self._folds, folded)
        ):
            cohort.folds = {}
            cohort.shortfalls.append(f"It is not cross-validated. {why}")
            cohort.problem = why if len(cohort.model.penalties) > 1 else ""

    def fold_count(self, cohort: Cohort) -> int:
        return len(self.sites) if (folds := cohort.model.folds) == "sites" else folds or 0

    def _stop_at_few(self, topic: str, find: Finder, of_others: bool = True) -> None:
        for cohort, why in list(self._few(topic, find, self.census.live, of_others)):
            cohort.problem = why

    def _few(
        self, topic: str, find: Finder, cohorts: Sequence[Cohort], of_others: bool = True
    ) -> Iterator[tuple[Cohort, str]]:
        census, least = self.census, self.least
        own = {h: {c: list(find(c, h)) for c in cohorts} for h in census.holders}
        counts = [
            {(c, f.key): np.minimum(f.values, least) for c in cohorts for f in own[holder][c]}
            for holder in census.holders
        ]
        self._totals = pooled = totals(census.pool, topic, counts)

        def flags(cohort: Cohort, holder: Holder) -> Iterator[Finding]:
            for finding in own[holder][cohort]:
                known = of_others * np.minimum(finding.values, least)
                yield finding._replace(values=are_few(pooled[cohort, finding.key], known, least))

        return census.flagged("whether any of those are too few", flags, cohorts)

    def _cells(self, cohort: Cohort, holder: Holder) -> Iterator[Finding]:
        for grouping in cohort.groupings:
            counts = self.census.counts(holder, grouping, cohort.kept[holder])
            fix = "Merge its levels in the plan, or take it out of the model."
            yield Finding(grouping, counts, f"{_name(grouping)} {self._sets_apart}. {fix}")

    @property
    def _sets_apart(self) -> str:
        return f"sets apart fewer than {self.least} rows, in all or beside one site's"

    def _set_rare_rows_aside(self) -> None:
        """For all models alike, or their rows would differ by just those."""
        census, causes = self.census, dict[Holder, tuple[Cohort, Grouping] | None]()

        def findings(cohort: Cohort, holder: Holder) -> Iterator[Finding]:
            kept, private = cohort.kept[holder] & ~self.aside[holder], "is such a site"
            waiver = "That site can add --allow rare-rows, or lower its --min-cell and the plan's."
            for grouping in cohort.groupings:
                why = (
                    "At some site, over a twentieth of the rows are in cells too small for it,"
                    f" mostly of {_name(grouping)}. Merge its levels in the plan, or drop it."
                    f" {waiver}"
                )
                yield Finding(grouping, causes[holder] == (cohort, grouping), why, private)
            why = (
                "Some site has too few complete rows. Add rows, or drop the column that it lacks."
                " To go on without that site, have the organizer revoke it."
            )
            yield Finding("rows", bool(kept.sum() < holder.min_cell), why, private)
            if response := cohort.model.response:
                counts = census.counts(holder, (response,), kept)
                why = f"Some site has too few rows of a class of {response.text}. {waiver}"
                yield Finding("class", _rare(counts, holder).any(), why, private)

        while True:
            causes = {holder: self._find_rare_rows(holder) for holder in census.holders}
            if not census.stop_where("whether a site has too many rare rows", findings):
                break
        for holder, aside in self.aside.items():
            for cohort in census.live:
                cohort.kept[holder] &= ~aside
            if aside.any():
                census.say(
                    f"{holder.name} leaves out {aside.sum():,} of {holder.rows:,} rows, with a"
                    f" value that sets apart fewer than {holder.min_cell} there. See --allow"
                    " rare-rows."
                )

    def _find_rare_rows(self, holder: Holder) -> tuple[Cohort, Grouping] | None:
        """Returns the main cause, if they are too many. Without some, others can become rare."""
        census, aside, lost = self.census, self.aside[holder], dict[tuple[Cohort, Grouping], int]()
        aside[:], before = False, -1
        while before < (before := aside.sum()):
            for cohort in census.live:
                for grouping in (g for g in cohort.groupings if g != (cohort.model.response,)):
                    kept = cohort.kept[holder] & ~aside
                    if (rare := _rare(census.counts(holder, grouping, kept), holder)).any():
                        aside |= (rows := kept & rare[census.cells(holder, grouping)])
                        lost[cohort, grouping] = lost.get((cohort, grouping), 0) + rows.sum()
        return max(lost, key=lost.__getitem__) if before > MOST_LEFT_OUT * holder.rows else None

    def _sets(self, cohort: Cohort, holder: Holder) -> Iterator[Finding]:
        census, model, kept = self.census, cohort.model, cohort.kept[holder]
        earlier = census.live[: census.live.index(cohort)]
        yield from self._cells(cohort, holder)
        yield Finding(
            "rows", kept.sum(), f"It has too few rows, under {self.least} beside a site's."
        )
        for other in earlier:
            yield from self._differences(cohort, holder, other)
        for own in self._quantities(cohort):
            why = f"{own.text} is the same in nearly all rows, and {self._sets_apart}. Drop it."
            yield Finding(own, self._unusual(holder, own, kept), why)
        for term in (term for term in model.formula.terms if len(term) > 1):
            numbers = [holder.values(own) != 0 for own in term if not census.is_category(own)]
            rows = np.logical_and.reduce([kept, *numbers])
            why = (
                f"{_name(term)} is 0 in nearly all rows of a cell, and {self._sets_apart}. Drop it."
            )
            yield Finding((term, 0), census.counts(holder, census.grouping_of(term), rows), why)
        yield from self._near_twins(cohort, holder, earlier)

    def _differences(self, cohort: Cohort, holder: Holder, other: Cohort) -> Iterator[Finding]:
        """In all rows, and in each cell over which both models sum some other column."""
        first, second = cohort.model, other.model
        fixes = ", and ".join(
            f"complete = {json.dumps(names[:8], ensure_ascii=False)} to {own.name}"
            for own, rest in ((first, second), (second, first))
            if (names := [name for name in rest.columns if name not in own.columns])
        )
        common = _columns(first.expressions) & _columns(second.expressions)
        shared = (g for g in cohort.groupings if g in other.groupings and common - _columns(g))
        apart = cohort.kept[holder] != other.kept[holder]
        for grouping in ((), *shared):
            where = f" in a cell of {_name(grouping)}" * bool(grouping)
            why = (
                f"Its rows differ from those of {second.name} by a few with gaps{where}, which the"
                f" two models' sums would give away. Add {fixes}."
            )
            yield Finding((other, grouping), self.census.counts(holder, grouping, apart), why)

    def _quantities(self, cohort: Cohort) -> list[Expression]:
        census, model = self.census, cohort.model
        every = (*model.expressions, *model.variables)
        numeric = (own for own in every if not census.is_category(own))
        return [own for own in dict.fromkeys(numeric) if (own,) not in cohort.groupings]

    def _unusual(self, holder: Holder, own: Expression, kept: np.ndarray) -> int:
        """If few rows differ from the commonest value, that is the median of the first rows."""
        first = np.sort((values := np.asarray(holder.values(own))[kept])[: 2 * self.least + 1])
        return int((values != first[len(first) // 2]).sum())

    def _near_twins(
        self, cohort: Cohort, holder: Holder, earlier: Sequence[Cohort]
    ) -> Iterator[Finding]:
        """As the rows over 86 and those over 87, in one model or in two."""
        census = self.census

        def compared(own: Cohort) -> list[Grouping]:
            fits = sum(map(census.size, own.groupings)) <= _MOST_CELLS_COMPARED
            return own.groupings * fits

        groupings = list(dict.fromkeys(g for own in (cohort, *earlier) for g in compared(own)))
        if not compared(cohort):
            return
        starts = np.cumsum([0, *map(census.size, groupings)])
        width, both = starts[len(cohort.groupings)], np.zeros((1, 1))
        cells = np.array([census.cells(holder, g)[cohort.kept[holder]] for g in groupings])
        sizes = np.zeros(starts[-1])
        for at in range(0, cells.shape[1], _ROWS_AT_ONCE):
            part = cells[:, at : at + _ROWS_AT_ONCE]
            inside = np.zeros((part.shape[1], starts[-1] + 1), np.float32)
            inside[np.arange(len(inside)), np.where(part < 0, -1, part + starts[:-1, None])] = 1
            both, sizes = both + inside[:, :width].T @ inside[:, :-1], sizes + inside[:, :-1].sum(0)

        def why(index: int) -> str:
            pair = (
                groupings[starts.searchsorted(at, "right") - 1] for at in divmod(index, len(sizes))
            )
            return (
                f"{' and '.join(map(_name, pair))} pick out nearly the same rows, and their"
                f" difference {self._sets_apart}. Keep one of them in the plan."
            )

        yield Finding("twins", sizes[:width, None] + sizes - 2 * both, why)

    def _check_site_terms(self) -> None:
        """Under any name, a column can stand for the site: by a cell, or by a value at each."""
        census, pooled = self.census, self._totals

        def votes(cohort: Cohort, holder: Holder) -> dict[Any, np.ndarray]:
            kept, found = cohort.kept[holder], dict[Any, np.ndarray]()
            for grouping in (g for g in cohort.groupings if g != (cohort.model.response,)):
                counts = census.counts(holder, grouping, kept)
                alone = pooled[cohort, grouping] == np.minimum(counts, self.least)
                is_site = (alone & (counts == kept.sum())).any() and len(self.sites) > 1
                found[cohort, _name(grouping)] = np.full((2, 1), is_site)
            for own in (own for own in self._quantities(cohort) if not pooled[cohort, own]):
                value = np.asarray(holder.values(own))[kept][0] + 0.0
                found[cohort, own.text] = value_flags(value.tobytes())
            return found

        own: list[dict[Any, np.ndarray]] = [
            {"objects": np.array("site-term" not in holder.consents)}
            | {key: flags for cohort in census.live for key, flags in votes(cohort, holder).items()}
            for holder in census.holders
        ]
        found = totals(census.pool, "whether a term stands for a site", own, flags=True)
        objects = found.pop("objects")
        for (cohort, name), flags in found.items():
            if values_differ(flags) and cohort not in self.site_terms:
                self.site_terms.append(cohort)
                if objects:
                    cohort.problem = (
                        f"{name} stands for a site. {CONSENTS['site-term']}, so every site must add"
                        " --allow site-term. Or take it out of the model."
                    )

    def _dealt(self, cohort: Cohort, holder: Holder) -> np.ndarray:
        """Like cards, so that each fold gets its share of each class and cell."""
        kept, count = cohort.kept[holder], self.fold_count(cohort)
        if cohort.model.folds == "sites":
            return np.full(kept.sum(), self.sites.index(holder.name))
        rng = np.random.default_rng(zlib.crc32(holder.name.encode()))
        cells = [self.census.cells(holder, grouping)[kept] for grouping in cohort.groupings[:8]]
        order = np.lexsort([rng.permutation(kept.sum()), *cells[::-1]])
        return (order.argsort() + rng.integers(count)) % count

    def _folds(self, cohort: Cohort, holder: Holder) -> Iterator[Finding]:
        census, count, kept = self.census, self.fold_count(cohort), cohort.kept[holder]
        fix = "Use fewer folds, or merge its levels."
        for grouping in ((), *cohort.groupings):
            cells = census.cells(holder, grouping)[kept] * count + cohort.folds[holder]
            why = f"In a fold, {_name(grouping) or 'the fold itself'} {self._sets_apart}. {fix}"
            yield Finding(
                grouping, np.bincount(cells, minlength=census.size(grouping) * count), why
            )

        def training(own: Cohort) -> np.ndarray:
            rows = np.tile(own.kept[holder], (1 + self.fold_count(own), 1))
            if own.folds:
                rows[1 + own.folds[holder], np.flatnonzero(own.kept[holder])] = False
            return rows.astype(float)

        ours = training(cohort)[1:]
        for other in (other for other in census.live if other is not cohort):
            theirs = training(other)
            why = f"A fold's rows differ by a few from those of {other.model.name}. Change `folds`."
            yield Finding(other, ours @ (1 - theirs).T + (1 - ours) @ theirs.T, why)


def _name(grouping: Sequence[Expression]) -> str:
    return ":".join(own.text for own in grouping)


def _columns(expressions: Sequence[Expression]) -> set[str]:
    return {fold(name) for own in expressions for name in own.columns}


def are_few(total: np.ndarray, own: ArrayLike, least: int) -> np.ndarray:
    """A member can take its `own` rows out of a total, so what is left must not be few either."""
    counts = np.array([total, total - own])
    return ((counts > 0) & (counts < least)).any(axis=0)


def _rare(counts: np.ndarray, holder: Holder) -> np.ndarray:
    return (counts > 0) & (counts < holder.min_cell) & ("rare-rows" not in holder.consents)
