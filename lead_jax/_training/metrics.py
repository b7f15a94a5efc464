"""Measure a state. On several devices this communicates, unlike a step's own measurements."""

import jax
import jax.numpy as jnp
import optax

from lead_jax._core.agents import mean_model
from lead_jax._core.counters import as_floats, join_digits
from lead_jax._core.method import opt_states, sent_digits
from lead_jax._training.state import Data, Measures, State
from lead_jax._training.step import Carry, Info, share_loss
from lead_jax.base import Prox, PyTree
from lead_jax.compression import payload_bytes
from lead_jax.prox import Penalized

Record = dict[str, jax.Array]

_GROWTH_LIMIT = 1e4
_SPREAD_LIMIT = 1e16  # A squared spread. Beyond it, rounding has erased the agents' mean.
_WATCHED = ("own_loss", "size")  # Only for `healthy`.


def evaluate(carry: Carry, data: Data, optimum: PyTree) -> Record:
    (state, last), setup = carry, carry[0]._setup

    def total(value: PyTree) -> PyTree:
        return value if setup.mesh is None else jax.lax.psum(value, setup.axis_name)

    def merge(leaf: jax.Array) -> jax.Array:
        if setup.mesh is None or not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        return jax.lax.pmean(leaf, setup.axis_name)

    def mean_square_from(point: PyTree, models: PyTree) -> jax.Array:
        gaps = jax.tree.map(lambda x, p: x - p[None], models, point)
        return total(_squared_norm(gaps)) / setup.agents

    params, model_state = jax.tree.map(merge, mean_model((state.params, state.model_state)))
    measures = setup.measures

    def smooth_part(params: PyTree) -> jax.Array:
        def loss(share: Data) -> jax.Array:
            return share_loss(setup, params, share, model_state)

        # With whole shares a step holds all agents' activations at once, so evaluation can too.
        if setup.batch_size is None:
            losses = jax.vmap(loss)(data)
        else:
            losses = jax.lax.map(jax.checkpoint(loss), data)
        return total(losses.astype(float).sum()) / setup.agents + decay_term(measures, params)

    record = {
        "consensus_error": mean_square_from(params, state.params),
        "compression_error": total(last.compression_error.sum()) / setup.agents,
        "bytes_sent": total(sent_digits(state.opt_state)),
        "own_loss": total(last.loss.sum()) / setup.agents,
        "size": _squared_norm(params),
    }
    if measures.gradient_norm:
        record["loss"], gradient = jax.value_and_grad(smooth_part)(params)
        record["gradient_norm"] = stationarity(params, gradient, setup.prox)
    else:
        record["loss"] = smooth_part(params)
    record["loss"] += penalty_term(setup.prox, params)
    if measures.busiest:
        counts = (as_floats(found.sent) for found in opt_states(state.opt_state))
        record["busiest_agent_bytes"] = jnp.max(sum(counts, start=0.0 * state.step))
    if optimum is not None:
        size = _squared_norm(optimum)
        models = jax.vmap(measures.canonical)(state.params) if measures.canonical else state.params
        squares = mean_square_from(optimum, models)
        record["distance"] = jnp.sqrt(squares / jnp.where(size > 0, size, 1))
    return record


def decay_term(measures: Measures, params: PyTree) -> PyTree:
    return measures.decay / 2 * _squared_norm(params) if measures.decay else 0.0


def penalty_term(prox: Prox | None, params: PyTree) -> PyTree:
    return prox.penalty(params) if isinstance(prox, Penalized) else 0.0


def stationarity(params: PyTree, gradient: PyTree, prox: Prox | None) -> jax.Array:
    """The gradient's norm. With a prox it is ‖x - prox(x - ∇f)‖, which is 0 at an optimum."""
    if prox:
        gradient = optax.tree.sub(params, prox(optax.tree.sub(params, gradient), jnp.ones(())))
    return jnp.sqrt(_squared_norm(gradient))


def no_info(step: jax.Array) -> Info:
    return Info((step * 0).astype(float), (step * 0).astype(float))


def healthy(record: PyTree, first_loss: PyTree) -> PyTree:
    """False for a NaN, and for a loss far above the first. It takes NumPy arrays too.

    The mean model can look well while the agents fly apart, so their own losses count as well.
    """
    limit = _GROWTH_LIMIT * (1 + abs(first_loss))
    together = record["consensus_error"] / _SPREAD_LIMIT < 1 + record["size"]
    return (abs(record["loss"]) < limit) & (abs(record["own_loss"]) < limit) & together


def curves_of(record: dict[str, PyTree]) -> dict[str, PyTree]:
    curves = {name: values for name, values in record.items() if name not in _WATCHED}
    return curves | {"bytes_sent": join_digits(curves["bytes_sent"])}


def evaluation_bytes(state: State) -> int:
    """The all-reduce that forms the mean model, over all devices."""
    setup = state._setup
    model = payload_bytes((state.params, state.model_state)) // setup.agents
    return 0 if setup.mesh is None else 2 * (setup.devices - 1) * model


def _squared_norm(tree: PyTree) -> jax.Array:
    return jnp.asarray(sum(jnp.square(x.astype(float)).sum() for x in jax.tree.leaves(tree)))
