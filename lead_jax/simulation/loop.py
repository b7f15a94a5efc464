"""Run many steps in compiled segments, and record curves."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.experimental import multihost_utils
from jax.sharding import PartitionSpec

from lead_jax import _checks, _hashing
from lead_jax.agents import convolves_on_cpu
from lead_jax.simulation import metrics
from lead_jax.simulation.state import Data, State, on_mesh, specs
from lead_jax.simulation.step import Info, block_step, placed_step, without_data

ADVICE = "Try a smaller learning rate, then a smaller gamma or more bits, and check the data."
_RECORDS_IN_A_SEGMENT = 64
_SECONDS_IN_A_SEGMENT = 0.5


@dataclasses.dataclass(frozen=True)
class History:
    """A run's curves. `history["loss"]` is an array with one entry for each evaluation.

    Attributes:
        curves: `step`; `loss`, the whole objective at the mean model; `consensus_error`, the
            mean of ‖x_i - x̄‖²; `compression_error`, the mean squared error of the last step's
            messages; `bytes_sent`, so far and over all links; and, given an optimum,
            `distance`, which is ‖X - X*‖/‖X*‖.
        status: "ok", "diverged", or "stopped" if the callback ended the run.
        message: For a run that diverged, what happened and what to try.
        evaluation_bytes: The traffic between devices for evaluation, which `bytes_sent` omits.
    """

    curves: dict[str, np.ndarray]
    status: str = "ok"
    message: str = ""
    evaluation_bytes: int = 0

    def __getitem__(self, name: str) -> np.ndarray:
        return self.curves[_checks.choice("curve", name, self.curves)]


def run(
    state: State,
    key: jax.Array,
    steps: int,
    *,
    every: int | None = None,
    optimum: Any = None,
    callback: Callable[[State, History], bool | None] | None = None,
    pause_every: int | None = None,
    donate: bool = False,
    history: History | None = None,
) -> tuple[State, History]:
    """Take `steps` more steps, as `lead_step(state, key)` would. A run that diverges stops early.

    Args:
        state: From `init_state`, an earlier run or a checkpoint.
        key: Fixes the batches and dropout.
        steps: How many steps to take.
        every: Evaluate at multiples of this, and at both ends. By default about 100 times.
        optimum: One model, from which to measure `distance`.
        callback: Called about twice a second while all is well, with a state that is valid only
            during the call. It can return True to stop, and must then do so in all processes.
        pause_every: Also call the callback at each multiple of this step.
        donate: Reuse the memory of `state`, which can then no longer be read.
        history: The curves so far, to continue. Divergence is then judged from their first loss.
    """
    every = _checks.integer("every", max(1, steps // 100) if every is None else every, 1)
    if pause_every is not None:
        _checks.integer("pause_every", pause_every, 1)
    now = current_step(state)
    last = now + _checks.integer("steps", steps, 0, 2**30 - now)
    every = min(every, max(last, 1))
    data, words, state = state._data, np.asarray(_hashing.words_of(key)), without_data(state)
    if not donate:
        state = jax.tree.map(jnp.copy, state)

    errors = _no_errors(state.step)
    first = jax.device_get(_evaluate(state, data, errors, optimum))
    history = History(history.curves if history else {})
    if not history.curves or (steps == 0 and history["step"][-1] != now):
        history = _extend(history, state, {**first, "step": now})
    first_loss = history["loss"][0].astype(first["loss"].dtype)
    history = _judge(history, state, data, errors, optimum, first) if steps == 0 else history
    advance = _host_segment if _must_loop_on_host(state, data) else _scan_segment
    stride = 1 if callback else last
    while now < last and history.status == "ok":
        stop = min(last, now + stride, (now // every + _RECORDS_IN_A_SEGMENT) * every)
        stop = min(stop, (now // pause_every + 1) * pause_every) if pause_every else stop
        began = time.monotonic()
        bounds = np.array([now, stop, every, last], np.int32)
        carry, records = advance((state, errors), data, words, bounds, optimum, first_loss)
        (state, errors), records = carry, jax.device_get(records)
        history = _extend(history, state, records)
        if callback:
            pace = max(time.monotonic() - began, 1e-6) / (stop - now)
            stride = _agreed(int(np.clip(_SECONDS_IN_A_SEGMENT / pace, 1, 8 * (stop - now))), state)
        now = stop
        history = _judge(history, state, data, errors, optimum, records)
        whole = dataclasses.replace(state, _data=data)
        if history.status == "ok" and callback and callback(whole, history) and now < last:
            history = dataclasses.replace(history, status="stopped")
    return dataclasses.replace(state, _data=data), history


def current_step(state: State) -> int:
    return int(np.asarray(state.step.addressable_data(0)).flat[0])


def to_host(tree: Any) -> Any:
    """Whole arrays in NumPy, gathered from other processes if need be."""

    def fetch(leaf: Any) -> np.ndarray:
        if getattr(leaf, "is_fully_addressable", True):
            return np.asarray(leaf)
        return multihost_utils.process_allgather(leaf, tiled=True)

    return jax.tree.map(fetch, tree)


_no_errors = jax.jit(metrics.no_info)


@jax.jit
def _evaluate(state: State, data: Data, errors: Info, optimum: Any) -> metrics.Record:
    setup = state._setup
    agents = PartitionSpec(setup.axis_name)
    in_specs = (specs(setup, state), agents, agents, PartitionSpec())
    return on_mesh(setup, metrics.evaluate, in_specs, PartitionSpec())(state, data, errors, optimum)


@functools.partial(jax.jit, donate_argnums=0)
def _scan_segment(carry: tuple[State, Info], data: Data, *shared: Any) -> Any:
    setup = carry[0]._setup
    carry_specs, whole = specs(setup, carry), PartitionSpec()
    in_specs = (carry_specs, PartitionSpec(setup.axis_name), *[whole] * len(shared))
    return on_mesh(setup, _scan_block, in_specs, (carry_specs, whole))(carry, data, *shared)


def _scan_block(
    carry: Any, data: Data, words: jax.Array, bounds: jax.Array, optimum: Any, first_loss: Any
) -> Any:
    start, stop, every, last = bounds

    def step(_: Any, carry: Any) -> Any:
        state, info = block_step(carry[0], data, words)
        return state, optax.tree.cast(info, float)

    def until_next_record(loop: Any, _: None) -> Any:
        carry, now, well = loop
        then = jnp.where(well, jnp.minimum((now // every + 1) * every, stop), now)
        carry = jax.lax.fori_loop(now, then, step, carry)
        due = (then > now) & ((then % every == 0) | (then == last))
        evaluate = functools.partial(metrics.evaluate, carry[0], data, carry[1], optimum)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate))
        record = jax.lax.cond(due, evaluate, lambda: blank)
        well &= metrics.healthy(record, first_loss)
        return (carry, then, well), {**record, "step": jnp.where(due, then, -1)}

    loop = (carry, start, jnp.array(True))
    loop, records = jax.lax.scan(until_next_record, loop, length=_RECORDS_IN_A_SEGMENT)
    return loop[0], records


_donating_step = jax.jit(placed_step, donate_argnums=0)


def _host_segment(
    carry: Any, data: Data, words: Any, bounds: np.ndarray, optimum: Any, first_loss: Any
) -> Any:
    (state, errors), (start, stop, every, last) = carry, bounds.tolist()
    records = []
    for step in range(start + 1, stop + 1):
        state, errors = _donating_step(state, data, words)
        if step % every == 0 or step == last:
            records.append({**_evaluate(state, data, errors, optimum), "step": step})
            if not metrics.healthy(records[-1], first_loss):
                break
    return (state, errors), jax.tree.map(lambda *values: np.stack(values), *records or [{}])


def _must_loop_on_host(state: State, data: Data) -> bool:
    """On a CPU, XLA gives a convolution's gradient a fast kernel only outside loops."""
    return convolves_on_cpu(_evaluate, state, data, _no_errors(state.step), None)


