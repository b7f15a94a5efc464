"""From the sites' frames to examples for training: for `run`, `site` and a model file.

All members take each step together. `--epsilon` comes this way only in a folder of 0.3.0.
"""

import dataclasses
import functools
import json
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy import sparse

from lead_jax._pooling.contract import OpenPool, Pool
from lead_jax._pooling.memory import LocalPool
from lead_jax._tables import (
    classes,
    codes,
    columns,
    encoding,
    identifiers,
    kinds,
    new_rows,
    recodings,
    schema,
    screening,
)
from lead_jax._tables.evidence import Evidence
from lead_jax._tables.frame import Frame, agents_of
from lead_jax._tables.policy import Policy, Refusal, together
from lead_jax.data._dataset import Dataset, Encoding, Feature, dense, natural_order
from lead_jax.data._spelling import fold

_NO_TARGET = "with no target. See --na."
_RARE = "with values that set a few rows apart. See --min-cell."


def agree(frames: Sequence[Frame], pool: Pool, policy: Policy, source: object) -> Dataset:
    """The rows of this process's frames, with the features that all members agree on.

    Args:
        frames: Those that this process holds.
        pool: Over all who hold some. It is open if the policy shows the sites.
        policy: What may be looked at.
        source: What the notes call the table.
    """
    rows = _Rows(frames, pool, policy, source)
    target, names = agreed_header(frames, pool, policy)
    surveyed = kinds.survey(frames, [target], pool, policy)
    outcome = kinds.settle(frames, surveyed, pool, policy, [target])[target]
    if outcome["kind"] != "number":  # Truths and dates name classes.
        outcome = Feature(name=target, kind="category", case="any") | outcome | {"kind": "category"}
    rows.keep(functools.partial(new_rows.with_a_target, outcome=outcome), _NO_TARGET)

    candidates = _candidates(rows, names)
    features = kinds.settle(rows.frames, candidates, pool, policy)
    if rows.choices.missing in ("drop", "refuse"):
        complete = functools.partial(_complete_rows, features=features)
        rows.keep(complete, "with a missing feature. See --missing.")
    rows.keep(lambda frame: screening.screen(frame, features.values(), policy), _RARE)

    # From here on, the names of levels and sums of values leave the sites.
    is_quantity = False
    if policy.looks_at_values:
        outcome, is_quantity = _outcome(rows, outcome, surveyed[target])
    agreed = schema.complete(rows.frames, features, candidates, pool, policy)
    for problem in agreed.problems.values():
        raise Refusal(problem)
    stored = encoding.of(_with_fills(rows, agreed.features), outcome, rows.frames)
    all_rows = rows.pooled_count() if policy.shows_sites else 0
    return dataclasses.replace(rows.dataset(stored, outcome, all_rows), is_quantity=is_quantity)


def as_agreed(frame: Frame, stored: Encoding, numeric: bool, policy: Policy) -> Dataset:
    """A site's examples by an encoding that is agreed already. It needs no other site."""
    rows, outcome = (
        _Rows([frame], LocalPool(), policy, frame.path),
        new_rows.outcome_of(stored, numeric),
    )
    rows.keep(functools.partial(new_rows.with_a_target, outcome=outcome), _NO_TARGET)
    rows.keep(lambda kept: screening.screen(kept, stored["features"], policy), _RARE)
    return rows.dataset(stored, outcome, 0)


