"""Agree on the levels of each category, their spelling and their order."""

import hashlib
import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lead_jax._pooling.contract import Pool, any_by_key, names_by_key, sum_by_key
from lead_jax._tables import columns
from lead_jax._tables.frame import Frame
from lead_jax._tables.policy import Policy, listed
from lead_jax.data import _numbers
from lead_jax.data._cells import TRUTHS
from lead_jax.data._choices import Rules
from lead_jax.data._dataset import Feature, natural_order
from lead_jax.data._spelling import level_key, without_point

# Under masks every name is padded to the longest, so a plan's factors have limits.
LONGEST_NAME, MOST_LEVELS = 200, 1000
_HASHES, _BUCKETS, _MOST_RARE = 4, 128, 40  # With more rare levels at a site, hashes would collide.
_SIZE = re.compile(
    r"(?P<bound>[<>≤≥]=?)?\s*(?P<number>[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)"
    r"\s*(?P<plus>\+)?(?P<range>(?:[-–]|to)\s*<?\d+\.?\d*)?"
)
_GRADES = {"-": 0, "neg": 0, "negative": 0, "±": 0.5, "+/-": 0.5, "(+)": 0.5, "trace": 0.5}


class Agreed(NamedTuple):
    """
    Attributes:
        levels: Of each column.
        labelled_flags: The columns whose two levels are the labels of 0 and 1.
        problems: For some columns, why their levels cannot be trusted.
    """

    levels: dict[str, list[str]]
    labelled_flags: set[str]
    problems: dict[str, str]


def agree(
    frames: Sequence[Frame], features: Sequence[Feature], pool: Pool, policy: Policy
) -> Agreed:
    """A rare level stays unnamed. "" stands for the gaps."""
    unlisted = [feature for feature in features if "spellings" not in feature]
    rows = [{f["name"]: columns.level_rows(frame, f) for f in unlisted} for frame in frames]
    local = [
        {f["name"]: _spellings(frame, f, common[f["name"]]) for f in unlisted}
        for frame, common in zip(frames, nameable(rows, pool, policy), strict=True)
    ]
    told = names_by_key(pool, "the levels that have enough rows", local)
    agreed = Agreed(
        {f["name"]: list(f["spellings"]) for f in features if "spellings" in f}, set(), {}
    )
    rules, labelled = frames[0].choices.rules, []
    for feature in unlisted:
        name, spellings, codes = feature["name"], dict[str, set[str]](), dict[str, float]()
        for word, _, code in (entry.partition("\t") for entry in told[name]):
            spellings.setdefault(key := columns.key_of(word, feature), set()).add(word)
            if code:
                codes[key] = max(float(code), codes.get(key, -math.inf))
        names = {key: min(words) for key, words in spellings.items()}
        agreed.levels[name] = in_order(names.values(), rules, {names[k]: codes[k] for k in codes})
        if problem := rules.refuses_merges and _doubtful_merge(frames[0], name, spellings.values()):
            agreed.problems[name] = problem
        elif codes and not _are_truths(agreed.levels[name]):
            labelled.append(feature | {"categories": agreed.levels[name]})
            if sorted(codes.values()) == [0, 1]:
                agreed.labelled_flags.add(name)
    _check_orders(frames, labelled, pool, agreed.problems)
    return agreed


def nameable(
    rows: Sequence[Mapping[str, Mapping[str, int]]], pool: Pool, policy: Policy
) -> list[dict[str, set[str]]]:
    """For each frame and column, the levels whose names may leave. `rows` has those of each level.

    In the open, that takes min_cell rows at the site. Under masks it takes that many in the pool.
    """

    def rare_in(counts: Mapping[str, int]) -> dict[str, int]:
        rare = {
            level: count for level, count in counts.items() if level and count < policy.min_cell
        }
        return rare if len(rare) <= _MOST_RARE and not policy.shows_sites else {}

    rare = [{name: rare_in(counts) for name, counts in part.items()} for part in rows]
    pooled = _rows_by_hash(rare, pool) if policy.min_cell > 1 and not policy.shows_sites else {}

    def named(name: str, counts: Mapping[str, int]) -> set[str]:
        common = [level for level, count in counts.items() if count >= policy.min_cell]
        if policy.shows_sites:
            return set(common)
        common += (
            level
            for level in rare_in(counts)
            if pooled[name][_buckets(level)].min() >= policy.min_cell
        )
        fitting = (level for level in common if len(level.encode()) <= LONGEST_NAME)
        return set(sorted(fitting, key=lambda level: (-counts[level], level))[: MOST_LEVELS + 2])

    return [{name: named(name, counts) for name, counts in part.items()} for part in rows]


