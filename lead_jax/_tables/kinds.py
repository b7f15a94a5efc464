"""Agree on each column's kind: number, boolean, date or category. Stop where the sites differ."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from lead_jax._pooling.contract import Pool, any_by_key
from lead_jax._tables import columns, evidence, gap_codes
from lead_jax._tables.evidence import FEW_CATEGORIES, Evidence
from lead_jax._tables.frame import Frame
from lead_jax._tables.policy import MOST_LISTED, Policy, Refusal, disagreement, listed, together
from lead_jax.data._dataset import Feature, Kind
from lead_jax.data._spelling import fold


def survey(
    frames: Sequence[Frame], names: Sequence[str], pool: Pool, policy: Policy
) -> dict[str, Evidence]:
    """Pool the flags that say how each column is written."""

    def flags(frame: Frame, name: str) -> Evidence:
        found = evidence.of(frame, name)
        if policy.looks_at_values:
            return found
        kind = kind_of(frame, name, found) if found.present else None
        check_alone(frame, name)
        if kind is None:
            _refuse_words(frame, name)
        # Whether - is a class is as public as the list of classes.
        has_grades = fold(name) == fold(frame.target) and kind == "category" and found.plus_signs
        return evidence.OF_A_KIND[kind]._replace(plus_signs=has_grades)

    def of_a_frame(frame: Frame) -> np.ndarray:
        return np.array([flags(frame, name) for name in names], bool)

    local = together(frames, pool, policy, of_a_frame)
    pooled = pool.any("how each column is written", local)
    return {name: Evidence(*row) for name, row in zip(names, pooled.tolist(), strict=True)}


def kind_of(frame: Frame, name: str, found: Evidence) -> Kind | None:
    """None where numbers and words stand together, and the words may be slips."""
    declared, choices = frame.declared(name), frame.choices
    if declared.kind:
        return declared.kind
    if not found.words:
        is_target = fold(name) == fold(frame.target)
        is_quantity = declared.keep or (
            is_target and (choices.classify is False or found.many_values)
        )
        are_codes = found.padded and not found.fractions
        are_grades = (
            found.bounds and not found.measured and (found.repeats or not found.plain_numbers)
        )
        has_levels = are_codes or (are_grades and choices.rules.graded_levels)
        return "number" if found.numbers and (is_quantity or not has_levels) else "category"
    if not found.not_truths:
        return "boolean"
    if not found.numbers:
        return "date" if found.dates and not found.not_dates else "category"
    return None if found.few_slips and not (found.mixed_codes or found.only_words) else "category"


def settle(
    frames: Sequence[Frame],
    surveyed: Mapping[str, Evidence],
    pool: Pool,
    policy: Policy,
    outcomes: Collection[str] = (),
) -> dict[str, Feature]:
    """Each column's feature, once it is clear that all sites write it in that way."""

    def check_each_alone(frame: Frame) -> None:
        for name in surveyed:
            check_alone(frame, name)

    together(frames, pool, policy, check_each_alone)
    first = frames[0]
    kinds = {name: kind_of(first, name, found) for name, found in surveyed.items()}
    doubts = first.choices.rules.refuses_doubts
    unsaid = [name for name in surveyed if doubts and not first.declared(name).kind]
    for name in unsaid:
        if sites_differ(surveyed[name], kinds[name], name in outcomes):
            raise _other_types(frames, pool, policy, name, surveyed[name], kinds[name])
    suspects = [
        name
        for name in unsaid
        if kinds[name] == "number" and surveyed[name].nines and not first.declared(name).keep
    ]
    local = [{name: gap_codes.reach(f.cells(name).numbers) for name in suspects} for f in frames]
    reach = any_by_key(pool, "whether other numbers lie near 9, 99, 999 and so on", local)

    def check(frame: Frame) -> None:
        for name in surveyed:
            if kinds[name] is None:
                _refuse_words(frame, name)
            if name in reach and gap_codes.may_hold_one(frame.cells(name).numbers, reach[name]):
                gap_codes.check(frame.file.cells(name), reach[name], frame.remedies)

    together(frames, pool, policy, check)
    return {
        name: _feature(first, name, kind, surveyed[name], name in outcomes)
        for name, kind in kinds.items()
        if kind
    }


