"""The loop of `lead-jax site` for a network: its steps, its curves and its scores."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lead_jax._app.jobs.attendance import Attendance
from lead_jax._app.jobs.job import Job
from lead_jax._app.jobs.network_results import OwnPart, Score
from lead_jax._federation.net.node import log
from lead_jax._federation.runner import Runner
from lead_jax._federation.training import Training
from lead_jax._training.step import own_batch
from lead_jax.base import PyTree

_SECONDS_BETWEEN_REPORTS = 10
_EXAMPLES_AT_ONCE = 256
_VALIDATIONS = 20


class NetworkSteps:
    """`examples` are this site's, on its device. `watch` is shown the curves."""

    def __init__(
        self,
        job: Job,
        examples: PyTree,
        training: Training,
        runner: Runner,
        watch: Callable[[Any], None],
        may_stop_early: bool,
    ) -> None:
        self._job, self._examples, self._training = job, examples, training
        self._runner, self._watch, self._entries = runner, watch, runner.journal.entries
        missed = self._entries.progress.setdefault("missed steps", {})
        self._attendance = Attendance(missed, job.steps, may_stop_early)
        problem, key = job.problem, jax.random.key(job.recipe.seed)
        self._loss = jax.jit(lambda params, batch: problem.loss_fn(params, batch))

        @jax.jit
        def gradient(params: PyTree, examples: PyTree, step: int, agent: int) -> PyTree:
            batch = own_batch(key, step, agent, examples, job.batch_size)
            return jax.grad(problem.loss_fn)(params, batch)

        self._gradient = gradient

    def take_all(self) -> None:
        """Ends with the final model."""
        job, training, node = self._job, self._training, self._runner.node
        usual = job.evaluate_every(with_curves=True)
        if job.problem.validation:
            usual = math.ceil(job.steps / _VALIDATIONS)
        every, learner = job.spec.eval_every or usual, training.holdings.learner
        curves, reported = self._entries.curves, -math.inf
        kept = sum(step < training.step for step in curves.get("step", ()) if step is not None)
        curves |= {name: values[:kept] for name, values in curves.items()}
        validation = None
        while training.step < job.steps and not training.should_stop:
            if not self._may_step():
                break
            if training.step % every == 0 or not curves.get("step"):
                self._note(validation)
            if node.now() > reported + _SECONDS_BETWEEN_REPORTS:
                reported = node.now()
                self._report()
            given = learner.params, self._examples, training.step, learner.agent
            training.update(None if job.private else self._gradient(*given), None)
            if job.problem.validation and (
                training.step % every == 0 or training.step == job.steps
            ):
                validation = self._validated()
        if training.should_stop:
            log.info("Stopping early. The best model is that of step %s.", training.best_step)
        training.finish()
        self._note(None)

    def own_part(self) -> OwnPart:
        """The final model's scores on this site's examples. A private site sends none."""
        job, training, problem = self._job, self._training, self._job.problem
        scores, params = {}, training.holdings.learner.params
        if not job.private:
            count = problem.shares.counts[0]
            scores["loss"] = Score(
                self._entries.curves["loss"][-1], count, problem.evaluated or count
            )
            if problem.validation:
                count = len(problem.validation[1])
                scores["validation_loss"] = Score(self._validation_loss(params), count, count)
            if problem.test and (tested := problem.tested(params)):
                scores[f"test_{tested[0]}"] = Score(tested[1], *[len(problem.test[1])] * 2)
        away, name = self._attendance.too_long_away(), self._runner.kit.name
        return OwnPart(name, scores, away)

    def _may_step(self) -> bool:
        """Not if the others have finished. It may first wait for those who are missing."""
        training = self._training
        while self._attendance.must_wait_for(absent := training.absent(), training.step_of_the_job):
            if not training.pause_for(absent):
                break
        if training.fetch_the_final_model(self._job.steps):
            return False
        self._attendance.note(absent, training.step_of_the_job)
        return True

    def _validated(self) -> float:
        held = self._job.problem.validation
        assert held
        found = self._training.evaluate(
            lambda params, _: {"loss": self._validation_loss(params)}, len(held[1])
        )
        own = ", ".join(f"{name} {scores['loss']:.4g}" for name, scores in found.by_site.items())
        log.info("Step %d, validation loss %.4g (%s).", found.step, found["loss"], own)
        return float(found["loss"])

    def _validation_loss(self, params: PyTree) -> float:
        problem = self._job.problem
        assert problem.validation
        held = problem.validation[0] if problem.measure else problem.validation
        return self._mean_loss(params, held, np.arange(len(problem.validation[1])))

    def _note(self, validation: float | None) -> None:
        training, problem = self._training, self._job.problem
        params = training.holdings.learner.params
        point: dict[str, Any] = {"step": training.step, "bytes_sent": self._runner.node.bytes_sent}
        if not self._job.private:
            count = problem.shares.counts[0]  # On the examples that `run` takes for its curve.
            rows = np.arange(problem.evaluated or count) * count // (problem.evaluated or count)
            point["loss"] = self._mean_loss(params, self._examples, rows)
        if problem.validation:
            point["validation_loss"] = validation
        for name, value in point.items():
            self._entries.curves.setdefault(name, []).append(value)
        self._watch(self._entries.curves)

    def _report(self) -> None:
        loss = "" if self._job.private else f", loss {self._entries.curves['loss'][-1]:.4g}"
        log.info("Step %d of %d%s.", self._training.step, self._job.steps, loss)
        self._runner.note_traffic()
        with self._runner.journal.despite_a_full_disk():
            self._runner.journal.save()

    def _mean_loss(self, params: PyTree, examples: PyTree, rows: np.ndarray) -> float:
        batches = np.split(rows, range(_EXAMPLES_AT_ONCE, len(rows), _EXAMPLES_AT_ONCE))
        losses = [
            self._loss(params, jax.tree.map(lambda a, at=at: a[at], examples)) for at in batches
        ]
        return float(np.average(losses, weights=list(map(len, batches))))
