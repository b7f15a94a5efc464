"""Learn which names exist, and not who holds them, from masked sums alone.

Each site adds its names into a few slots of a table, times a random weight. Only the sum of the
tables is seen. A slot with a single name gives that name, which then comes out of its other slots.
This is an invertible Bloom lookup table (Goodrich and Mitzenmacher, 2011).
"""

import hashlib
import secrets
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

_SLOTS_OF_A_NAME, _CHECK_BYTES = 3, 8
_MOST_WEIGHT = 2**10  # With four bytes a number and a full roster, the sums stay exact in a float.
_WIDTHS = 2 ** np.arange(5, 21)  # In bytes. All names are padded to the first that fits them.

# A masked sum. It is also told which words lie in the numbers, for the site's record.
MaskedSum: TypeAlias = Callable[[str, Iterable[ArrayLike], Sequence[str]], np.ndarray]


def pooled(masked_sum: MaskedSum, about: str, words: Sequence[Collection[str]]) -> list[str]:
    """The words of all sites, sorted. `words` has those of each site that this process holds."""
    texts = [[word.encode() for word in set(part)] for part in words]
    sizes = ([len(part), *(max(map(len, part), default=0) > _WIDTHS)] for part in texts)
    count, *too_narrow = masked_sum(f"{about}: how many, and how long", sizes, ())
    if not count:
        return []
    width = (int(_WIDTHS[np.count_nonzero(too_narrow)]) + _CHECK_BYTES) // 4
    recorded = sorted({word.replace("\t", ": ") for part in words for word in part})
    size = 8 + int(count) // 2
    while True:
        table = masked_sum(about, (_table(part, size, width) for part in texts), recorded)
        if (found := _names(table.astype(np.int64), size, width)) is not None:
            return sorted(text.decode() for text in found)
        size *= 2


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
