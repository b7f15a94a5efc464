"""A target's classes: whether its values are few enough to be some, and how they are spelt."""

from collections.abc import Sequence

import numpy as np

from lead_jax.data._spelling import level_key

FEW_CLASSES = 30
MOST_CLASSES = 10_000


def are_few(classes: int, rows: int) -> bool:
    return classes <= min(FEW_CLASSES, max(2, rows // 5))


def are_varied(distinct: np.ndarray) -> bool:
    """Whether one site's labels alone show that the target is a quantity."""
    are_numbers = distinct.dtype.kind in "fiu"
    return are_numbers and bool(len(distinct) > FEW_CLASSES or np.any(distinct % 1))


def names_of(labels: np.ndarray) -> list[str]:
    """The distinct labels, as text."""
    values = np.unique(labels)[: MOST_CLASSES + 1].tolist()
    return [
        str(value).removesuffix(".0") if type(value) is float else str(value) for value in values
    ]


def respelt(labels: np.ndarray, classes: Sequence[str]) -> np.ndarray:
    """In the classes' own spelling. Some test files end each label with a full stop."""
    known = {level_key(name, any_case=True): name for name in classes} | {c: c for c in classes}

    def as_class(word: str) -> str:
        forms = (word, *(level_key(form, any_case=True) for form in (word, word.rstrip("."))))
        return next((known[form] for form in forms if form in known), word)

    words, codes = np.unique(labels, return_inverse=True)
    return np.array(list(map(as_class, words.tolist())))[codes]
