"""The state of a whole network of agents, and how it is placed on devices."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from lead_jax._core import hazards, placement, variance_reduction
from lead_jax._core.agents import replicate
from lead_jax._core.inner import WithInner
from lead_jax._core.optimizer import Optimizer, bytes_sent
from lead_jax._core.trees import check_params
from lead_jax._privacy.mechanism import Private
from lead_jax._utils import checks, memory
from lead_jax.base import Prox, PyTree
from lead_jax.compression import payload_bytes
from lead_jax.data._shares import Shares, leading_size


class Data(NamedTuple):
    examples: PyTree  # (agents, the largest share, ...). Smaller shares repeat their examples.
    counts: PyTree


class Metric(Protocol):
    """Coordinates that all agents share, in which the optimizer works. It has no agent axis."""

    def enter(self, grads: PyTree, params: PyTree) -> tuple[PyTree, PyTree]: ...

    def leave(self, moved: PyTree, entered: PyTree, params: PyTree, rate: PyTree) -> PyTree: ...


@dataclasses.dataclass(frozen=True)
class Measures:
    """What an evaluation records, beyond the usual curves.

    Attributes:
        prox: That of the objective's penalty. By default the optimizer's.
        decay: The factor of an L2 term that the loss function lacks.
        canonical: From models that are equivalent to the one from which the distance is taken.
        busiest: Record the bytes of the agent that has sent the most.
    """

    prox: Prox | None = None
    decay: float = 0.0
    canonical: Callable[[PyTree], PyTree] | None = None
    gradient_norm: bool = False
    busiest: bool = False


@dataclasses.dataclass(frozen=True)
class Setup:
    """What stays fixed while a run is compiled."""

    loss_fn: Callable[..., PyTree] | Private
    optimizer: PyTree
    batch_size: int | None
    agents: int
    examples: int
    equal_shares: bool
    svrg_probability: float | None
    mesh: Mesh | None = None
    reproducible: bool = False
    pmap: bool = False
    evaluated: int | None = None  # Evaluation takes this many examples of each agent, or all.
    measures: Measures = Measures()

    @property
    def prox(self) -> Prox | None:
        is_ours = isinstance(self.optimizer, Optimizer)
        return self.measures.prox or (self.optimizer._settings.method.prox if is_ours else None)

    @property
    def axis_name(self) -> str | None:
        if self.mesh is None:
            return "agents" if self.pmap else None
        return agents_axis(self.mesh)

    @property
    def devices(self) -> int:
        """Along the agents' axis."""
        return 1 if self.mesh is None else self.mesh.shape[self.axis_name]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """Everything that a step needs. Every array has the agents on its first axis.

    Attributes:
        params: Each agent's model.
        opt_state: The optimizer's state.
        model_state: Each agent's untrained state, such as BatchNorm's statistics.
        step: The steps taken.
        failed_at: The first step, from 1, in which an agent's loss or gradient was not finite,
            or 0 if there was none.

    Examples:
        >>> targets = jnp.arange(4.0)[:, None]  # Agent i minimises (x - i)² / 2.
        >>> tx = lead_jax.lead(0.5, lead_jax.topology.ring(4))
        >>> state = lead_jax.init_state(lambda x, t: jnp.mean((x - t) ** 2) / 2, 0.0, targets, tx)
        >>> state.params.shape, state.bytes_sent
        ((4,), 32)
    """

    params: PyTree
    opt_state: PyTree
    model_state: PyTree
    step: jax.Array
    failed_at: jax.Array
    _agent: jax.Array
    _svrg: PyTree
    _data: PyTree
    _setup: Setup = dataclasses.field(metadata={"static": True})
    _metric: Metric | None = None

    @property
    def bytes_sent(self) -> int:
        """The bytes that all agents have sent so far, over all links."""
        return bytes_sent(self.opt_state)


