"""One iteration of a method over a whole pytree."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax

from lead_jax import _hashing
from lead_jax._engine import links
from lead_jax._engine.method import (
    Hyper,
    Method,
    OptState,
    add_bytes,
    as_rows,
    devices_on,
    has_agent_axis,
    leaf_name,
    working_dtype,
)
from lead_jax._engine.mixer import Message, Mixer
from lead_jax._engine.network import Network, Task
from lead_jax._engine.staging import materialize

_DITHER, _FAULTS = 0, 1


@functools.partial(jax.jit, static_argnames=("method", "to_replicate"))
def init(method: Method, seed: Any, params: Any, to_replicate: bool = False) -> OptState:
    """With `to_replicate`, one agent's state, which is right for all if each gets a copy."""
    agents = method.topology.agents
    devices = agents if to_replicate else devices_on(method.axis_name, agents)
    block = agents // devices
    stacked = _stack(params, has_agent_axis(params, block, method.axis_name))
    leaves, tree = jax.tree.flatten(stacked)
    rows = [as_rows(leaf, block).astype(working_dtype(leaf)) for leaf in leaves]

    words = _hashing.from_seed(seed, 0)
    sent = jnp.zeros_like(rows[0], jnp.uint32, (block, 2))  # Typed as varying, like the rows.
    if to_replicate:
        network = Network(method, devices, words, None, any_device=True)
        states = [method.rule.init(x, network.mixer(_copy_own_row)) for x in rows]
    else:
        network = Network(method, devices, words, None)
        states, size = network.start(method.rule.init, rows)
    return OptState(
        step=sent[:, 0].astype(jnp.int32),
        key=sent + words[None],
        sent=sent if to_replicate else network.count(sent, size),
        before=() if method.before is None else jax.vmap(method.before.init)(_widen(stacked)),
        residual={
            str(i): jnp.zeros_like(x) for i, x in enumerate(rows) if x.dtype != leaves[i].dtype
        },
        rule=jax.tree.map(lambda *fields: jax.tree.unflatten(tree, fields), *states),
    )


@functools.partial(jax.jit, static_argnames=("method", "apply"))
def update(
    method: Method, hyper: Hyper, grads: Any, state: OptState, params: Any, apply: bool
) -> tuple[Any, OptState, jax.Array | None]:
    """Returns the updates and the next state. With `apply` it returns the next parameters
    instead, which saves an array of their size, and each agent's squared compression error."""
    agents = method.topology.agents
    devices = devices_on(method.axis_name, agents)
    block = agents // devices
    has_axis = has_agent_axis(params, block, method.axis_name)
    stacked, grads = _stack((params, grads), has_axis)
    if method.before is not None:
        grads, before = jax.vmap(method.before.update)(_widen(grads), state.before, _widen(stacked))
        state = state._replace(before=before)

    in_place = apply or method.prox is not None
    advance = functools.partial(_advance, method, devices, hyper, stacked, grads, in_place)
    if method.local_steps == 1:
        result, state, error = advance(state, talk=True)
    else:
        result, state, error = jax.lax.cond(
            (state.step[0] + 1) % method.local_steps == 0,
            functools.partial(advance, talk=True),
            functools.partial(advance, talk=False),
            state,
        )
    if method.prox is not None:
        moved = jax.vmap(method.prox, (0, None))(result, hyper["learning_rate"])
        result = optax.tree.cast_like(moved, result)
        if not apply:
            result = optax.tree.sub(_widen(result), _widen(stacked))
    if not has_axis:
        result = jax.tree.map(lambda leaf: leaf[0], result)
    return result, state._replace(step=state.step + 1), error if apply else None


def _advance(
    method: Method,
    devices: int,
    hyper: Hyper,
    params: Any,
    grads: Any,
    apply: bool,
    state: OptState,
    talk: bool,
) -> tuple[Any, OptState, jax.Array]:
    leaves, tree = jax.tree.flatten(params)
    block = method.topology.agents // devices
    xs = [as_rows(leaf, block) for leaf in leaves]
    gs = [as_rows(g, block) for g in jax.tree.leaves(grads)]
    gs = [g.astype(working_dtype(x)) for g, x in zip(gs, xs, strict=True)]

    alive = None
    if method.unreliable:
        words = _hashing.derive(state.key[0], _FAULTS, state.step[0])
        alive = links.fault_schedule(words, hyper["absent"], hyper["link_failure"])
    words = _hashing.derive(state.key[0], _DITHER, state.step[0])
    network = Network(method, devices, words, alive)
    leaf_states = _split_state(method, network, state, xs)
    sent = state.sent
    if method.rule._all_reduce:
        gs, sent = _all_reduce(method, gs, sent)

    # A leaf's result overwrites its gradient, or with `apply` its parameters.
    run = functools.partial(_step_leaf, method, {**hyper, "step": state.step[0]}, apply)
    tasks = [
        Task(run, (x if apply else g, state.residual.get(str(i)), leaf_state), g if apply else x)
        for i, (x, g, leaf_state) in enumerate(zip(xs, gs, leaf_states, strict=True))
    ]
    done, size, errors = network.run(tasks, talk)
    results, residuals, leaf_states = zip(*done, strict=True)
    state = state._replace(
        sent=network.count(sent, size),
        residual={name: residuals[int(name)] for name in state.residual},
        rule=jax.tree.map(lambda *fields: jax.tree.unflatten(tree, fields), *leaf_states),
    )
    error = jnp.zeros_like(state.step, working_dtype(xs[0]))
    error = sum((part.astype(error.dtype) for part in errors), start=error)
    shaped = (result.reshape(leaf.shape) for result, leaf in zip(results, leaves, strict=True))
    return jax.tree.unflatten(tree, shaped), state, error


