"""Learn which levels exist, and not who holds them.

Each holder adds its names into a few slots of a table, times a random weight. Only the sum of the
tables is seen. A slot with a single name gives that name, which then comes out of its other slots.
This is an invertible Bloom lookup table (Goodrich and Mitzenmacher, 2011).
"""

import hashlib
import itertools
import secrets
from collections.abc import Collection, Sequence

import numpy as np

from lead_jax._analysis.pool import PlanPool

LONGEST_NAME = 200  # Bytes.
_SLOTS_OF_A_NAME, _CHECK_BYTES = 3, 8
_MOST_WEIGHT = 2**10  # With four bytes a number and a full roster, the sums stay exact in a float.

Entry = tuple[int, str]  # A factor's number, and one of its levels.


def pooled(pool: PlanPool, own: Sequence[Collection[Entry]]) -> set[Entry]:
    texts = [[f"{factor} {level}".encode() for factor, level in entries] for entries in own]
    lengths = np.arange(0, LONGEST_NAME + 40, 32)
    sizes = ([len(t), *(lengths < max(map(len, t), default=0))] for t in texts)
    count, *longer = pool.about("how many levels there are, and how long their names").sum(sizes)
    width = (32 * int(np.count_nonzero(longer)) + _CHECK_BYTES) // 4
    words = sorted({level for entries in own for _, level in entries})
    for attempt in itertools.count() if count else ():
        size = (8 + int(count) // 2) << attempt
        pool.about("the levels of which a site has enough rows", words)
        table = pool.sum(_table(entries, size, width) for entries in texts).astype(np.int64)
        if (found := _names(table, size, width)) is not None:
            parts = (text.decode().partition(" ") for text in found)
            return {(int(factor), level) for factor, _, level in parts}
    return set()


def _slots(text: bytes, size: int) -> np.ndarray:
    digest = hashlib.sha256(b"%d %b" % (size, text)).digest()
    return np.frombuffer(digest, "<u4", _SLOTS_OF_A_NAME) % size + size * np.arange(
        _SLOTS_OF_A_NAME
    )


def _row(text: bytes, width: int) -> np.ndarray:
    """A 1 to count the weights, a check, and the name. No text holds the byte that pads it."""
    data = (hashlib.sha256(text).digest()[:_CHECK_BYTES] + text).ljust(4 * width, b"\xff")
    return np.append(1, np.frombuffer(data, "<u4")).astype(np.int64)


def _table(texts: Sequence[bytes], size: int, width: int) -> np.ndarray:
    table = np.zeros((_SLOTS_OF_A_NAME * size, 1 + width), np.int64)
    for text in texts:  # The weight hides how many sites hold the level.
        table[_slots(text, size)] += (1 + secrets.randbelow(_MOST_WEIGHT)) * _row(text, width)
    return table


def _names(table: np.ndarray, size: int, width: int) -> list[bytes] | None:
    """None if some names could not be told apart."""
    found, waiting = [], list(range(len(table)))
    for slot in waiting:
        if weight := table[slot, 0]:
            text = (
                (table[slot, 1:] // weight).astype("<u4").tobytes()[_CHECK_BYTES:].rstrip(b"\xff")
            )
            if np.array_equal(table[slot], weight * _row(text, width)):
                table[slots := _slots(text, size)] -= table[slot].copy()
                found.append(text)
                waiting += slots.tolist()
    return None if table.any() else found
