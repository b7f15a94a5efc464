"""Divide examples among agents."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from lead_jax._utils import checks


@dataclasses.dataclass(frozen=True)
class Shares:
    """The agents' data, in shares that may differ in size. Every example counts the same.

    Attributes:
        counts: Each agent's number of examples.
        load: Gives an agent's examples, as a pytree of arrays with the examples on axis 0.
            A process calls it only for the agents that it hosts.

    Examples:
        >>> shares = lead_jax.data.Shares([2, 3], lambda agent: np.ones(2 + agent))
        >>> shares.load(1).shape
        (3,)
    """

    counts: Sequence[int]
    load: Callable[[int], Any]

    def __post_init__(self) -> None:
        if not len(self.counts) or min(self.counts) < 1:
            raise ValueError("Every agent needs at least one example. Use fewer agents.")


def shares(per_agent: Sequence[Any]) -> Shares:
    """From a list with each agent's own examples.

    Args:
        per_agent: For each agent, a pytree of arrays with the examples on axis 0.

    Returns:
        Data for `init_state`.

    Examples:
        >>> lead_jax.data.shares([np.ones((5, 2)), np.ones((9, 2))]).counts
        [5, 9]
    """
    return Shares([leading_size(share, "examples") for share in per_agent], per_agent.__getitem__)


def split(examples: Any, labels: ArrayLike, agents: int, how: str, seed: int = 0) -> Shares:
    """Divide a pytree of arrays, dropping no example.

    Args:
        examples: Arrays with the examples on axis 0.
        labels: One label for each example.
        agents: The number of shares.
        how: "sorted" sorts by label and cuts into equal parts. "shuffled" cuts at random.
            "dirichlet:A" divides each label in proportions drawn from Dirichlet(A), so a
            smaller A gives more skew.
        seed: Fixes the random choices.

    Returns:
        Data for `init_state`.

    Examples:
        >>> labels = np.array([1, 0, 1, 0])
        >>> lead_jax.data.split(np.arange(4), labels, 2, "sorted").load(0).tolist()
        [1, 3]
    """
    labels, total = np.asarray(labels), leading_size(examples, "examples")
    if labels.shape != (total,):
        raise ValueError(f"Give one label for each of the {total} examples, got {labels.shape}.")
    if checks.integer("agents", agents, 1) > total:
        raise ValueError(f"{total} examples cannot serve {agents} agents. Use fewer agents.")
    rng = np.random.default_rng(seed)
    if (concentration := parse_split(how)) is not None:
        parts = _dirichlet(labels, agents, concentration, rng)
    else:
        order = np.argsort(labels, kind="stable") if how == "sorted" else rng.permutation(total)
        parts = np.array_split(order, agents)
    return by_index(examples, parts)


def by_index(examples: Any, parts: Sequence[np.ndarray]) -> Shares:
    def load(agent: int) -> Any:
        return jax.tree.map(lambda array: _indexable(array)[parts[agent]], examples)

    return Shares([len(part) for part in parts], load)


def _indexable(array: Any) -> Any:
    return array if hasattr(array, "indptr") else np.asarray(array)


def parse_split(how: str) -> float | None:
    """Check a split's name. Returns the concentration, if it has one."""
    name, _, argument = how.partition(":")
    if name != "dirichlet":
        checks.choice("split", how, ["sorted", "shuffled", "dirichlet:A"])
        return None
    try:
        concentration = float(argument)
    except ValueError:
        raise ValueError(f"The split {how!r} needs a number, as in dirichlet:0.1.") from None
    checks.number("The Dirichlet concentration", concentration, 0, ends="()")
    return concentration


def leading_size(tree: Any, axis: str) -> int:
    sizes = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(tree)}
    if len(sizes) != 1 or () in sizes:
        shapes = [np.shape(leaf) for leaf in jax.tree.leaves(tree)][:6]
        raise ValueError(
            f"Every array of the data needs the {axis} on its first axis, but the shapes are"
            f" {shapes}. For shares of different sizes, use lead_jax.data.shares."
        )
    return sizes.pop()[0]


def _dirichlet(
    labels: np.ndarray, agents: int, concentration: float, rng: np.random.Generator
) -> list[np.ndarray]:
    owner = np.empty(len(labels), int)
    _, classes, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    for members in np.split(np.argsort(classes, kind="stable"), np.cumsum(sizes)[:-1]):
        shares = rng.dirichlet(np.full(agents, concentration))
        owner[members] = rng.choice(agents, len(members), p=shares)
    counts = np.bincount(owner, minlength=agents)
    for empty in np.flatnonzero(counts == 0):  # It takes one example from the richest.
        richest = counts.argmax()
        owner[np.argmax(owner == richest)] = empty
        counts[[richest, empty]] += [-1, 1]
    return np.split(np.argsort(owner, kind="stable"), np.cumsum(counts)[:-1])
