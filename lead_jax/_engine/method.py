"""The static description of an optimizer, and its state."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from lead_jax._engine.mixer import Mixer
from lead_jax.compression import Compressor
from lead_jax.topology import Topology

Hyper = dict[str, jax.Array]


class Rule(abc.ABC):
    """An algorithm, written for one array of shape (agents on this device, coordinates).

    Subclass it as a frozen dataclass, and pass an instance to `lead_jax.decentralized`. A rule
    may be given any slice of the coordinates, so it must treat each of them alone.

    Attributes:
        dual: The field of the state that tends to the mean gradient less the agent's own, if there
            is one. When a preconditioner changes, that field starts again at this value.
    """

    dual: ClassVar[str | None] = None
    _all_reduce: ClassVar[bool] = False  # The rule gets the mean of all agents' gradients.
    _takes_prox: ClassVar[bool] = True

    def init(self, x: jax.Array, mixer: Mixer) -> Any:
        """The starting state: a pytree of arrays shaped like x, and of the mixer's references."""
        return ()

    @abc.abstractmethod
    def step(
        self, x: jax.Array, g: jax.Array, state: Any, hyper: Hyper, mixer: Mixer
    ) -> tuple[jax.Array, Any]:
        """The next parameters and state. `hyper` holds this step's values, and `step` from 0."""


@dataclasses.dataclass(frozen=True)
class Method:
    rule: Rule
    topology: Topology
    compressor: Compressor
    axis_name: Any
    before: optax.GradientTransformation | None = None
    prox: Callable[[Any, jax.Array], Any] | None = None
    local_steps: int = 1
    unreliable: bool = False


class OptState(NamedTuple):
    """Every array has the agents on its first axis, so one PartitionSpec shards them all."""

    step: jax.Array
    key: jax.Array  # Plain words: flax cannot serialize a typed key.
    sent: jax.Array  # Bytes, as (count // 2^16, count % 2^16): exact without 64-bit integers.
    before: Any
    residual: dict[str, jax.Array]  # What half-precision leaves lost to rounding.
    rule: Any  # The rule's state. Each field is a tree like the parameters, with flat rows.


def add_bytes(sent: jax.Array, messages: jax.Array, size: int) -> jax.Array:
    messages = messages.astype(jnp.uint32)
    low = sent[:, 1] + (messages & 0xFFFF) * np.uint32(size & 0xFFFF)
    high = messages * np.uint32(size >> 16) + (messages >> 16) * np.uint32(size & 0xFFFF)
    return jnp.stack([sent[:, 0] + high + (low >> 16), low & 0xFFFF], axis=1)


def add_counts(first: jax.Array, second: jax.Array) -> jax.Array:
    high, low = (first + second).T
    return jnp.stack([high + (low >> 16), low & 0xFFFF], axis=1)


def sent_digits(opt_state: Any) -> jax.Array:
    """Bytes over all agents, as three sums that do not overflow. `join_digits` reads them."""
    nodes = jax.tree.leaves(opt_state, is_leaf=lambda node: isinstance(node, OptState))
    digits = jnp.zeros(3, jnp.uint32)
    for node in nodes:
        if isinstance(node, OptState):
            high, low = node.sent[..., 0], node.sent[..., 1]
            digits += jnp.stack(
                [part.sum(dtype=jnp.uint32) for part in (high, low >> 8, low & 255)]
            )
    return digits


def join_digits(digits: Any) -> np.ndarray:
    return np.asarray(digits).astype(np.int64) @ np.array([1 << 16, 1 << 8, 1])


def devices_on(axis_name: Any, agents: int) -> int:
    if axis_name is None:
        return 1
    try:
        devices = jax.lax.axis_size(axis_name)
    except NameError:
        raise ValueError(
            f"This optimizer has axis_name={axis_name!r}, so call it inside jax.pmap or"
            " jax.shard_map over that axis. For agents stacked on one device, leave axis_name out."
        ) from None
    if agents % devices:
        raise ValueError(
            f"{agents} agents do not divide evenly among {devices} devices."
            " Make the number of agents a multiple of the number of devices."
        )
    return devices


def has_agent_axis(tree: Any, block: int, axis_name: Any) -> bool:
    """Under pmap, leaves are one agent's and lack the axis. Raises on leaves that fit neither."""
    leaves = jax.tree.leaves_with_path(tree)
    lacking = [(path, leaf) for path, leaf in leaves if jnp.shape(leaf)[:1] != (block,)]
    if lacking and (block > 1 or axis_name is None):
        path, leaf = lacking[0]
        raise ValueError(
            f"The leaf {leaf_name(path)} has shape {jnp.shape(leaf)}, but its first axis must be"
            f" the agent axis, of size {block}. Stack the parameters with"
            " lead_jax.replicate(params, agents)."
        )
    return not lacking


def leaf_name(path: Any) -> str:
    return jax.tree_util.keystr(path) or "(the only one)"


def as_rows(leaf: Any, block: int) -> jax.Array:
    return jnp.reshape(leaf, (block, math.prod(jnp.shape(leaf)) // block))


def working_dtype(leaf: Any) -> Any:
    return jnp.float64 if jnp.result_type(leaf) == jnp.float64 else jnp.float32