def _agreed(stride: int, state: State) -> int:
    if state.step.is_fully_addressable:
        return stride
    return int(multihost_utils.broadcast_one_to_all(np.int32(stride)))


def _extend(history: History, state: State, records: dict[str, Any]) -> History:
    if not records:
        return history
    records = metrics.curves_of(records)
    taken = np.atleast_1d(records["step"]) >= 0
    curves = {
        name: np.append(history.curves.get(name, []), np.atleast_1d(values)[taken]).astype(
            np.int64 if name in ("step", "bytes_sent") else np.float64
        )
        for name, values in records.items()
    }
    traffic = len(curves["step"]) * metrics.evaluation_bytes(state)
    return dataclasses.replace(history, curves=curves, evaluation_bytes=traffic)


def _judge(
    history: History, state: State, data: Data, errors: Any, optimum: Any, records: Any
) -> History:
    failed_at, now = to_host(state.failed_at), current_step(state)
    if failed_at.any():
        agent = int(np.where(failed_at > 0, failed_at, np.iinfo(np.int32).max).argmin())
        cause = f"Agent {agent}'s loss or gradient was not finite in step {failed_at[agent]}."
        if history["step"][-1] != now:
            record = jax.device_get(_evaluate(state, data, errors, optimum))
            history = _extend(history, state, {**record, "step": now})
    elif records and not np.all(metrics.healthy(records, history["loss"][0])):
        cause = (
            f"By step {now} the loss went from {history['loss'][0]:.3g} to"
            f" {history['loss'][-1]:.3g}, and the consensus error to"
            f" {history['consensus_error'][-1]:.3g}."
        )
    else:
        return history
    return dataclasses.replace(history, status="diverged", message=f"{cause} {ADVICE}")
