"""The state of a whole network of agents, and how it is placed on devices."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.experimental.multihost_utils import broadcast_one_to_all
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from lead_jax import _checks, _memory, variance_reduction
from lead_jax._engine.method import add_counts
from lead_jax._engine.update import check_params
from lead_jax.agents import replicate
from lead_jax.compression import payload_bytes
from lead_jax.data._shares import Shares, leading_size
from lead_jax.optimizer import Optimizer, build, bytes_sent


class Data(NamedTuple):
    examples: Any  # (agents, the largest share, ...). Smaller shares repeat their examples.
    counts: Any


class Metric(Protocol):
    """Coordinates that all agents share, in which the optimizer works. It has no agent axis."""

    def enter(self, grads: Any, params: Any) -> tuple[Any, Any]: ...

    def leave(self, moved: Any, entered: Any, params: Any, rate: Any) -> Any: ...


@dataclasses.dataclass(frozen=True)
class Setup:
    """What stays fixed while a run is compiled."""

    loss_fn: Callable[..., Any]
    optimizer: Any
    batch_size: int | None
    agents: int
    examples: int
    equal_shares: bool
    svrg_probability: float | None
    mesh: Mesh | None = None
    reproducible: bool = False

    @property
    def axis_name(self) -> str | None:
        return None if self.mesh is None else self.mesh.axis_names[0]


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
    """

    params: Any
    opt_state: Any
    model_state: Any
    step: jax.Array
    failed_at: jax.Array
    _agent: jax.Array
    _svrg: Any
    _data: Any
    _setup: Setup = dataclasses.field(metadata={"static": True})
    _metric: Metric | None = None

    @property
    def bytes_sent(self) -> int:
        """The bytes that all agents have sent so far, over all links."""
        return bytes_sent(self.opt_state)


def init_state(
    loss_fn: Callable[..., Any],
    params: Any,
    data: Any,
    optimizer: optax.GradientTransformation,
    *,
    batch_size: int | None = None,
    model_state: Any = None,
    svrg: bool = False,
    mesh: Mesh | None = None,
    pmap: bool = False,
    reproducible: bool = False,
) -> State:
    """The starting state for `lead_step` and `run`.

    Args:
        loss_fn: `loss_fn(params, batch)` for one agent. With mini-batches or unequal shares it
            must be a mean over the batch's examples, plus any regularizer.
        params: One model, from which every agent starts.
        data: A pytree of arrays shaped (agents, examples, ...), or a `lead_jax.data.Shares`.
        optimizer: Any of this library's methods, perhaps inside optax's wrappers.
        batch_size: The examples that an agent draws for a step, with replacement. By default
            it uses its whole share.
        model_state: For dropout and BatchNorm. Unless this is None, the loss is called as
            `loss_fn(params, batch, model_state, key)` and returns `(loss, model_state)`.
            The key is None in evaluation.
        svrg: Reduce the mini-batches' variance, with a full gradient about once an epoch.
        mesh: A mesh of one axis. Each device gets a block of agents, under `shard_map`.
        pmap: Lay the state out with one agent a device, for
            `jax.pmap(lead_step, "agents", in_axes=(0, None))`.
        reproducible: Take the agents' gradients in turn, not under `vmap`, whose rounding depends
            on how many share a device. On a CPU, every placement then gives the same bits.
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

    inside = dataclasses.replace(setup, mesh=None)
    return dataclasses.replace(jax.tree.map(add_device_axis, state), _setup=inside)


def prepare(
    loss_fn: Callable[..., Any],
    params: Any,
    data: Any,
    optimizer: Any,
    batch_size: int | None,
    svrg: bool,
    mesh: Mesh | None,
) -> tuple[Setup, Shares]:
    check_params(params)
    shares = _as_shares(data)
    agents = len(shares.counts)
    if isinstance(optimizer, Optimizer) and optimizer._method.topology.agents != agents:
        raise ValueError(
            f"The topology has {optimizer._method.topology.agents} agents but the data has"
            f" {agents} shares. Give the data the shape (agents, examples, ...), or use"
            " lead_jax.data.split."
        )
    if batch_size is not None:
        batch_size = _checks.integer("batch_size", batch_size, 1)
    elif svrg:
        raise ValueError("SVRG reduces the noise of mini-batches. Give a batch size too.")
    if mesh is not None:
        if len(mesh.axis_names) != 1 or agents % mesh.size:
            raise ValueError(
                f"{agents} agents do not divide among the devices {dict(mesh.shape)}. Use one"
                " axis of devices, and a number of agents that is a multiple of its size."
            )
        mesh = Mesh(mesh.devices, mesh.axis_names)  # Automatic axes, whichever kind it had.
        if isinstance(optimizer, Optimizer):
            method = dataclasses.replace(optimizer._method, axis_name=mesh.axis_names[0])
            optimizer = build(method, optimizer._hyper, optimizer._seed)
    chance = min(1.0, batch_size / max(shares.counts)) if svrg and batch_size else None
    total, equal = int(sum(shares.counts)), len(set(shares.counts)) == 1
    return Setup(loss_fn, optimizer, batch_size, agents, total, equal, chance, mesh), shares


def init_block(setup: Setup, params: Any, model_state: Any, agent: jax.Array) -> State:
    """The state, without data, of the agents with these indices."""
    params, model_state = replicate((params, model_state), len(agent))
    svrg = None
    if setup.svrg_probability:
        svrg = variance_reduction.svrg(setup.svrg_probability).init(params)
    zeros = jnp.zeros_like(agent)
    opt_state = setup.optimizer.init(params)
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
    sharding = NamedSharding(setup.mesh, PartitionSpec(setup.axis_name))
    blocks = [
        jax.device_put(block(agents), device) for device, agents in hosted(setup.mesh, setup.agents)
    ]
    return jax.tree.map(
        lambda *parts: jax.make_array_from_single_device_arrays(
            (setup.agents, *parts[0].shape[1:]), sharding, list(parts)
        ),
        *blocks,
    )


def hosted(mesh: Mesh, agents: int) -> list[tuple[Any, range]]:
    """This process's devices, each with its agents."""
    block = agents // mesh.size
    return [
        (device, range(index * block, (index + 1) * block))
        for index, device in enumerate(mesh.devices)
        if device.process_index == jax.process_index()
    ]