def init_state(
    loss_fn: Callable[..., PyTree] | Private,
    params: PyTree,
    data: PyTree,
    optimizer: optax.GradientTransformation,
    *,
    batch_size: int | None = None,
    model_state: PyTree = None,
    svrg: bool = False,
    mesh: Mesh | None = None,
    pmap: bool = False,
    reproducible: bool = False,
) -> State:
    """The starting state for `lead_step` and `run`.

    Args:
        loss_fn: `loss_fn(params, batch)` for one agent. With mini-batches or unequal shares it
            must be a mean over the batch's examples, plus any regularizer. Or else it is
            the result of `private`.
        params: One model, from which every agent starts.
        data: A pytree of arrays shaped (agents, examples, ...), or a `lead_jax.data.Shares`.
        optimizer: One of this library's methods, perhaps inside optax's wrappers.
        batch_size: The examples that an agent draws for a step, with replacement. By default
            it uses its whole share.
        model_state: For dropout and BatchNorm. Unless this is None, the loss is called as
            `loss_fn(params, batch, model_state, key)` and returns `(loss, model_state)`.
            The key is None in evaluation.
        svrg: Reduce the mini-batches' variance, with a full gradient about once an epoch.
        mesh: The agents lie in blocks along its axis `agents`, or else its first. Any other axes
            shard each agent's model, as `params` are sharded.
        pmap: Lay the state out with one agent a device, for
            `jax.pmap(lead_step, "agents", in_axes=(0, None))`.
        reproducible: Take the agents' gradients in turn, not under `vmap`, whose rounding depends
            on how many share a device.

    Returns:
        The state of all agents, at step 0.

    Examples:
        >>> targets = jnp.arange(4.0)[:, None]  # Agent i minimises (x - i)² / 2.
        >>> tx = lead_jax.lead(0.5, lead_jax.topology.ring(4))
        >>> state = lead_jax.init_state(lambda x, t: jnp.mean((x - t) ** 2) / 2, 0.0, targets, tx)
        >>> state.params.tolist()
        [0.0, 0.0, 0.0, 0.0]
    """
    if pmap:
        mesh = _pmap_mesh(data, mesh)
    setup, shares = prepare(loss_fn, params, data, optimizer, batch_size, svrg, mesh)
    setup = dataclasses.replace(setup, reproducible=reproducible)
    state = _start(setup, shares, params, model_state)
    if not pmap:
        return state

    def add_device_axis(leaf: jax.Array) -> jax.Array:
        if leaf.ndim == 0:
            return replicate(jnp.asarray(np.asarray(leaf)), setup.agents)
        return leaf.reshape(setup.agents, len(leaf) // setup.agents, *leaf.shape[1:])

    inside = dataclasses.replace(setup, mesh=None, pmap=True)
    return dataclasses.replace(jax.tree.map(add_device_axis, state), _setup=inside)


def prepare(
    loss_fn: Callable[..., PyTree] | Private,
    params: PyTree,
    data: PyTree,
    optimizer: PyTree,
    batch_size: int | None,
    svrg: bool,
    mesh: Mesh | None,
) -> tuple[Setup, Shares]:
    check_params(params)
    if not jax.tree.leaves(params):
        raise ValueError("The parameters hold no arrays. Pass one model.")
    shares = _as_shares(data)
    agents = len(shares.counts)
    ours = isinstance(optimizer, Optimizer | WithInner)
    if ours and optimizer._settings.method.topology.agents != agents:
        raise ValueError(
            f"The topology has {optimizer._settings.method.topology.agents} agents but the data has"
            f" {agents} shares. Give the data the shape (agents, examples, ...), or use"
            " lead_jax.data.split."
        )
    if isinstance(loss_fn, Private):
        if batch_size is not None or svrg:
            raise ValueError("Private steps draw their own batches. Leave out batch_size and svrg.")
        batch_size = math.ceil(loss_fn.batch_size)  # For estimates of memory and of work.
        private, given = loss_fn, shares
        shares = Shares(given.counts, lambda agent: private.prepared(given.load(agent)))
    elif batch_size is not None:
        batch_size = checks.integer("batch_size", batch_size, 1)
    elif svrg:
        raise ValueError("SVRG reduces the noise of mini-batches. Give a batch size too.")
    if mesh is not None:
        mesh = Mesh(mesh.devices, mesh.axis_names)  # Automatic axes, whichever kind it had.
        hosted(mesh, agents)
    chance = min(1.0, batch_size / max(shares.counts)) if svrg and batch_size else None
    total, equal = int(sum(shares.counts)), len(set(shares.counts)) == 1
    return Setup(loss_fn, optimizer, batch_size, agents, total, equal, chance, mesh), shares


def init_block(setup: Setup, params: PyTree, model_state: PyTree, agent: jax.Array) -> State:
    """The state, without data, of the agents with these indices."""
    if isinstance(setup.loss_fn, Private):
        units = setup.loss_fn.examples * setup.agents if setup.loss_fn.unit else setup.examples
        setup.loss_fn.require_fit(params, model_state, units)
    params, model_state = replicate((params, model_state), len(agent))
    svrg = None
    if setup.svrg_probability:
        svrg = variance_reduction.svrg(setup.svrg_probability).init(params)
    zeros = jnp.zeros_like(agent)
    with placement.on_axis(setup.axis_name):
        opt_state = hazards.checked_init(setup.optimizer, params)
    return State(params, opt_state, model_state, zeros, zeros, agent, svrg, None, setup)


def place(setup: Setup, shares: Shares) -> Data:
    """Load the shares of this process's agents onto their devices."""
    largest = max(shares.counts)

    def block(agents: range) -> Data:
        loaded = [shares.load(agent) for agent in agents]
        counts = np.array([shares.counts[agent] for agent in agents], np.int32)
        for agent, share, count in zip(agents, loaded, counts, strict=True):
            if (found := leading_size(share, "examples")) != count:
                raise ValueError(f"Agent {agent} has {found} examples, but its count is {count}.")
        return Data(jax.tree.map(lambda *arrays: _stack_padded(arrays, largest), *loaded), counts)

    if setup.mesh is None:
        return jax.device_put(block(range(setup.agents)))
    blocks = {agents.start: block(agents) for agents in hosted(setup.mesh, setup.agents)}

    def placed(*parts: np.ndarray) -> jax.Array:
        own, shape = dict(zip(blocks, parts, strict=True)), (setup.agents, *parts[0].shape[1:])
        return jax.make_array_from_callback(shape, sharding, lambda at: own[_first(at)])

    sharding = NamedSharding(setup.mesh, PartitionSpec(setup.axis_name))
    return jax.tree.map(placed, *blocks.values())


def batch_on_devices(state: State, batch: PyTree) -> PyTree:
    setup = state._setup
    rows = sum(map(len, hosted(setup.mesh, setup.agents))) if setup.mesh else setup.agents
    if (found := leading_size(batch, "agents")) != rows:
        raise ValueError(f"A batch needs a row for each of {rows} agents, and has {found}.")
    if setup.mesh is None:
        return jax.device_put(batch)
    sharding = NamedSharding(setup.mesh, PartitionSpec(setup.axis_name))
    return jax.make_array_from_process_local_data(sharding, jax.tree.map(np.asarray, batch))


def hosted(mesh: Mesh, agents: int) -> list[range]:
    """The blocks of agents on this process's devices."""
    if agents % (devices := mesh.shape[agents_axis(mesh)]):
        raise ValueError(
            f"{agents} agents do not divide among the {devices} devices of the axis"
            f" {agents_axis(mesh)!r}. Use a number of agents that is a multiple of its size."
        )
    sharding = NamedSharding(mesh, PartitionSpec(agents_axis(mesh)))
    blocks = sharding.addressable_devices_indices_map((agents,)).values()
    return sorted({range(agents)[at[0]] for at in blocks if at}, key=lambda block: block.start)


def agents_axis(mesh: Mesh) -> str:
    return "agents" if "agents" in mesh.axis_names else mesh.axis_names[0]


def specs(setup: Setup, tree: PyTree) -> PyTree:
    """Arrays are sharded by agent. Scalars, which optax's wrappers keep, are replicated."""

    def spec(node: PyTree) -> PyTree:
        if not isinstance(node, State):
            return PartitionSpec(*[setup.axis_name][: node.ndim])
        sharded = jax.tree.map(spec, dataclasses.replace(node, _metric=None))
        whole = jax.tree.map(lambda _: PartitionSpec(), node._metric)
        return dataclasses.replace(sharded, _metric=whole)

    return jax.tree.map(spec, tree, is_leaf=lambda node: isinstance(node, State))


def on_mesh(
    setup: Setup, function: Callable[..., PyTree], in_specs: PyTree, out_specs: PyTree
) -> PyTree:
    if setup.mesh is None:
        return function
    placed = {"mesh": setup.mesh, "in_specs": in_specs, "out_specs": out_specs}
    return jax.shard_map(function, axis_names={setup.axis_name}, check_vma=False, **placed)


def _start(setup: Setup, shares: Shares, params: PyTree, model_state: PyTree) -> State:
    if setup.mesh is not None:
        params, model_state = jax.tree.map(
            functools.partial(_onto, setup.mesh), (params, model_state)
        )
    arguments = (params, model_state, np.arange(setup.agents, dtype=np.int32))
    in_specs = (PartitionSpec(), PartitionSpec(), PartitionSpec(setup.axis_name))
    init = functools.partial(init_block, setup)
    shapes = jax.eval_shape(on_mesh(setup, init, in_specs, PartitionSpec()), *arguments)
    _require_memory(setup, shares, shapes)
    state = jax.jit(on_mesh(setup, init, in_specs, specs(setup, shapes)))(*arguments)
    return dataclasses.replace(state, _data=place(setup, shares))


def _onto(mesh: Mesh, leaf: jax.Array) -> jax.Array:
    """The same sharding, with the axes made automatic."""
    if isinstance(sharding := getattr(leaf, "sharding", None), NamedSharding):
        return jax.device_put(leaf, NamedSharding(mesh, sharding.spec))
    return leaf


def _require_memory(setup: Setup, shares: Shares, block: State) -> None:
    local = [range(setup.agents)]
    if setup.mesh is not None:
        local = hosted(setup.mesh, setup.agents)
    first = local[0][0]
    example = payload_bytes(jax.tree.map(np.asarray, shares.load(first))) / shares.counts[first]
    data = example * (max(shares.counts) + (setup.batch_size or 0)) * len(block.step)
    needed = (payload_bytes(block) + payload_bytes(block.params) + data) * len(local)
    memory.require(
        needed,
        memory.device_bytes(len(setup.mesh.local_devices) if setup.mesh else 1),
        f"The state, gradients and data of {len(block.step) * len(local):,} agents",
        "Use fewer agents, a smaller model or batch, or more hosts.",
    )


def _as_shares(data: PyTree) -> Shares:
    if isinstance(data, Shares):
        return data
    if isinstance(data, Iterator):
        raise TypeError("Give init_state one batch to evaluate on, and run(batches=) the iterator.")
    agents, arrays = leading_size(data, "agents"), jax.tree.map(np.asarray, data)
    # Whole shares of scalars, such as one target for each agent, are shares of one example.
    arrays = jax.tree.map(lambda a: a[:, None] if a.ndim == 1 else a, arrays)

    def load(agent: int) -> PyTree:
        return jax.tree.map(lambda array: array[agent], arrays)

    return Shares([leading_size(load(0), "examples")] * agents, load)


def _first(index: tuple[slice, ...] | None) -> int:
    return (index[0].start or 0) if index else 0


def _stack_padded(arrays: PyTree, size: int) -> np.ndarray:
    arrays = [np.asarray(array) for array in arrays]
    return np.stack([a if len(a) == size else a[np.arange(size) % len(a)] for a in arrays])


def _pmap_mesh(data: PyTree, mesh: Mesh | None) -> Mesh:
    agents = len(_as_shares(data).counts)
    if mesh is not None or agents > jax.device_count():
        raise ValueError(
            f"pmap needs a device for each of the {agents} agents, and no mesh. There are"
            f" {jax.device_count()} devices. Pass a mesh alone to put several agents on a device."
        )
    return Mesh(np.array(jax.devices()[:agents]), ("agents",))
