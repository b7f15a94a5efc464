"""What the sites agree on about their columns: kinds, units, levels and codes."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lead_jax._pooling.contract import Pool
from lead_jax._tables import codes, columns, kinds, levels, units
from lead_jax._tables.evidence import Evidence
from lead_jax._tables.frame import Frame
from lead_jax._tables.policy import Policy, together
from lead_jax.data._cells import TRUTHS
from lead_jax.data._dataset import Feature
from lead_jax.data._spelling import fold


class Schema(NamedTuple):
    """
    Attributes:
        features: How each column is read.
        problems: For a column whose levels are in doubt, why nothing may be fitted on it.
    """

    features: dict[str, Feature]
    problems: dict[str, str]


def agree(
    frames: Sequence[Frame],
    names: Sequence[str],
    pool: Pool,
    policy: Policy,
    outcomes: Collection[str] = (),
) -> Schema:
    """Both steps at once. Training takes them apart, to screen its rows in between."""
    surveyed = kinds.survey(frames, names, pool, policy)
    features = kinds.settle(frames, surveyed, pool, policy, outcomes)
    return complete(frames, features, surveyed, pool, policy, outcomes)


def complete(
    frames: Sequence[Frame],
    features: Mapping[str, Feature],
    surveyed: Mapping[str, Evidence],
    pool: Pool,
    policy: Policy,
    outcomes: Collection[str] = (),
) -> Schema:
    """Check the units and add the levels, as far as the policy allows. Names of levels leave."""
    numeric = {name: f for name, f in features.items() if not columns.has_levels(f)}

    def numbers(frame: Frame) -> dict[str, np.ndarray]:
        return {name: columns.numbers(frame, feature) for name, feature in numeric.items()}

    values, first = together(frames, pool, policy, numbers), frames[0]
    if not policy.looks_at_values:
        return Schema({name: _hashed(first, f) for name, f in features.items()}, {})
    quantities = [name for name, feature in numeric.items() if feature["kind"] == "number"]
    units.check_currencies(frames, [n for n in quantities if surveyed[n].signs], pool, policy)
    doubts = first.choices.rules.refuses_doubts
    unsaid = {name for name in features if doubts and not first.declared(name).is_meant}
    # A target may differ in size between the sites, as when a simulation cuts them along it.
    compared = [name for name in quantities if name in unsaid and fold(name) != fold(first.target)]
    units.check_scales(frames, [{n: part[n] for n in compared} for part in values], pool, policy)

    categories = [feature for name, feature in features.items() if name not in numeric]
    yes_or_no = [
        f for name, f in numeric.items() if f["kind"] == "boolean" and surveyed[name].yes_or_no
    ]
    agreed, flags, problems = levels.agree(frames, [*categories, *yes_or_no], pool, policy)
    agreed |= {f["name"]: _no_and_yes(agreed[f["name"]]) for f in yes_or_no}
    features = {n: f | {"categories": agreed[n]} if n in agreed else f for n, f in features.items()}
    features |= {name: features[name] | {"labels_a_flag": True} for name in flags}
    coded = [features[f["name"]] for f in categories if f["name"] in unsaid - problems.keys()]
    return Schema(features, problems | _other_codes(frames, coded, pool, policy, outcomes))


def _hashed(frame: Frame, feature: Feature) -> Feature:
    """A category needs no list of levels if it is hashed. There a dash keeps its own features."""
    if feature["kind"] != "category":
        return feature
    feature = feature | {"kind": "hashed"}
    return feature | {"not_gaps": ["-"]} if frame.choices.rules.graded_levels else feature


def _no_and_yes(words: Sequence[str]) -> list[str]:
    """A boolean's two levels, as the sites spell them."""
    spelt = {word.casefold(): word for word in words if word.casefold() in TRUTHS}
    return [spelt.get("no", "no"), spelt.get("yes", "yes")]


def _other_codes(
    frames: Sequence[Frame],
    features: Sequence[Feature],
    pool: Pool,
    policy: Policy,
    outcomes: Collection[str],
) -> dict[str, str]:
    agreed = {feature["name"]: feature["categories"] for feature in features}
    local = {f["name"]: [set(columns.level_names(frame, f)) for frame in frames] for f in features}
    holdings = {n: [codes.held(agreed[n], words) for words in local[n]] for n in agreed}
    found = [
        n for n in agreed if n in outcomes and codes.classes_differ(agreed[n], holdings[n], pool)
    ]
    found += codes.falling_apart({n: holdings[n] for n in agreed if n not in outcomes}, pool)
    return {n: codes.problem(frames, pool, policy, n, agreed[n], local[n]) for n in found}