def specs(setup: Setup, tree: Any) -> Any:
    """Arrays are sharded by agent. Scalars, which optax's wrappers keep, are replicated."""

    def spec(node: Any) -> Any:
        if not isinstance(node, State):
            return PartitionSpec(*[setup.axis_name][: node.ndim])
        sharded = jax.tree.map(spec, dataclasses.replace(node, _metric=None))
        whole = jax.tree.map(lambda _: PartitionSpec(), node._metric)
        return dataclasses.replace(sharded, _metric=whole)

    return jax.tree.map(spec, tree, is_leaf=lambda node: isinstance(node, State))


def own_rows(tree: Any) -> Any:
    """The agents that this process hosts, in NumPy."""
    return jax.tree.map(lambda x: np.concatenate([s.data for s in x.addressable_shards]), tree)


def everywhere(state: State, tree: Any) -> Any:
    """Process 0's arrays, on all of the state's devices."""
    if (mesh := state._setup.mesh) is None:
        return jax.tree.map(jnp.array, tree)
    if jax.process_count() > 1:
        tree = jax.tree.map(lambda x: broadcast_one_to_all(x) if x.size else x, tree)
    whole = NamedSharding(mesh, PartitionSpec())
    return jax.tree.map(lambda x: jax.make_array_from_process_local_data(whole, x.copy()), tree)


def by_agent(state: State, rows: Callable[[list[int]], Any]) -> Any:
    """A tree like the parameters, from the rows of the agents that this process hosts."""

    def placed(own: np.ndarray, like: jax.Array) -> jax.Array:
        own = own.astype(like.dtype)
        if state._setup.mesh is None:
            return jnp.array(own)
        return jax.make_array_from_process_local_data(like.sharding, own, like.shape)

    return jax.tree.map(placed, rows(own_rows(state._agent).tolist()), state.params)


def count_pooled(state: State, size: int) -> State:
    """Count a message each way between each agent and its parent in a spanning tree."""
    sent = _add_pooled(
        state.opt_state.sent, state._agent, np.array(divmod(2 * size, 2**16), np.uint32)
    )
    return dataclasses.replace(state, opt_state=state.opt_state._replace(sent=sent))