class _Rows:
    """The frames of this process, less the rows that were left out so far, with the notes."""

    def __init__(self, frames: Sequence[Frame], pool: Pool, policy: Policy, source: object) -> None:
        self.as_read, self.frames, self.choices = frames, list(frames), frames[0].choices
        self.pool, self.policy, self.source = pool, policy, source
        self.notes: list[str] = []

    @property
    def count(self) -> int:
        return sum(frame.rows for frame in self.frames)

    @property
    def open_pool(self) -> OpenPool:
        assert self.policy.shows_sites
        assert isinstance(self.pool, OpenPool)
        return self.pool

    def pooled_count(self) -> int:
        return int(self.pool.sum("the number of rows", [self.count]))

    def note(self, name: str, text: str) -> None:
        self.notes.append(f"{self.source}: {name!r} {text}")

    def keep(self, rows_of: Callable[[Frame], np.ndarray], why: str) -> None:
        def kept(frame: Frame) -> Frame:
            frame = frame.only(rows_of(frame))
            if not frame.rows and frame.choices.agent is None:
                site = (frame.name or self.source) if self.policy.shows_sites else "Some site"
                raise Refusal(f"{site} has only rows {why}")
            return frame

        before = self.count
        self.frames = [f for f in together(self.frames, self.pool, self.policy, kept) if f.rows]
        if not self.frames:
            raise Refusal(f"{self.source} has only rows {why}")
        if lost := before - self.count:
            self.notes.append(f"{self.source}: left out {lost:,} of {before:,} rows, {why}")

    def dataset(self, stored: Encoding, outcome: Feature, all_rows: int) -> Dataset:
        frames = self.frames
        blocks = [encoding.encode(stored, frame, [], all_rows).inputs for frame in frames]
        if not self.policy.looks_at_values:  # Its scaling takes dense rows.
            blocks = list(map(dense, blocks))
        stack = sparse.vstack if sparse.issparse(blocks[0]) else np.vstack
        inputs = blocks[0] if len(blocks) == 1 else stack(blocks)
        labels = np.concatenate([new_rows.labels_of(frame, outcome) for frame in frames])
        order = _order_in_the_file(frames) if self.policy.looks_at_values else slice(None)
        sites = np.repeat([frame.name for frame in frames], [frame.rows for frame in frames])
        changed = recodings.counted(self.as_read, [*stored["features"], outcome])
        notes = [f"{self.source}: {recodings.in_words(*entry)}" for entry in changed.items()]
        in_order = self.choices.rules.levels_in_order
        return Dataset(
            inputs[order],
            labels[order],
            feature_names=encoding.names_of(stored["features"]),
            sites=sites[order] if len(frames) > 1 else agents_of(frames[0], [outcome["name"]]),
            notes=(*notes, *self.notes),
            encoding=stored,
            rows_dropped=sum(frame.rows for frame in self.as_read) - self.count,
            class_order=tuple(outcome.get("categories", ())) if in_order else (),
            recodings=tuple(changed),
        )


def agreed_header(frames: Sequence[Frame], pool: Pool, policy: Policy) -> tuple[str, list[str]]:
    """The target and the candidates for features, as the first member spells and orders them."""
    header = json.dumps([frames[0].name, frames[0].target, *frames[0].columns])
    first, target, *names = min(map(json.loads, pool.announce("the columns' names", [[header]])))

    def check(frame: Frame) -> None:
        if fold(frame.target) != fold(target):
            raise Refusal(
                f"{first} predicts {target!r}, and {frame.name} {frame.target!r}. Give all the same"
                " --target."
            )
        if differing := sorted(set(map(fold, names)) ^ set(map(fold, frame.columns))):
            raise Refusal(
                f"{frame.name} and {first} differ in their columns {differing[:5]}. Give all the"
                " same columns, or leave those out with --ignore."
            )

    together(frames, pool, policy, check)
    return target, names


def _candidates(rows: _Rows, names: Sequence[str]) -> dict[str, Evidence]:
    """How each column is written, without the empty ones and the identifiers."""
    first, found = rows.frames[0], dict[str, Evidence]()
    left_out = set()
    if not rows.policy.shows_sites:
        left_out = {name for name in names if identifiers.is_named_as_one(first, name)}
    if surveyed_names := [name for name in names if name not in left_out]:
        found = kinds.survey(rows.frames, surveyed_names, rows.pool, rows.policy)
    if rows.policy.shows_sites and len(names) > 1:
        for name, counts in identifiers.counted(rows.frames, names, rows.open_pool).items():
            if found[name].present and _is_identifier(first, name, found[name], counts):
                left_out.add(name)
    for name in names:
        if name in left_out:
            rows.note(name, "looks like an identifier or free text, and is left out. See --keep.")
        elif not found[name].present:
            rows.note(name, "is empty, and left out.")
    found = {name: flags for name, flags in found.items() if flags.present and name not in left_out}
    if not found:
        raise Refusal(f"{rows.source} has no feature but empty columns and identifiers.")
    return found


def _is_identifier(frame: Frame, name: str, found: Evidence, counts: identifiers.Counts) -> bool:
    kind = kinds.kind_of(frame, name, found)
    # Measurements beside another site's words have many values too. They are refused, not dropped.
    is_in_doubt = (
        found.words and kinds.sites_differ(found, kind) and frame.choices.rules.refuses_merges
    )
    if is_in_doubt and not identifiers.is_named_as_one(frame, name):
        return False
    return identifiers.is_one(frame, name, kind, counts)


def _complete_rows(frame: Frame, features: Mapping[str, Feature]) -> np.ndarray:
    complete = np.ones(frame.rows, bool)
    for name, feature in features.items():
        cells, missing = frame.cells(name), columns.gaps(frame, feature)
        if missing.any() and frame.choices.missing == "refuse":
            raise cells.error(missing, "means that the value is missing.", "Fill it in.")
        complete &= ~missing[cells.codes]
    return complete


