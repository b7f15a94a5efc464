"""Before any sum of values leaves: stop each model whose sums would set a few rows apart.

XᵀX holds the sum of every column over each cell of a term. And two sums over nearly the same rows
differ by the sum of the rest. Counts leave cut off at the least number allowed, which is all that a
check needs.
"""

import hashlib
import json
import zlib
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lead_jax._analysis.cohorts import Cohort, Cohorts, Finder, Finding, Grouping
from lead_jax._analysis.sites import CONSENTS, SiteRows
from lead_jax._formulas.expressions import Expression
from lead_jax._pooling.contract import any_by_key, sum_by_key
from lead_jax._tables import screening
from lead_jax.data._spelling import fold

_MOST_CELLS_COMPARED, _ROWS_AT_ONCE = 2000, 2**13


class Disclosure:
    """
    Attributes:
        min_cell: The largest `min_cell` of any site.
        sites: The names of all.
        aside: Each site's rows that are rare there, and that no model uses.
        site_terms: The cohorts that tell the sites apart.
    """

    def __init__(self, cohorts: Cohorts, min_cell: int, sites: Sequence[str]) -> None:
        self.cohorts, self.min_cell, self.sites = cohorts, min_cell, sites
        self.aside = {site: np.zeros(site.rows, bool) for site in cohorts.sites}
        self.site_terms: list[Cohort] = []
        self._totals: dict[tuple[Cohort, Hashable], np.ndarray] = {}

    def check(self) -> None:
        cohorts = self.cohorts
        self._stop_at_few("the rows in each cell, up to min_cell", self._cells, of_others=False)
        self._set_rare_rows_aside()
        self._stop_at_few("the rows that each sum would set apart, up to min_cell", self._sets)
        self._check_site_terms()
        for cohort in (cohort for cohort in cohorts.live if cohort.model.folds):
            cohort.folds = {site: self._dealt(cohort, site) for site in cohorts.sites}
        folded = [cohort for cohort in cohorts.live if cohort.folds]
        for cohort, why in list(
            self._few("the rows in each fold, up to min_cell", self._folds, folded)
        ):
            cohort.folds = {}
            cohort.shortfalls.append(f"It is not cross-validated. {why}")
            cohort.problem = why if len(cohort.model.penalties) > 1 else ""

    def fold_count(self, cohort: Cohort) -> int:
        return len(self.sites) if (folds := cohort.model.folds) == "sites" else folds or 0

    def _stop_at_few(self, about: str, find: Finder, of_others: bool = True) -> None:
        for cohort, why in list(self._few(about, find, self.cohorts.live, of_others)):
            cohort.problem = why

    def _few(
        self, about: str, find: Finder, chosen: Sequence[Cohort], of_others: bool = True
    ) -> Iterator[tuple[Cohort, str]]:
        cohorts, min_cell = self.cohorts, self.min_cell
        own = {h: {c: list(find(c, h)) for c in chosen} for h in cohorts.sites}
        counts = [
            {(c, f.key): np.minimum(f.values, min_cell) for c in chosen for f in own[site][c]}
            for site in cohorts.sites
        ]
        self._totals = pooled = sum_by_key(cohorts.pool, about, counts)

        def flags(cohort: Cohort, site: SiteRows) -> Iterator[Finding]:
            for finding in own[site][cohort]:
                known = of_others * np.minimum(finding.values, min_cell)
                yield finding._replace(values=are_few(pooled[cohort, finding.key], known, min_cell))

        return cohorts.flagged("whether any of those are too few", flags, chosen)

    def _cells(self, cohort: Cohort, site: SiteRows) -> Iterator[Finding]:
        for grouping in cohort.groupings:
            counts = self.cohorts.counts(site, grouping, cohort.kept[site])
            fix = "Merge its levels in the plan, or take it out of the model."
            yield Finding(grouping, counts, f"{_name(grouping)} {self._sets_apart}. {fix}")

    @property
    def _sets_apart(self) -> str:
        return f"sets apart fewer than {self.min_cell} rows, in all or beside one site's"

    def _set_rare_rows_aside(self) -> None:
        """For all models alike, or their rows would differ by just those."""
        cohorts, causes = self.cohorts, dict[SiteRows, Hashable | None]()

        def findings(cohort: Cohort, site: SiteRows) -> Iterator[Finding]:
            kept, private = cohort.kept[site] & ~self.aside[site], "is such a site"
            waiver = "That site can add --allow rare-rows, or lower its --min-cell and the plan's."
            for grouping in cohort.groupings:
                why = (
                    "At some site, over a twentieth of the rows are in cells too small for it,"
                    f" mostly of {_name(grouping)}. Merge its levels in the plan, or drop it."
                    f" {waiver}"
                )
                yield Finding(grouping, causes[site] == (cohort, grouping), why, private)
            why = (
                "Some site has too few complete rows. Add rows, or drop the column that it lacks."
                " To go on without that site, have the organizer revoke it."
            )
            yield Finding("rows", bool(kept.sum() < site.min_cell), why, private)
            if response := cohort.model.response:
                counts = cohorts.counts(site, (response,), kept)
                why = f"Some site has too few rows of a class of {response.text}. {waiver}"
                yield Finding("class", _rare(counts, site).any(), why, private)

        while True:
            causes = {site: self._find_rare_rows(site) for site in cohorts.sites}
            if not cohorts.stop_where("whether a site has too many rare rows", findings):
                break
        for site, aside in self.aside.items():
            for cohort in cohorts.live:
                cohort.kept[site] &= ~aside
            if aside.any():
                cohorts.say(
                    f"{site.name} leaves out {aside.sum():,} of {site.rows:,} rows, with a"
                    f" value that sets apart fewer than {site.min_cell} there. See --allow"
                    " rare-rows."
                )

    def _find_rare_rows(self, site: SiteRows) -> Hashable | None:
        """Set them aside. Returns the cohort and grouping most to blame, if they are too many."""
        if "rare-rows" in site.consents:
            return None
        groupings = [
            screening.Grouping((c, g), np.where(c.kept[site], self.cohorts.cells(site, g), -1))
            for c in self.cohorts.live
            for g in c.groupings
            if g != (c.model.response,)
        ]
        self.aside[site], cause = screening.rare_rows(groupings, site.rows, site.min_cell)
        return cause

    def _sets(self, cohort: Cohort, site: SiteRows) -> Iterator[Finding]:
        cohorts, model, kept = self.cohorts, cohort.model, cohort.kept[site]
        earlier = cohorts.live[: cohorts.live.index(cohort)]
        yield from self._cells(cohort, site)
        yield Finding(
            "rows", kept.sum(), f"It has too few rows, under {self.min_cell} beside a site's."
        )
        for other in earlier:
            yield from self._differences(cohort, site, other)
        for own in self._quantities(cohort):
            why = f"{own.text} is the same in nearly all rows, and {self._sets_apart}. Drop it."
            yield Finding(own, self._unusual(site, own, kept), why)
        for term in (term for term in model.formula.terms if len(term) > 1):
            numbers = [
                site.values(own) != 0 for own in term if not cohorts.factors.is_category(own)
            ]
            rows = np.logical_and.reduce([kept, *numbers])
            why = (
                f"{_name(term)} is 0 in nearly all rows of a cell, and {self._sets_apart}. Drop it."
            )
            yield Finding((term, 0), cohorts.counts(site, cohorts.grouping_of(term), rows), why)
        yield from self._near_twins(cohort, site, earlier)

    def _differences(self, cohort: Cohort, site: SiteRows, other: Cohort) -> Iterator[Finding]:
        """In all rows, and in each cell over which both models sum some other column."""
        first, second = cohort.model, other.model
        fixes = ", and ".join(
            f"complete = {json.dumps(names[:8], ensure_ascii=False)} to {own.name}"
            for own, rest in ((first, second), (second, first))
            if (names := [name for name in rest.columns if name not in own.columns])
        )
        common = _columns(first.expressions) & _columns(second.expressions)
        shared = (g for g in cohort.groupings if g in other.groupings and common - _columns(g))
        apart = cohort.kept[site] != other.kept[site]
        for grouping in ((), *shared):
            where = f" in a cell of {_name(grouping)}" if grouping else ""
            why = (
                f"Its rows differ from those of {second.name} by a few with gaps{where}, which the"
                f" two models' sums would give away. Add {fixes}."
            )
            yield Finding((other, grouping), self.cohorts.counts(site, grouping, apart), why)

    def _quantities(self, cohort: Cohort) -> list[Expression]:
        cohorts, model = self.cohorts, cohort.model
        every = (*model.expressions, *map(Expression.of_column, model.columns_with_no_gap))
        numeric = (own for own in every if not cohorts.factors.is_category(own))
        return [
            own
            for own in dict.fromkeys(numeric)
            if not cohorts.factors.is_flag(own) and (own,) not in cohort.groupings
        ]

    def _unusual(self, site: SiteRows, own: Expression, kept: np.ndarray) -> int:
        """If few rows differ from the commonest value, that is the median of the first rows."""
        first = np.sort((values := np.asarray(site.values(own))[kept])[: 2 * self.min_cell + 1])
        return int((values != first[len(first) // 2]).sum())

    def _near_twins(
        self, cohort: Cohort, site: SiteRows, earlier: Sequence[Cohort]
    ) -> Iterator[Finding]:
        """Find two flags that differ in only a few rows, such as age > 86 and age > 87."""
        cohorts = self.cohorts

        def compared(own: Cohort) -> list[Grouping]:
            fits = sum(map(cohorts.size, own.groupings)) <= _MOST_CELLS_COMPARED
            return own.groupings * fits

        groupings = list(dict.fromkeys(g for own in (cohort, *earlier) for g in compared(own)))
        if not compared(cohort):
            return
        starts = np.cumsum([0, *map(cohorts.size, groupings)])
        width, both = starts[len(cohort.groupings)], np.zeros((1, 1))
        cells = np.array([cohorts.cells(site, g)[cohort.kept[site]] for g in groupings])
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
        cohorts, pooled = self.cohorts, self._totals

        def votes(cohort: Cohort, site: SiteRows) -> dict[Any, np.ndarray]:
            kept, found = cohort.kept[site], dict[Any, np.ndarray]()
            for grouping in (g for g in cohort.groupings if g != (cohort.model.response,)):
                counts = cohorts.counts(site, grouping, kept)
                alone = pooled[cohort, grouping] == np.minimum(counts, self.min_cell)
                is_site = (alone & (counts == kept.sum())).any() and len(self.sites) > 1
                found[cohort, _name(grouping)] = np.full((2, 1), is_site)
            for own in (own for own in self._quantities(cohort) if not pooled[cohort, own]):
                value = np.asarray(site.values(own))[kept][0] + 0.0
                found[cohort, own.text] = _value_flags(value.tobytes())
            return found

        own: list[dict[Any, np.ndarray]] = [
            {"objects": np.array("site-term" not in site.consents)}
            | {key: flags for cohort in cohorts.live for key, flags in votes(cohort, site).items()}
            for site in cohorts.sites
        ]
        found = any_by_key(cohorts.pool, "whether a term stands for a site", own)
        objects = found.pop("objects")
        for (cohort, name), flags in found.items():
            if _values_differ(flags) and cohort not in self.site_terms:
                self.site_terms.append(cohort)
                if objects:
                    cohort.problem = (
                        f"{name} stands for a site. {CONSENTS['site-term']}, so every site must add"
                        " --allow site-term. Or take it out of the model."
                    )

    def _dealt(self, cohort: Cohort, site: SiteRows) -> np.ndarray:
        """Like cards, so that each fold gets its share of each class and cell."""
        kept, count = cohort.kept[site], self.fold_count(cohort)
        if cohort.model.folds == "sites":
            return np.full(kept.sum(), self.sites.index(site.name))
        rng = np.random.default_rng(zlib.crc32(site.name.encode()))
        cells = [self.cohorts.cells(site, grouping)[kept] for grouping in cohort.groupings[:8]]
        order = np.lexsort([rng.permutation(kept.sum()), *cells[::-1]])
        return (order.argsort() + rng.integers(count)) % count

    def _folds(self, cohort: Cohort, site: SiteRows) -> Iterator[Finding]:
        cohorts, count, kept = self.cohorts, self.fold_count(cohort), cohort.kept[site]
        fix = "Use fewer folds, or merge its levels."
        for grouping in ((), *cohort.groupings):
            cells = cohorts.cells(site, grouping)[kept] * count + cohort.folds[site]
            why = f"In a fold, {_name(grouping) or 'the fold itself'} {self._sets_apart}. {fix}"
            yield Finding(
                grouping, np.bincount(cells, minlength=cohorts.size(grouping) * count), why
            )

        def training(own: Cohort) -> np.ndarray:
            rows = np.tile(own.kept[site], (1 + self.fold_count(own), 1))
            if own.folds:
                rows[1 + own.folds[site], np.flatnonzero(own.kept[site])] = False
            return rows.astype(float)

        ours = training(cohort)[1:]
        for other in (other for other in cohorts.live if other is not cohort):
            theirs = training(other)
            why = f"A fold's rows differ by a few from those of {other.model.name}. Change `folds`."
            yield Finding(other, ours @ (1 - theirs).T + (1 - ours) @ theirs.T, why)


def _name(grouping: Sequence[Expression]) -> str:
    return ":".join(own.text for own in grouping)


def _columns(expressions: Sequence[Expression]) -> set[str]:
    return {fold(name) for own in expressions for name in own.columns}


def are_few(total: np.ndarray, own: ArrayLike, min_cell: int) -> np.ndarray:
    """A member can take its `own` rows out of a total, so what is left must not be few either."""
    counts = np.array([total, total - own])
    return ((counts > 0) & (counts < min_cell)).any(axis=0)


def _value_flags(value: bytes) -> np.ndarray:
    """24 bits of the value's hash above their opposites, to pool for `_values_differ`."""
    bits = np.unpackbits(np.frombuffer(hashlib.sha256(value).digest()[:3], "B"))
    return np.array([bits, 1 - bits])


def _values_differ(pooled_flags: np.ndarray) -> bool:
    """A bit and its opposite are both set only if two sites have different values."""
    return bool(pooled_flags.all(axis=0).any())


def _rare(counts: np.ndarray, site: SiteRows) -> np.ndarray:
    return (counts > 0) & (counts < site.min_cell) & ("rare-rows" not in site.consents)
