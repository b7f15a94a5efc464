"""Stop where shares write one column in different ways: as other types, units or codes."""

import itertools
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NoReturn

import numpy as np

from lead_jax._glm.design import encoding, kinds, spelling
from lead_jax._glm.design.shares import Refusal, TableShare, each
from lead_jax._glm.design.tally import Counts
from lead_jax._glm.pool import Pool
from lead_jax.data import _numbers
from lead_jax.data._cells import MISSING_NUMBERS, Cells
from lead_jax.data._dataset import Kind, natural_order
from lead_jax.data._table import fold

_SHOWN = 8
UNITS_APART = 3  # Powers of two, between the sizes that two shares hold.


def columns_of(shares: Sequence[TableShare], pool: Pool) -> tuple[str, list[str]]:
    """The target and the candidates for features, as the first member spells and orders them."""
    own = json.dumps([shares[0].name, shares[0].target, *shares[0].candidates]).encode()
    first, target, *names = json.loads(pool.broadcast(own))

    def check(share: TableShare) -> None:
        if fold(share.target) != fold(target):
            raise Refusal(
                f"{first} predicts {target!r}, and {share.name} {share.target!r}. Give all the same"
                " --target."
            )
        if differing := sorted(set(map(fold, names)) ^ set(map(fold, share.candidates))):
            raise Refusal(
                f"{share.name} and {first} differ in their columns {differing[:5]}. Give all the"
                " same columns, or leave those out with --ignore."
            )

    each(shares, pool, check)
    return target, names


def check_types(
    shares: Sequence[TableShare], pool: Pool, columns: Sequence[tuple[Counts, Kind | None]]
) -> None:
    def flags(index: int) -> list[list[bool]]:
        tallies = [(counts, kind, counts.own[index]) for counts, kind in columns]
        return [
            [kinds.conflicts(*own), kinds.way_of_writing(own[2]) == "numbers"] for own in tallies
        ]

    found = pool.max(np.reshape(flags(index), (-1, 2)) for index in range(len(shares)))
    for (counts, kind), (conflict, plain_numbers) in zip(columns, found, strict=True):
        # Words beside mixed cells are one column of codes, unless some share has numbers alone.
        if conflict and (plain_numbers or counts.total.dates):
            _refuse_types(shares, pool, counts, kind)


def _refuse_types(
    shares: Sequence[TableShare], pool: Pool, counts: Counts, kind: Kind | None
) -> NoReturn:
    name, tallies = counts.name, dict(zip(shares, counts.own, strict=True))
    are_codes = counts.most.distinct <= _SHOWN and not counts.total.dates

    def written(share: TableShare) -> str | None:
        tally = tallies[share]
        if kind == "number":
            return "percentages" if tally.percents else "plain numbers"
        way, cells = kinds.way_of_writing(tally), share.cells(name)
        common = cells.counts >= max(share.choices.min_cell, tally.rows / 50, 2)
        shown = spelling.distinct(cells.words[common & ~cells.missing(among_numbers=True)])
        return f"{way} ({_listed(shown)})" if are_codes and way and shown else way

    fix = "Write it alike everywhere, name what means missing with --na, or leave it out with"
    fix += f" --ignore. If all these are meant as categories, add --categorical {name!r}."
    refuse(shares, pool, name, written, fix)


def currency_of(cells: Cells) -> str | None:
    units = np.array([_numbers.currency(word) for word in cells.words])
    if len(found := list(dict.fromkeys(filter(None, units)))) > 1:
        raise cells.error(units == found[1], f"is not in {found[0]}.", "Use one currency.")
    return next(iter(found), None)


def check_currencies(shares: Sequence[TableShare], pool: Pool, name: str) -> None:
    def currency(share: TableShare) -> str | None:
        return currency_of(share.cells(name))

    if len(pool.union([unit] if unit else [] for unit in each(shares, pool, currency))) > 1:
        refuse(shares, pool, name, currency, "Use one currency.")


def scale_marks(values: np.ndarray) -> list[float]:
    """Whether they are 0 and 1, 1 and 2, or more; and the powers of two from and minus up to."""
    distinct = np.unique(values := values[~np.isnan(values)])
    low, high = -np.inf, np.inf
    if len(distinct) > kinds.FEW_CATEGORIES and distinct[0] > 0:
        sizes = np.log2(values)
        low, high = sizes.mean() - 3 * sizes.std(), sizes.mean() + 3 * sizes.std()
    bounds, few = np.clip([np.floor(low), -np.ceil(high)], -9999, 9999), distinct[:3].tolist()
    return [few == [0, 1], few == [1, 2], len(few) > 2, *bounds]


