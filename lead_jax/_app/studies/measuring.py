"""What a study records of a run, and at which steps."""

import dataclasses
import functools
from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from lead_jax._app.jobs import convergence
from lead_jax._app.jobs.job import Job
from lead_jax._app.studies import optima
from lead_jax._training import marks
from lead_jax._training.loop import History

_SAMPLED = 2048  # The examples behind a large model's curve, over all agents.
_USUAL_LENGTH = 1000  # Of a run that goes on until it has converged.


@dataclasses.dataclass(frozen=True)
class Recording:
    """All of it is part of a stored run's key.

    Attributes:
        every: The user's steps between evaluations, or None for those that give true costs.
        is_cheap: The run is evaluated after each step.
        evaluated: As in `Problem`.
    """

    every: int | None
    is_cheap: bool
    evaluated: int | None
    optimum: bool
    gradient_norm: bool

    @classmethod
    def of(cls, job: Job, wanted: Collection[str]) -> "Recording":
        """What is costly is recorded only if a figure or the target has `wanted` it."""
        problem, agents = job.problem, job.topology.agents
        examples = sum(problem.shares.counts)
        size = sum(map(np.size, jax.tree.leaves(problem.params)))
        is_cheap = marks.is_cheap(_USUAL_LENGTH if job.open_ended else job.steps, size * examples)
        is_asked_for = "gap" in wanted or "distance" in wanted
        optimum = optima.can_be_found(job) and (is_asked_for or optima.is_quick_to_find(job))
        # A user's own problem may be nonconvex, and a full gradient is what its steps take anyway.
        is_affordable = is_cheap or (job.batch_size is None and not job.private)
        gradient_norm = "gradient_norm" in wanted or (is_affordable and not problem.linear)
        evaluated = problem.evaluated
        needs_all_examples = is_affordable or problem.linear or optimum or gradient_norm
        if not (evaluated or needs_all_examples or job.spec.eval_every or job.private):
            evaluated = -(-_SAMPLED // agents) if examples > 2 * _SAMPLED else None
        return cls(job.spec.eval_every, is_cheap, evaluated, optimum, gradient_norm)

    def marks(self, steps: int) -> np.ndarray:
        if self.every:
            return marks.marks_of(steps, self.every)
        return marks.marks_for_costs(steps, self.is_cheap)

    def applied_to(self, job: Job, optimum: optima.Optimum | None = None) -> Job:
        problem = job.problem
        has_a_bias = problem.linear and problem.linear.has_bias
        measures = dataclasses.replace(
            problem.measures,
            canonical=functools.partial(convergence.centred, spec=job.spec) if has_a_bias else None,
            gradient_norm=self.gradient_norm,
            busiest=True,
        )
        changes: dict[str, Any] = {"measures": measures, "evaluated": self.evaluated}
        changes["optimum"] = optimum.model if optimum else None
        return dataclasses.replace(job, problem=dataclasses.replace(problem, **changes))


def with_gap(history: History, optimum: optima.Optimum | None, dtype: str) -> History:
    """f - f* is kept from falling below the loss's last digit, where only rounding is left."""
    if optimum is None:
        return history
    precision = float(np.finfo(dtype).eps)
    least = precision * max(abs(optimum.value), precision * abs(history["loss"][0]))
    gap = np.maximum(history["loss"].astype(float) - optimum.value, least)
    return dataclasses.replace(history, curves=history.curves | {"gap": gap})