def check_alone(frame: Frame, name: str) -> None:
    """Raise at the faults of a column that no other site's rows could excuse."""
    cells, declared, rules = frame.cells(name), frame.declared(name), frame.choices.rules
    if cells.unsaved_formulas.any():
        raise cells.error(
            cells.unsaved_formulas,
            "is a formula, and the workbook does not hold its value.",
            "Open the workbook in a spreadsheet program, and save it again.",
        )
    if declared.kind:
        _check_declared(frame, _feature(frame, name, declared.kind, Evidence(), False))
        return
    numbers = np.unique(cells.numbers[~np.isnan(cells.numbers)])
    has_words = evidence.words_among(cells).any()
    if has_words and rules.refuses_doubts and len(numbers) > FEW_CATEGORIES:
        if evidence.has_slips(cells):
            _refuse_words(frame, name)
    elif rules.refuses_merges and not has_words and len(numbers) > 1:
        may_be_zero = cells.spelt("none", "nil") & ~cells.named_gaps
        if may_be_zero.any() and numbers[0] == 1 and not (numbers % 1).any():
            raise cells.error(
                may_be_zero,
                "stands among counts from 1, so it could mean 0 or a gap.",
                f"Write 0 for none, or {frame.remedies.gap(name)}.",
            )


def _check_declared(frame: Frame, feature: Feature) -> None:
    if feature["kind"] != "category":
        columns.numbers(frame, feature)
    elif "spellings" in feature:
        names = columns.level_names(frame, feature)
        if (unlisted := ~np.isin(names, ["", *feature["spellings"]])).any():
            fix = f"Correct it, add it to `levels`, or {frame.remedies.gap(feature['name'])}."
            raise frame.cells(feature["name"]).error(unlisted, "is none of the plan's levels.", fix)


def _refuse_words(frame: Frame, name: str) -> None:
    cells = frame.cells(name)
    if (words := evidence.words_among(cells)).any():
        raise columns.not_a_number(frame, cells, words)


def _feature(frame: Frame, name: str, kind: Kind, found: Evidence, is_outcome: bool) -> Feature:
    declared, rules = frame.declared(name), frame.choices.rules
    feature = Feature(name=name, kind=kind)
    if declared.gaps:
        feature["na"] = list(declared.gaps)
    if kind != "category":
        return feature
    if declared.levels:
        feature["spellings"] = declared.spellings
    if declared.keep and rules.keeps_words:
        feature["case"] = "exact"
    elif is_outcome:  # Y at one site and y at another are one class.
        feature["case"] = "any"
    if found.plus_signs and rules.graded_levels:
        feature["not_gaps"] = ["-"]
    return feature


def sites_differ(found: Evidence, kind: Kind | None, is_outcome: bool = False) -> bool:
    """Whether some site's cells speak against the kind that all sites' flags give."""
    if kind == "number":
        return bool(found.only_within_one and found.percentages and found.beyond_one)
    if kind == "boolean":  # Of an outcome, 1 need not be the class that others call yes.
        return is_outcome and bool(found.only_numbers)
    if kind == "date":
        return False
    return bool(
        (found.only_many_numbers and (found.words or found.padded))
        or (found.only_numbers and found.only_words)
        or (found.dates and (found.not_dates or found.numbers))
    )


def _other_types(
    frames: Sequence[Frame],
    pool: Pool,
    policy: Policy,
    name: str,
    found: Evidence,
    kind: Kind | None,
) -> Refusal:
    def at_a_site(frame: Frame) -> str | None:
        local, cells = evidence.of(frame, name), frame.cells(name)
        if kind == "number":
            return "percentages" if local.percentages else "plain numbers"
        way = _way_of_writing(local)
        if not way or found.dates or found.only_many_numbers or len(cells.words) > MOST_LISTED:
            return way
        common = cells.counts >= max(policy.min_cell, frame.rows / 50, 2)
        shown = set(cells.words[common & ~cells.missing(among_numbers=True)])
        return f"{way} ({listed(list(shown))})" if shown else way

    if kind == "number":
        ways = "percentages", "fractions"
    elif found.dates:
        ways = "dates", "numbers" if found.numbers else "words"
    else:
        ways = "numbers", "words" if found.words else "codes with leading zeros"
    in_general = f"{ways[0]} at some sites and {ways[1]} at others"
    remedies = frames[0].remedies
    return Refusal(
        f"{disagreement(frames, pool, policy, name, in_general, at_a_site)} Write it alike"
        f" everywhere, {remedies.gap(name)}, or {remedies.leave_out(name)}. If all these are meant"
        f" as categories, {remedies.category(name)}."
    )


def _way_of_writing(local: Evidence) -> str | None:
    if local.words and local.numbers:
        return "numbers and words"
    if local.words:
        return "dates" if local.dates else "words"
    if local.padded:
        return "codes with leading zeros"
    return "numbers" if local.numbers else None