def check_scales(shares: Sequence[TableShare], pool: Pool, names: Sequence[str]) -> None:
    """Flags as 0 and 1 beside 1 and 2, and sizes so far apart that their units must differ."""

    def marks(share: TableShare, name: str) -> list[float]:
        return scale_marks(encoding.own_values(share, name, "number"))

    found = pool.max(np.reshape([marks(s, name) for name in names], (-1, 5)) for s in shares)
    for name, (from_0, from_1, wider, low, minus_high) in zip(names, found, strict=True):
        if (recoded := from_0 and from_1 and not wider) or low + minus_high >= UNITS_APART:

            def written(share: TableShare, name: str = name, flag: bool = recoded) -> str | None:
                own = marks(share, name)
                if flag:
                    return "0 and 1" if own[0] else "1 and 2" if own[1] else None
                size = round((own[3] - own[4]) / 2 * np.log10(2))
                return f"numbers of about {10.0**size:g}" if own[3] > -9999 else None

            fix = f"Use the same {'codes' if recoded else 'unit'} everywhere. If these are meant,"
            refuse(shares, pool, name, written, f"{fix} add --keep {name!r}.")


def check_categories(
    shares: Sequence[TableShare], pool: Pool, levels: Mapping[str, Sequence[str]]
) -> None:
    """Refuse M and F beside male and female: groups of shares that have no category in common."""
    own = {name: [encoding.categories_of(s.cells(name)) for s in shares] for name in levels}
    split = fall_apart(pool, [held_levels(levels[name], own[name]) for name in levels])
    for name in itertools.compress(levels, split):
        _refuse_codes(shares, pool, name, own[name])


def check_classes(
    shares: Sequence[TableShare],
    pool: Pool,
    name: str,
    classes: Sequence[str],
    own: list[list[str]],
) -> None:
    """Shares may hold different classes. Refuse where they look like one outcome in two codes."""
    held = held_levels(classes, own, any_case=True)
    telling = pool.max(held) > 0
    held = [mask[telling] for mask in held]
    several = [mask for mask in held if mask.sum() > 1]
    most, count = int(pool.max(mask.sum() for mask in held)), telling.sum()
    alone = pool.max(mask * (mask.sum() == 1) for mask in held)
    if most == count or alone.sum() > 1 or pool.sum([len(several)]) < 2:
        return  # One share has them all, or the shares are cut along the classes.
    ends = [[mask[:-1].all(), mask[1:].all()] for mask in held]
    shifted = count == most + 1 and pool.max(ends).all()  # As 0, 1, 2 beside 1, 2, 3.
    are_words = any(_numbers.parse(label, ".") is None for label in classes)
    if shifted or (most == 2 and count <= 4) or (are_words and fall_apart(pool, [held])[0]):
        _refuse_codes(shares, pool, name, own)


def held_levels(
    levels: Sequence[str], own: Iterable[Iterable[str]], any_case: bool = False
) -> list[np.ndarray]:
    """For each share, which of the levels it holds. Words such as "unknown" say nothing."""
    keys = [spelling.key(level, any_case) for level in levels]
    telling = np.array([key not in MISSING_NUMBERS | {"other"} for key in keys], bool)
    return [np.isin(keys, [spelling.key(w, any_case) for w in words]) & telling for words in own]


def fall_apart(pool: Pool, columns: list[list[np.ndarray]]) -> list[bool]:
    """For each column, whether some level is not joined to the first by a chain of shares."""
    if not columns:
        return []

    def pooled(reached: list[np.ndarray]) -> list[np.ndarray]:
        # One level alone shows no way of coding, so such a share joins nothing.
        own = [
            np.any([mask * (mask.sum() > 1 and (mask & known).any()) for mask in held], axis=0)
            for held, known in zip(columns, reached, strict=True)
        ]
        return np.split(pool.max([np.concatenate(own)]) > 0, np.cumsum(list(map(len, own)))[:-1])

    anywhere = pooled([np.ones(len(held[0]), bool) for held in columns])
    reached = [levels & (levels.cumsum() == 1) for levels in anywhere]
    while True:
        before, reached = reached, pooled(reached)
        apart = [bool((a != b).any()) for a, b in zip(reached, anywhere, strict=True)]
        if not any(apart) or all(map(np.array_equal, before, reached)):
            return apart


def _refuse_codes(
    shares: Sequence[TableShare], pool: Pool, name: str, own: Sequence[Sequence[str]]
) -> NoReturn:
    codes = dict(zip(shares, own, strict=True))
    fix = f"Use the same codes everywhere. If all these are meant, add --categorical {name!r}."
    refuse(shares, pool, name, lambda share: _listed(codes[share]), fix)


def refuse(
    shares: Sequence[TableShare],
    pool: Pool,
    name: str,
    written: Callable[[TableShare], str | None],
    fix: str,
) -> NoReturn:
    """All members raise one message, which says how each share writes the column."""
    ways: dict[str, list[str]] = {}
    for share, way in map(
        json.loads, pool.union([json.dumps([s.name, written(s)])] for s in shares)
    ):
        ways.setdefault(way, []).append(share)
    parts = [f"{way} at {_listed(names, str)}" for way, names in ways.items() if way]
    raise Refusal(f"{name!r} holds {'; '.join(parts[:_SHOWN])}. {fix}")


def _listed(words: Sequence[str], show: Callable[[str], str] = repr) -> str:
    words = sorted(words, key=natural_order)
    return ", ".join(map(show, words[:_SHOWN])) + ", ..." * (len(words) > _SHOWN)
