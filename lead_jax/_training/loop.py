"""The run loop: take steps up to the next evaluation, record, and judge."""

import bisect
import dataclasses
import functools
import time
from collections.abc import Callable, Iterable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import PartitionSpec

from lead_jax._backends.gradients import convolves_on_cpu
from lead_jax._training import metrics
from lead_jax._training.state import Data, State, batch_on_devices, on_mesh, specs
from lead_jax._training.step import Carry, placed_step, take_steps, without_data
from lead_jax._utils import checks, hashing
from lead_jax.base import PyTree

ADVICE = "Try a smaller learning rate, then a smaller gamma or more bits, and check the data."
_SECONDS_BETWEEN_PAUSES = 0.5


@dataclasses.dataclass(frozen=True)
class History:
    """A run's curves. `history["loss"]` is an array with one entry for each evaluation.

    Attributes:
        curves: `step`; `loss`, the whole objective at the mean model, with a prox's penalty;
            `consensus_error`, the mean of ‖x_i - x̄‖²; `compression_error`, the mean squared error
            of the last step's messages; `bytes_sent`, so far and over all links; and, given an
            optimum, `distance`, which is ‖X - X*‖/‖X*‖.
        status: "ok", "diverged", or "stopped" if the callback or the batches ended the run.
        message: For a run that diverged, what happened and what to try.
        evaluation_bytes: The traffic between devices for evaluation, which `bytes_sent` omits.

    Examples:
        >>> targets = jnp.arange(4.0)[:, None]  # Agent i minimises (x - i)² / 2.
        >>> tx = lead_jax.lead(0.5, lead_jax.topology.ring(4))
        >>> state = lead_jax.init_state(lambda x, t: jnp.mean((x - t) ** 2) / 2, 0.0, targets, tx)
        >>> _, history = lead_jax.run(state, jax.random.key(0), 50, every=25)
        >>> history.status, history["step"].tolist()
        ('ok', [0, 25, 50])
    """

    curves: dict[str, np.ndarray]
    status: str = "ok"
    message: str = ""
    evaluation_bytes: int = 0

    def __getitem__(self, name: str) -> np.ndarray:
        return self.curves[checks.choice("curve", name, self.curves)]