def _outcome(rows: _Rows, outcome: Feature, found: Evidence) -> tuple[Feature, bool]:
    """The target's feature with its classes, and whether it is a quantity, whose values stay."""
    frames, pool, policy, name = rows.frames, rows.pool, rows.policy, outcome["name"]
    numeric, classify = outcome["kind"] == "number", rows.choices.classify
    if classify is False and not numeric:
        raise Refusal(f"The target {name!r} holds text. Use --problem logistic.")
    if classify is None:
        classify = not numeric or _are_classes(rows, name, found)

    def checked_labels(frame: Frame) -> np.ndarray:
        labels = new_rows.labels_of(frame, outcome)
        screening.check_target(frame, labels, classify, policy)
        return labels

    labels, apart = together(frames, pool, policy, checked_labels), rows.choices.rules.shares_apart
    if numeric and classify and apart:
        _check_numbered_classes(rows, name, list(map(classes.names_of, labels)))
    agreed = schema.complete(frames, {name: outcome}, {name: found}, pool, policy, [name])
    for problem in agreed.problems.values():
        raise Refusal(problem)
    is_quantity = numeric and (not classify if apart else found.signs)
    return agreed.features[name], bool(is_quantity)


def _are_classes(rows: _Rows, name: str, found: Evidence) -> bool:
    """The distinct values of all sites together are not known until they have left."""
    total = identifiers.counted(rows.frames, [name], rows.open_pool)[name].total
    local = [len(rows.frames), rows.policy.min_cell > 1]
    sites, guarded = rows.pool.sum("the number of sites, and of those with a min_cell", [local])
    are_few = not (found.many_values or found.signs or found.fractions)
    return are_few and not (guarded and total.values > max(2 * sites, total.rows / 5))


def _check_numbered_classes(rows: _Rows, name: str, local: Sequence[Sequence[str]]) -> None:
    names = sorted(rows.pool.names("the classes", local), key=natural_order)
    is_meant = rows.frames[0].declared(name).kind is not None
    if not is_meant and classes.are_few(len(names), rows.pooled_count()):
        masks = [codes.held(names, words) for words in local]
        if codes.classes_differ(names, masks, rows.pool):
            raise Refusal(codes.problem(rows.frames, rows.pool, rows.policy, name, names, local))


def _with_fills(rows: _Rows, features: Mapping[str, Feature]) -> list[Feature]:
    """Give each column of numbers a value for its gaps. Leave out those with only one value."""
    numeric = [feature for feature in features.values() if not columns.has_levels(feature)]
    if not rows.policy.looks_at_values:  # A gap is NaN until the paid scaling gives it a centre.
        return [f if columns.has_levels(f) else f | {"fill": np.nan} for f in features.values()]
    values = [[columns.numbers(frame, feature) for feature in numeric] for frame in rows.frames]
    local = ([[np.nansum(v), np.isfinite(v).sum(), len(v)] for v in part] for part in values)
    about = "the sum of each column of numbers, and its rows"
    totals, present, count = rows.pool.sum(about, (np.reshape(p, (-1, 3)) for p in local)).T
    means = totals / np.maximum(present, 1)
    squares = ([np.nansum(np.square(v - m)) for v, m in zip(p, means, strict=True)] for p in values)
    spreads = np.sqrt(rows.pool.sum("the squares about those means", squares) / present.clip(1))

    found = dict(features)
    for feature, mean, spread, gaps in zip(numeric, means, spreads, count - present, strict=True):
        name, zero = feature["name"], rows.choices.missing == "zero"
        # The mean that would fill the gaps of a constant differs from it by rounding alone.
        if gaps and not zero and spread <= 1e-13 * abs(mean) and rows.choices.rules.drops_constants:
            rows.note(name, "holds one value and gaps, and is left out.")
            del found[name]
            continue
        fill = 0.0 if zero else float(mean)
        found[name] = feature | {"fill": fill, "mean": float(mean), "spread": float(spread)}
        if gaps:
            how = "0" if zero else f"its mean, {mean:.6g}"
            rows.note(name, f"has {int(gaps):,} missing, filled with {how}. See --missing.")
    for name, feature in found.items():
        if columns.has_levels(feature):
            levels = feature["categories"]
            gaps = ", one of them for missing cells" if "" in levels else ""
            rows.note(
                name, f"has {len(levels)} categories{gaps}, each now a 0/1 feature. See --ignore."
            )
    if not found:
        raise Refusal(f"{rows.source} has no feature but constant columns and identifiers.")
    return list(found.values())


def _order_in_the_file(frames: Sequence[Frame]) -> np.ndarray | slice:
    """Frames that were cut from one file go back together as they were."""
    if len(frames) == 1 or frames[0].file is not frames[1].file:
        return slice(None)
    places = [(i << 32) + table.lines for frame in frames for i, table in enumerate(frame.tables)]
    return np.argsort(np.concatenate(places))