def _rows_by_hash(
    rare: Sequence[Mapping[str, Mapping[str, int]]], pool: Pool
) -> dict[str, np.ndarray]:
    """A count-min sketch of each column's rare levels (Cormode and Muthukrishnan, 2005)."""
    flags = [{name: bool(counts) for name, counts in part.items()} for part in rare]
    names = [
        n
        for n, flag in any_by_key(pool, "whether a site has levels with few rows", flags).items()
        if flag
    ]

    def sketch(counts: Mapping[str, int]) -> np.ndarray:
        table = np.zeros(_HASHES * _BUCKETS)
        for level, count in counts.items():
            table[_buckets(level)] += count
        return table

    local = [{name: sketch(part[name]) for name in names} for part in rare]
    return sum_by_key(pool, "the rows of rare levels, by a short hash", local)


def _buckets(level: str) -> np.ndarray:
    digest = hashlib.sha256(level_key(level, any_case=True).encode()).digest()
    return np.frombuffer(digest, np.uint8, _HASHES) % _BUCKETS + _BUCKETS * np.arange(_HASHES)


def in_order(
    names: Iterable[str], rules: Rules, codes: Mapping[str, float] | None = None
) -> list[str]:
    """The first is the reference, and of two classes the second is the event.

    No comes before yes. Value labels follow their codes, grades and sizes rise, and other words
    follow the alphabet, as in R.
    """
    if not rules.levels_in_order:
        return sorted(names, key=natural_order)
    names = sorted(names, key=lambda name: (name.casefold(), name.swapcase()))
    gaps, words = [name for name in names if not name], [name for name in names if name]
    ranks: list[Any]
    if _are_truths(words):
        ranks = [TRUTHS[word.casefold()] for word in words]
    elif codes:
        ranks = [codes.get(word, _numbers.parse(word, ".")) for word in words]
        ranks = [math.inf if rank is None else rank for rank in ranks]
    else:
        candidates = ([rank_of(word.casefold()) for word in words] for rank_of in (_size, _grade))
        ranks = next((found for found in candidates if None not in found), [0] * len(words))
    rank: dict[str, Any] = dict(zip(words, ranks, strict=True))
    return [*gaps, *sorted(words, key=lambda word: rank[word])]


def _size(word: str) -> tuple[float, int] | None:
    """Sorts <65, 65, 65-74, 65+ and >65 in that order."""
    if not (match := _SIZE.fullmatch(word)):
        return None
    bound = match["bound"] or ""
    is_below, is_above = bound.startswith(("<", "≤")), bound.startswith((">", "≥")) or match["plus"]
    return float(match["number"]), -1 if is_below else 2 if is_above else int(bool(match["range"]))


def _grade(word: str) -> float | None:
    if re.fullmatch(r"\++|\d\+", word):
        return len(word) if word[0] == "+" else int(word[0])
    return _GRADES.get(word)


def _are_truths(words: Collection[str]) -> bool:
    return all(word.casefold() in TRUTHS for word in words if word)


def _spellings(frame: Frame, feature: Feature, common: Collection[str]) -> set[str]:
    """How this site spells its common levels, each with a tab and its code if it is a label."""
    cells, names = frame.cells(feature["name"]), columns.level_names(frame, feature)
    found = set()
    for word, level, code in zip(cells.words, names, cells.label_codes.tolist(), strict=True):
        if level in common:
            has_code = level and not math.isnan(code)
            found.add(f"{word}\t{code!r}" if has_code else word if level else "")
    return found


def _doubtful_merge(frame: Frame, name: str, spellings: Iterable[set[str]]) -> str:
    """Case is taken for a slip of the pen, unless it seems to be what tells the levels apart."""
    levels = [set(map(without_point, words)) for words in spellings if words != {""}]
    for words in levels:
        if len(words) > (1 if len(levels) == 1 else 2) and not _are_truths(words):
            return (
                f"{name!r} holds {listed(list(words))}, which differ only in their capitals. If"
                f" they are different levels, {frame.remedies.as_written(name)}. If they are one,"
                " spell it in one way."
            )
    return ""


def _check_orders(
    frames: Sequence[Frame], features: Sequence[Feature], pool: Pool, problems: dict[str, str]
) -> None:
    """Find labels whose codes run one way at one site, and another way at the next."""

    def is_out_of_order(frame: Frame, feature: Feature) -> bool:
        codes = frame.cells(feature["name"]).label_codes
        place = {level: index for index, level in enumerate(feature["categories"]) if level}
        names = columns.level_names(frame, feature)[np.argsort(codes)][: np.isfinite(codes).sum()]
        return bool((np.diff([place[name] for name in names if name in place]) < 0).any())

    local = [{f["name"]: is_out_of_order(frame, f) for f in features} for frame in frames]
    for name, differs in any_by_key(pool, "whether the labels have one order", local).items():
        if differs:
            problems[name] = (
                f"The sites give the labels of {name!r} codes in different orders, so it is not"
                f" clear which comes first. {frames[0].remedies.same_codes(name)}."
            )