def run(
    state: State,
    key: jax.Array,
    steps: int,
    *,
    every: int | Sequence[int] | None = None,
    optimum: PyTree = None,
    callback: Callable[[State, History], bool | None] | None = None,
    pause_every: int | None = None,
    donate: bool = False,
    history: History | None = None,
    batches: Iterable[PyTree] | None = None,
) -> tuple[State, History]:
    """Take `steps` more steps, as `lead_step(state, key)` would. A run that diverges stops early.

    Args:
        state: From `init_state`, an earlier run or a checkpoint.
        key: Fixes the batches and dropout.
        steps: How many steps to take.
        every: Evaluate at multiples of this, or at each step in a list, and at both ends. By
            default about 100 times.
        optimum: One model, from which to measure `distance`.
        callback: Called about twice a second while all is well, with a state that is valid only
            during the call. It can return True to stop, and must then do so in all processes.
        pause_every: Also call the callback at each multiple of this step.
        donate: Reuse the memory of `state`, which can then no longer be read.
        history: The curves so far, to continue. Divergence is then judged from their first loss.
        batches: For data that does not fit in memory: a batch for each step, shaped (agents,
            examples, ...). With several processes, each gives its own agents' rows. The state's
            data then serves only for evaluation.

    Returns:
        The last state, and the run's curves and status.

    Examples:
        >>> targets = jnp.arange(4.0)[:, None]  # Agent i minimises (x - i)² / 2.
        >>> tx = lead_jax.lead(0.5, lead_jax.topology.ring(4))
        >>> state = lead_jax.init_state(lambda x, t: jnp.mean((x - t) ** 2) / 2, 0.0, targets, tx)
        >>> state, history = lead_jax.run(state, jax.random.key(0), 100)
        >>> round(float(history["loss"][-1]), 3)
        0.625
    """
    next_mark = _next_mark(max(1, steps // 100) if every is None else every)
    if pause_every is not None:
        checks.integer("pause_every", pause_every, 1)
    if batches is not None and state._svrg is not None:
        raise ValueError("SVRG needs the whole data in the state. Leave out svrg or batches.")
    now = current_step(state)
    last = now + checks.integer("steps", steps, 0, 2**30 - now)
    data, words, state = state._data, np.asarray(hashing.words_of(key)), without_data(state)
    carry = (state if donate else jax.tree.map(jnp.copy, state), _no_info(state.step))
    stream = None if batches is None else iter(batches)
    one_by_one = stream is not None or convolves_on_cpu(_evaluate, carry, data, None)

    log = _Log(history, metrics.evaluation_bytes(state))
    if not log.curves or (steps == 0 and log.curves["step"][-1] != now):
        log.add(now, _evaluate(carry, data, optimum))
    pause, paused_at, began = now + 1 if callback else last, now, time.monotonic()
    while now < last and log.status == "ok":
        if pause_every:
            pause = min(pause, (now // pause_every + 1) * pause_every)
        mark = min(last, next_mark(now))
        stop = min(mark, pause)
        carry, taken = _advance(carry, data, words, stop - now, one_by_one, stream)
        now, ran_out, failure = now + taken, taken < stop - now, _failure(carry[0])
        if (now == mark or ran_out or failure) and log.curves["step"][-1] != now:
            log.add(now, _evaluate(carry, data, optimum))
        if failure:
            log.status, log.message = "diverged", f"{failure} {ADVICE}"
        if log.status == "ok" and (now in (pause, last) or ran_out):
            pace = max(time.monotonic() - began, 1e-6) / max(now - paused_at, 1)
            stopped = callback and callback(dataclasses.replace(carry[0], _data=data), log.history)
            if (stopped or ran_out) and now < last:
                log.status = "stopped"
            stride = int(np.clip(_SECONDS_BETWEEN_PAUSES / pace, 1, 8 * max(now - paused_at, 1)))
            pause = now + _agreed(stride, carry[0]) if callback else last
            paused_at, began = now, time.monotonic()
    return dataclasses.replace(carry[0], _data=data), log.history


def _next_mark(every: int | Sequence[int]) -> Callable[[int], int]:
    """From a step to the next one that is evaluated."""
    if not np.ndim(every):
        stride = checks.integer("every", every, 1)
        return lambda step: (step // stride + 1) * stride
    marks = [*sorted(checks.integer("every", mark, 0) for mark in np.ravel(every)), 2**31]
    return lambda step: marks[bisect.bisect_right(marks, step)]


def current_step(state: State) -> int:
    return int(np.asarray(state.step.addressable_data(0)).flat[0])


class _Log:
    def __init__(self, earlier: History | None, evaluation_bytes: int) -> None:
        self.curves = {name: c.tolist() for name, c in (earlier.curves if earlier else {}).items()}
        self.status, self.message, self._evaluation_bytes = "ok", "", evaluation_bytes

    def add(self, step: int, record: metrics.Record) -> None:
        found = {name: np.asarray(value) for name, value in record.items()}
        for name, value in {**metrics.curves_of(found), "step": np.int64(step)}.items():
            self.curves.setdefault(name, []).append(value.item())
        if not metrics.healthy(found, first := self.curves["loss"][0]):
            self.status = "diverged"
            self.message = (
                f"By step {step} the loss went from {first:.3g} to {found['loss']:.3g}, and the"
                f" consensus error to {found['consensus_error']:.3g}. {ADVICE}"
            )

    @property
    def history(self) -> History:
        curves = {name: np.array(values) for name, values in self.curves.items()}
        traffic = len(curves["step"]) * self._evaluation_bytes
        return History(curves, self.status, self.message, traffic)


def _advance(
    carry: Carry,
    data: Data,
    words: np.ndarray,
    count: int,
    one_by_one: bool,
    stream: Iterator[PyTree] | None,
) -> tuple[Carry, int]:
    if not one_by_one:
        return _steps(carry, data, words, np.int32(count)), count
    for taken in range(count):
        batch = None
        if stream is not None:
            if (batch := next(stream, None)) is None:
                return carry, taken
            batch = batch_on_devices(carry[0], batch)
            jax.block_until_ready(carry)  # Without this wait, batches would pile up in memory.
        carry = _step(carry[0], data, words, batch)
    return carry, count


_no_info = jax.jit(metrics.no_info)
_step = jax.jit(placed_step, donate_argnums=0)


@functools.partial(jax.jit, donate_argnums=0)
def _steps(carry: Carry, data: Data, words: jax.Array, count: jax.Array) -> Carry:
    setup = carry[0]._setup
    own, whole = specs(setup, carry), PartitionSpec()
    in_specs = (own, PartitionSpec(setup.axis_name), whole, whole)
    return on_mesh(setup, take_steps, in_specs, own)(carry, data, words, count)


@jax.jit
def _evaluate(carry: Carry, data: Data, optimum: PyTree) -> metrics.Record:
    setup = carry[0]._setup
    in_specs = (specs(setup, carry), PartitionSpec(setup.axis_name), PartitionSpec())
    return on_mesh(setup, metrics.evaluate, in_specs, PartitionSpec())(carry, data, optimum)


def _agreed(stride: int, state: State) -> int:
    if state.step.is_fully_addressable:
        return stride
    return int(multihost_utils.broadcast_one_to_all(np.int32(stride)))


def _failure(state: State) -> str | None:
    if state.failed_at.is_fully_addressable:
        failed_at = np.asarray(state.failed_at)
    else:
        failed_at = multihost_utils.process_allgather(state.failed_at, tiled=True)
    if not failed_at.any():
        return None
    agent = int(np.where(failed_at > 0, failed_at, np.iinfo(np.int32).max).argmin())
    return f"Agent {agent}'s loss or gradient was not finite in step {failed_at[agent]}."
