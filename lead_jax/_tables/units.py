"""Stop where sites write a column of numbers in other units, currencies or codes for a flag."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lead_jax._pooling.contract import Pool, any_by_key, names_by_key
from lead_jax._tables.evidence import FEW_CATEGORIES
from lead_jax._tables.frame import Frame
from lead_jax._tables.policy import Policy, Refusal, disagreement, together
from lead_jax.data import _numbers

_OCTAVES = np.arange(-48, 49)
_OCTAVES_APART = 3  # Between the sizes that two sites hold. That is a factor of eight.


class _Scale(NamedTuple):
    """One site's numbers. Nearly all lie between the powers of two `low` and `high`, if known."""

    zero_and_one: bool
    one_and_two: bool
    more_values: bool
    low: float = -np.inf
    high: float = np.inf

    def flags(self) -> np.ndarray:
        return np.concatenate([self[:3], self.low >= _OCTAVES, self.high <= _OCTAVES])


def check_scales(
    frames: Sequence[Frame], values: Sequence[Mapping[str, np.ndarray]], pool: Pool, policy: Policy
) -> None:
    """Refuse 0 and 1 beside 1 and 2, and sizes so far apart that their units must differ.

    `values` has each frame's numbers, by column.
    """
    scales = [{name: _scale(numbers) for name, numbers in part.items()} for part in values]
    local = [{name: scale.flags() for name, scale in part.items()} for part in scales]
    pooled = any_by_key(pool, "the powers of two between which a column lies", local)
    remedies, scale_of = frames[0].remedies, dict(zip(frames, scales, strict=True))
    for name, flags in pooled.items():
        (zero_and_one, one_and_two, more_values), (above, below) = flags[:3], np.split(flags[3:], 2)
        if zero_and_one and one_and_two and not more_values:
            in_general, fix = "0 and 1 at some sites, and 1 and 2 at others", "Use the same codes"
            describe = _codes_in_words
        elif (above[_OCTAVES_APART:] & below[:-_OCTAVES_APART]).any():
            in_general = "far larger numbers at some sites than at others, as in another unit"
            fix, describe = "Use the same unit", _size_in_words
        else:
            continue
        ways = {frame: describe(scales[name]) for frame, scales in scale_of.items()}
        problem = disagreement(frames, pool, policy, name, in_general, ways.get)
        raise Refusal(f"{problem} {fix} everywhere. If these are meant, {remedies.number(name)}.")


def check_currencies(
    frames: Sequence[Frame], names: Sequence[str], pool: Pool, policy: Policy
) -> None:
    if not names:
        return
    local = together(frames, pool, policy, lambda f: {name: _currency(f, name) for name in names})
    for name, currencies in names_by_key(pool, "the currencies", local).items():
        if len(currencies) > 1:
            ways = {frame: "".join(part[name]) for frame, part in zip(frames, local, strict=True)}
            problem = disagreement(frames, pool, policy, name, "several currencies", ways.get)
            raise Refusal(f"{problem} Use one currency.")


def _currency(frame: Frame, name: str) -> list[str]:
    """None or one."""
    cells = frame.cells(name)
    if not cells.signed.any():
        return []
    units = np.array([_numbers.currency(word) for word in cells.words])
    if len(found := list(dict.fromkeys(filter(None, units)))) > 1:
        raise cells.error(units == found[1], f"is not in {found[0]}.", "Use one currency.")
    return found


def _scale(values: np.ndarray) -> _Scale:
    values = values[~np.isnan(values)]
    distinct = np.unique(values)
    first = distinct[:3].tolist()
    scale = _Scale(first == [0, 1], first == [1, 2], len(first) > 2)
    if len(distinct) <= FEW_CATEGORIES or distinct[0] <= 0:
        return scale
    sizes = np.log2(values)
    reach = 3 * sizes.std()
    return scale._replace(low=np.floor(sizes.mean() - reach), high=np.ceil(sizes.mean() + reach))


def _codes_in_words(scale: _Scale) -> str | None:
    return "0 and 1" if scale.zero_and_one else "1 and 2" if scale.one_and_two else None


def _size_in_words(scale: _Scale) -> str | None:
    if not np.isfinite(scale.low):
        return None
    return f"numbers of about {10.0 ** round((scale.low + scale.high) / 2 * np.log10(2)):g}"
