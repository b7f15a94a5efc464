"""Sums with no rounding on the way: a vector in fixed point is one large integer.

Integers add exactly and in any order. So a mask that one site adds and another subtracts costs no
digit, and a rehearsal comes to the same bits as the sites.
"""

import numpy as np

BYTES = 32  # Of an entry. Half of its bits lie after the point.
LARGEST = 2.0**116  # So that the sum over a full roster still fits.
_UNIT, _ZERO = 2 ** (4 * BYTES), 2 ** (8 * BYTES - 1)


def fits(values: np.ndarray) -> bool:
    return bool((np.abs(values) < LARGEST).all())


def packed(values: np.ndarray) -> int:
    entries = (int(value) + _ZERO for value in (values.ravel() * float(_UNIT)).tolist())
    joined = b"".join(entry.to_bytes(BYTES, "little") for entry in entries)
    return int.from_bytes(joined, "little") - _zeros(values.size)


def unpacked(number: int, size: int) -> np.ndarray:
    data = as_bytes(number + _zeros(size), size)
    entries = (data[start : start + BYTES] for start in range(0, len(data), BYTES))
    return np.array([(int.from_bytes(entry, "little") - _ZERO) / _UNIT for entry in entries])


def as_bytes(number: int, size: int) -> bytes:
    """It wraps round, so that a number with a uniform mask is itself uniform."""
    return (number & ((1 << 8 * BYTES * size) - 1)).to_bytes(BYTES * size, "little")


def _zeros(size: int) -> int:
    """With this added, no entry is negative, and none borrows from the next."""
    return int.from_bytes(_ZERO.to_bytes(BYTES, "little") * size, "little")