@jax.jit
def _add_pooled(sent: jax.Array, agent: jax.Array, count: jax.Array) -> jax.Array:
    return add_counts(sent, jnp.where(agent[:, None] > 0, count[None], 0))


def restarted(state: State, params: Any, duals: Any) -> State:
    """The optimizer starts again from these models and duals, and keeps its counters."""
    restart = _restart(dataclasses.replace(state, params=params, _data=None), duals)
    return dataclasses.replace(restart, _data=state._data)


@jax.jit
def _restart(state: State, duals: Any) -> State:
    setup = state._setup

    def block(state: State, duals: Any) -> State:
        assert state._metric is not None
        old, fresh = (
            state.opt_state,
            setup.optimizer.init(state._metric.enter(duals, state.params)[1]),
        )
        rows = jax.tree.map(lambda leaf: leaf.reshape(len(leaf), -1), duals)
        name = setup.optimizer._method.rule.dual
        rule = fresh.rule._replace(**{name: rows}) if name else fresh.rule
        fresh = fresh._replace(step=old.step, sent=add_counts(old.sent, fresh.sent), rule=rule)
        return dataclasses.replace(state, opt_state=fresh, failed_at=0 * state.failed_at)

    sharded = specs(setup, (state, duals))
    return on_mesh(setup, block, sharded, sharded[0])(state, duals)


def on_mesh(setup: Setup, function: Callable[..., Any], in_specs: Any, out_specs: Any) -> Any:
    if setup.mesh is None:
        return function
    return jax.shard_map(
        function, mesh=setup.mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False
    )


def _start(setup: Setup, shares: Shares, params: Any, model_state: Any) -> State:
    arguments = (params, model_state, np.arange(setup.agents, dtype=np.int32))
    in_specs = (PartitionSpec(), PartitionSpec(), PartitionSpec(setup.axis_name))
    init = functools.partial(init_block, setup)
    shapes = jax.eval_shape(on_mesh(setup, init, in_specs, PartitionSpec()), *arguments)
    _require_memory(setup, shares, shapes)
    state = jax.jit(on_mesh(setup, init, in_specs, specs(setup, shapes)))(*arguments)
    return dataclasses.replace(state, _data=place(setup, shares))


def _require_memory(setup: Setup, shares: Shares, block: State) -> None:
    local = [range(setup.agents)]
    if setup.mesh is not None:
        local = [agents for _, agents in hosted(setup.mesh, setup.agents)]
    first = local[0][0]
    example = payload_bytes(jax.tree.map(np.asarray, shares.load(first))) / shares.counts[first]
    data = example * (max(shares.counts) + (setup.batch_size or 0)) * len(block.step)
    needed = (payload_bytes(block) + payload_bytes(block.params) + data) * len(local)
    _memory.require(
        needed,
        _memory.device_bytes(len(local)),
        f"The state, gradients and data of {len(block.step) * len(local):,} agents",
        "Use fewer agents, a smaller model or batch, or more hosts.",
    )


def _as_shares(data: Any) -> Shares:
    if isinstance(data, Shares):
        return data
    agents, arrays = leading_size(data, "agents"), jax.tree.map(np.asarray, data)
    # Whole shares of scalars, such as one target for each agent, are shares of one example.
    arrays = jax.tree.map(lambda a: a[:, None] if a.ndim == 1 else a, arrays)

    def load(agent: int) -> Any:
        return jax.tree.map(lambda array: array[agent], arrays)

    return Shares([leading_size(load(0), "examples")] * agents, load)


def _stack_padded(arrays: Any, size: int) -> np.ndarray:
    arrays = [np.asarray(array) for array in arrays]
    return np.stack([a if len(a) == size else a[np.arange(size) % len(a)] for a in arrays])


def _pmap_mesh(data: Any, mesh: Mesh | None) -> Mesh:
    agents = len(_as_shares(data).counts)
    if mesh is not None or agents > jax.device_count():
        raise ValueError(
            f"pmap needs a device for each of the {agents} agents, and no mesh. There are"
            f" {jax.device_count()} devices. Pass a mesh alone to put several agents on a device."
        )
    return Mesh(np.array(jax.devices()[:agents]), ("agents",))
