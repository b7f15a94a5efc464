"""Find sites that use other codes for the same levels, as M and F beside male and female."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from lead_jax._pooling.contract import Pool, any_by_key
from lead_jax._tables.frame import Frame
from lead_jax._tables.policy import Policy, disagreement, listed
from lead_jax.data import _numbers
from lead_jax.data._cells import MISSING_NUMBERS

_UNTELLING = MISSING_NUMBERS | {"other"}  # Such words say nothing about a site's codes.
_ABOUT = "whether the sites use the same codes"


def held(levels: Sequence[str], local: Collection[str]) -> np.ndarray:
    """Which of the telling levels a site holds."""
    return np.array(
        [level in local for level in levels if level.casefold() not in _UNTELLING], bool
    )


def falling_apart(holdings: Mapping[str, Sequence[np.ndarray]], pool: Pool) -> list[str]:
    """The columns in which some level is not joined to the first by a chain of sites.

    `holdings` has, for each column, what `held` gives for each frame.
    """
    # It takes two pairs of levels to fall apart.
    holdings = {name: masks for name, masks in holdings.items() if len(masks[0]) >= 4}

    def joined_to(reached: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        local = {name: np.zeros_like(masks[0]) for name, masks in holdings.items()}
        for name, masks in holdings.items():
            for mask in masks:
                if mask.sum() > 1 and (mask & reached[name]).any():  # One level shows no coding.
                    local[name] |= mask
        return any_by_key(pool, _ABOUT, [local])

    anywhere = joined_to({name: np.ones_like(masks[0]) for name, masks in holdings.items()})
    reached = {name: mask & (mask.cumsum() == 1) for name, mask in anywhere.items()}
    while True:
        before, reached = reached, joined_to(reached)
        apart = [name for name in holdings if (reached[name] != anywhere[name]).any()]
        if all(np.array_equal(before[name], reached[name]) for name in apart):
            return apart


def classes_differ(classes: Sequence[str], masks: Sequence[np.ndarray], pool: Pool) -> bool:
    """Sites may hold different classes. Say whether they look like one outcome in two codes."""
    count = len(masks[0])
    if count < 3:
        return False
    local = [
        {
            "all": mask.all(),
            "alone": mask & (mask.sum() == 1),
            "more than two": mask.sum() > 2,
            "all but an end": [mask[:-1].all(), mask[1:].all()],
        }
        for mask in masks
    ]
    found = any_by_key(pool, _ABOUT, local)
    if found["all"] or found["alone"].sum() > 1:
        return False  # One site has them all, or the sites are cut along the classes.
    if pool.sum("how many sites hold several classes", (int(m.sum() > 1) for m in masks)) < 2:
        return False
    is_shifted = found["all but an end"].all()  # As 0, 1, 2 beside 1, 2, 3.
    if is_shifted or (count <= 4 and not found["more than two"]):
        return True
    are_words = any(_numbers.parse(label, ".") is None for label in classes)
    return are_words and bool(falling_apart({"classes": masks}, pool))


def problem(
    frames: Sequence[Frame],
    pool: Pool,
    policy: Policy,
    name: str,
    levels: Sequence[str],
    local: Sequence[Collection[str]],
) -> str:
    """The message for a column that these checks have found. `local` has each frame's levels."""
    named = [level for level in levels if level]
    ways = {
        frame: listed([level for level in named if level in words])
        for frame, words in zip(frames, local, strict=True)
    }
    in_general = f"{listed(named)}, and the sites do not share these codes"
    remedies = frames[0].remedies
    return (
        f"{disagreement(frames, pool, policy, name, in_general, ways.get)}"
        f" {remedies.same_codes(name)}. If all these are meant, {remedies.category(name)}."
    )
