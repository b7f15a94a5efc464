"""The static description of an optimizer, and its state."""

import dataclasses
from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from lead_jax._core import counters
from lead_jax.base import Compressor, Prox, PyTree, Rule
from lead_jax.topology import Topology


@dataclasses.dataclass(frozen=True)
class Method:
    rule: Rule
    topology: Topology
    compressor: Compressor
    axis_name: Hashable | None
    prox: Prox | None = None
    local_steps: int = 1
    unreliable: bool = False
    backend: str | None = None


class OptState(NamedTuple):
    """Every array has the agents on its first axis, so one PartitionSpec shards them all.

    The fields' names are keys in flax's files and in checkpoints, so they are part of a format.
    """

    step: jax.Array
    key: jax.Array  # Plain words: flax cannot serialize a typed key.
    sent: jax.Array  # See counters.py.
    before: PyTree
    residual: dict[str, jax.Array]  # What half-precision leaves lost to rounding.
    rule: PyTree  # The rule's state. Each field is a tree like the parameters, with flat rows.


def is_opt_state(node: object) -> bool:
    return isinstance(node, OptState)


def opt_states(tree: PyTree) -> list[OptState]:
    """This library's states, wherever optax's wrappers have put them."""
    return list(filter(is_opt_state, jax.tree.leaves(tree, is_leaf=is_opt_state)))


def sent_digits(tree: PyTree) -> jax.Array:
    """Bytes over all agents. `counters.join_digits` reads them."""
    sums = (counters.digits(state.sent) for state in opt_states(tree))
    return sum(sums, start=jnp.zeros(8, jnp.uint32))
