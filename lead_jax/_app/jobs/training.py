"""Train one method, with a progress bar, checkpoints, and a clean stop on a signal."""

import contextlib
import dataclasses
import signal
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from tqdm import tqdm

from lead_jax import checkpoint
from lead_jax._app.jobs.job import Job, say
from lead_jax._convex.fit import Fit
from lead_jax._convex.solver import PERIOD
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
    every: int,
    folder: Path | None,
    checkpoint_every: int | None,
    fit: Fit | None = None,
    stop_early: bool = False,
    scalars: Scalars | None = None,
    watched: bool = True,
) -> tuple[State, History]:
    """Continue from the folder's checkpoint, if it has one, to the job's last step.

    A `fit` reviews the run between periods, and with `stop_early` it can end it. A run that
    is not `watched` shows no bar, and leaves signals alone.
    """
    history, state = History({}), fit.prepared(state) if fit else state
    if folder and (restored := checkpoint.restore(folder, state, job.settings)):
        state, history = restored
        say(f"{label}: resuming at step {current_step(state)}.")
    first, saved_at = current_step(state), time.monotonic()
    if first > job.steps:
        raise ValueError(f"{folder} is already at step {first}. Ask for at least as many --steps.")

    def pause(state: State, history: History) -> bool:
        nonlocal saved_at
        step = current_step(state)
        bar.set_postfix_str(f"loss {history['loss'][-1]:.4g}", refresh=False)
        bar.update(step - bar.n)
        if scalars:
            scalars.extend(history.curves)  # type: ignore[arg-type]
        late = time.monotonic() - saved_at > _SECONDS_BETWEEN_CHECKPOINTS
        caught, overdue = _in_any_process(max(signals, default=0), late)
        due = step % checkpoint_every == 0 if checkpoint_every else overdue
        if folder and (due or caught or step == job.steps):
            checkpoint.save(folder, state, history, job.settings)
            saved_at = time.monotonic()
        if caught:
            raise Interrupted(caught, step)
        return False

    with (
        _catching_signals() if watched else contextlib.nullcontext(list[int]()) as signals,
        tqdm(
            desc=label,
            initial=first,
            total=None if job.open_ended else job.steps,
            unit="step",
            leave=False,
            disable=jax.process_index() > 0 or not watched,
            mininterval=0.2 if sys.stderr.isatty() else 10,
        ) as bar,
    ):
        while True:
            step, blew_up = current_step(state), history.status == "diverged"
            if fit and step < job.steps and (step % PERIOD == 0 or blew_up):
                reviewed, finished = fit.review(state, blew_up)
                if finished and stop_early:
                    if folder:  # From before the review, which a resumed run repeats.
                        checkpoint.save(folder, state, history, job.settings)
                    sent = np.append(history["bytes_sent"][:-1], reviewed.bytes_sent)
                    return reviewed, History(
                        {**history.curves, "bytes_sent": sent},
                        evaluation_bytes=history.evaluation_bytes,
                    )
                state = reviewed
            last = min(job.steps, (step // PERIOD + 1) * PERIOD) if fit else job.steps
            state, history = run(
                state,
                jax.random.key(job.recipe.seed),
                last - step,
                every=every,
                optimum=job.problem.optimum,
                callback=pause,
                pause_every=checkpoint_every or None,
                donate=True,
                history=history,
            )
            lost = history.status == "diverged" and not (fit and fit.can_retreat(state))
            if lost or current_step(state) == job.steps:
                return state, judged_at_the_end(history)


def judged_at_the_end(history: History) -> History:
    """A loss may spike on the way, but a run that ends far above its start has blown up."""
    first, last = history["loss"][[0, -1]]
    if history.status != "ok" or last < 10 * (1 + abs(first)):
        return history
    message = f"The loss went from {first:.3g} to {last:.3g}. {ADVICE}"
    return dataclasses.replace(history, status="diverged", message=message)


def _in_any_process(*flags: int) -> list[int]:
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