def _step_leaf(
    method: Method, hyper: Hyper, apply: bool, written: Any, read: jax.Array, mixer: Mixer
) -> Any:
    first, residual, state = written
    stored, g = (first, read) if apply else (read, first)
    hyper = {name: jnp.asarray(value).astype(g.dtype) for name, value in hyper.items()}
    x = stored.astype(g.dtype)
    new, state = method.rule.step(x if residual is None else x + residual, g, state, hyper, mixer)
    if residual is not None:
        half = jnp.finfo(stored.dtype)
        # XLA may drop a cast there and back, but not this.
        rounded = jax.lax.reduce_precision(new, half.nexp, half.nmant)
        new, residual = rounded, new - rounded
    return new.astype(stored.dtype) if apply else new - x, residual, state


def _split_state(method: Method, network: Network, state: OptState, xs: list) -> tuple[Any, ...]:
    """The rule's state for each leaf, checked against the leaves."""
    probe = xs[0].astype(working_dtype(xs[0]))
    expected, structure = jax.tree.flatten(network.survey(lambda m: method.rule.init(probe, m))[1])
    arrays = jax.tree.leaves(state.rule)
    shapes = [(len(field), x.shape[1]) for field in expected for x in xs]
    if [array.shape for array in arrays] != shapes or state.step.shape != (len(probe),):
        raise ValueError(
            "The optimizer's state does not fit these parameters. Make it with this optimizer's"
            " init, from parameters of the same shapes, under the same pmap or shard_map."
        )
    return tuple(jax.tree.unflatten(structure, arrays[i :: len(xs)]) for i in range(len(xs)))


def _all_reduce(method: Method, gs: list, sent: jax.Array) -> tuple[list, jax.Array]:
    agents = method.topology.agents
    if method.axis_name is None:
        means = [links.all_reduce_mean(g, agents, None) for g in gs]
    else:
        joined = links.all_reduce_mean(jnp.concatenate(gs, axis=1), agents, method.axis_name)
        means = list(jax.lax.split(joined, [g.shape[1] for g in gs]))
    # Each agent sends its n - 1 foreign shards out for summing, and its own sum to n - 1 others.
    size = 2 * (agents - 1) * sum(g.shape[1] * g.dtype.itemsize for g in gs) // agents
    pairs = list(zip(means, gs, strict=True))
    # Held apart from the step, the mean rounds alike on any placement.
    gs = materialize(lambda: [jnp.zeros_like(g) + m[None].astype(g.dtype) for m, g in pairs])
    return gs, add_bytes(sent, jnp.ones(len(sent), jnp.uint32), size)


def check_params(params: Any) -> None:
    if not jax.tree.leaves(params):
        raise ValueError("The parameters hold no arrays. Pass them to both init and update.")
    for path, leaf in jax.tree.leaves_with_path(params):
        if not jnp.issubdtype(dtype := jnp.result_type(leaf), jnp.floating):
            raise TypeError(
                f"The leaf {leaf_name(path)} has dtype {dtype}, and only real floats can be"
                " trained. Cast it, keep it out of the parameters, or freeze it with"
                " optax.partition."
            )


def check_grads(grads: Any, params: Any) -> None:
    if len({jax.tree.structure(tree) for tree in (grads, params)}) > 1:
        names = [{leaf_name(p) for p, _ in jax.tree.leaves_with_path(t)} for t in (grads, params)]
        where = ", ".join(sorted(names[0] ^ names[1])[:4]) or "the types of their containers"
        raise ValueError(
            f"The gradients' tree differs from the parameters' at {where}."
            " Differentiate with respect to the same tree that you pass as params."
        )
    for (path, x), g in zip(jax.tree.leaves_with_path(params), jax.tree.leaves(grads), strict=True):
        if jnp.shape(x) != jnp.shape(g):
            raise ValueError(
                f"The gradient of the leaf {leaf_name(path)} has shape {jnp.shape(g)}, not"
                f" {jnp.shape(x)}. Each agent needs its own gradient, on the agent axis: see"
                " lead_jax.value_and_grad."
            )


def _copy_own_row(message: Message) -> Any:
    held = message.links.plan.held.shape[1]
    return message.decode(jax.tree.map(lambda rows: rows[:1].repeat(held, 0), message.encode()))


def _stack(tree: Any, has_axis: bool) -> Any:
    return tree if has_axis else jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], tree)


def _widen(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.astype(working_dtype(leaf)), tree)
