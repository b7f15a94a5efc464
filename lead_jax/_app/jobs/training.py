"""Train one method, with a meter, checkpoints, and a clean stop on a signal."""

import contextlib
import dataclasses
import signal
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from lead_jax import checkpoint
from lead_jax._app.jobs.job import Job
from lead_jax._app.jobs.output import Meter, say
from lead_jax._glm import review
from lead_jax._glm.simulation import Simulation, with_metric
from lead_jax._glm.solver import Solver
from lead_jax._training.loop import ADVICE, History, current_step, run
from lead_jax._training.state import State
from lead_jax._utils.scalars import Scalars

_SECONDS_BETWEEN_CHECKPOINTS = 300


@dataclasses.dataclass
class Interrupted(Exception):
    signal: int
    step: int


def train(
    job: Job,
    label: str,
    state: State,
    every: int | Sequence[int],
    folder: Path | None,
    checkpoint_every: int | None,
    solver: Solver | None = None,
    scalars: Scalars | None = None,
    watched: bool = True,
) -> tuple[State, History]:
    """Continue from the folder's checkpoint, if it has one, to the job's last step.

    A `solver` reviews the run between periods, and may end it. A run that is not `watched` shows
    no progress, and leaves signals alone.
    """
    # The blank makes room for the preconditioner, which a checkpoint or the first review fills.
    history, state = History({}), with_metric(state, solver.blank()) if solver else state
    if folder and (restored := checkpoint.restore(folder, state, job.settings)):
        state, history = restored
        say(f"{label}: resuming at step {current_step(state)}.")
    first, saved_at = current_step(state), time.monotonic()
    if first > job.steps:
        raise ValueError(f"{folder} is already at step {first}. Ask for at least as many --steps.")

    def save(state: State, history: History) -> None:
        if folder:
            checkpoint.save(folder, state, history, job.settings)

    def pause(state: State, history: History) -> bool:
        nonlocal saved_at
        step = current_step(state)
        meter.reach(step, f"loss {history['loss'][-1]:.4g}")
        if scalars:
            scalars.extend(history.curves)  # type: ignore[arg-type]
        late = time.monotonic() - saved_at > _SECONDS_BETWEEN_CHECKPOINTS
        caught, overdue = in_any_process(max(signals, default=0), late)
        due = step % checkpoint_every == 0 if checkpoint_every else overdue
        if due or caught or step == job.steps:
            save(state, history)
            saved_at = time.monotonic()
        if caught:
            raise Interrupted(caught, step)
        return False

    def advance(state: State, history: History, to_step: int) -> tuple[State, History]:
        return run(
            state,
            jax.random.key(job.recipe.seed),
            to_step - current_step(state),
            every=every,
            optimum=job.problem.optimum,
            callback=pause,
            pause_every=checkpoint_every or None,
            donate=True,
            history=history,
        )

    with (
        _catching_signals() if watched else contextlib.nullcontext(list[int]()) as signals,
        Meter("step", None if job.open_ended else job.steps, label, watched) as meter,
    ):
        if solver is None:
            state, history = advance(state, history, job.steps)
            return state, judged_at_the_end(history)
        agents = Simulation(state, history, solver.objective, advance, save)
        stop_early = job.open_ended or job.spec.tolerance is not None
        review.solve(solver, agents, job.steps, stop_early)
        return agents.state, judged_at_the_end(agents.history)


def judged_at_the_end(history: History) -> History:
    """A loss may spike on the way, but a run that ends far above its start has blown up."""
    first, last = history["loss"][[0, -1]]
    if history.status != "ok" or last < 10 * (1 + abs(first)):
        return history
    message = f"The loss went from {first:.3g} to {last:.3g}. {ADVICE}"
    return dataclasses.replace(history, status="diverged", message=message)


def in_any_process(*flags: int) -> list[int]:
    if jax.process_count() == 1:
        return list(flags)
    return multihost_utils.process_allgather(np.array(flags, np.int32)).max(axis=0).tolist()


@contextlib.contextmanager
def _catching_signals() -> Iterator[list[int]]:
    """The first Ctrl-C or SIGTERM waits for the next pause. A second Ctrl-C does not."""
    caught: list[int] = []

    def note(number: int, _: Any) -> None:
        if number == signal.SIGINT and number in caught:
            raise KeyboardInterrupt
        caught.append(int(number))

    previous = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield caught
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
