"""A site's part in fitting a linear model: `run`'s steps, over the sites' pool.

Whenever a site comes or goes, all who are present start again, from their mean model.
"""

import dataclasses
import functools
import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from lead_jax import topology
from lead_jax._app.jobs import at_a_site, convergence, earlier_journals, job, recipes
from lead_jax._app.jobs.at_a_site import Part
from lead_jax._app.jobs.folder import Row
from lead_jax._app.jobs.migration import l2_as_stored, with_old_defaults
from lead_jax._app.jobs.outcome import Outcome
from lead_jax._app.jobs.own_data import OwnTable, impersonal
from lead_jax._app.jobs.spec import Spec
from lead_jax._federation.agents import LinkedAgents
from lead_jax._federation.journal import Journal, Result
from lead_jax._federation.learner import Learner
from lead_jax._federation.net.node import log, log_printable
from lead_jax._federation.pool import RemotePool
from lead_jax._federation.runner import Meeting, Runner
from lead_jax._glm import review
from lead_jax._glm.objective import Objective, Vector
from lead_jax._glm.secret_weights import SecretDraws
from lead_jax._glm.solver import Solver, patience_on_a_ring
from lead_jax._problems.description import as_inputs, as_targets
from lead_jax._problems.linear_models import class_scores, regression
from lead_jax._problems.problem import score
from lead_jax._tables import recodings
from lead_jax._tables.policy import Policy, Refusal
from lead_jax._training.loop import History
from lead_jax._utils import model_file
from lead_jax._utils.version import VERSION
from lead_jax.data._dataset import Matrix
from lead_jax.data._spelling import fold

_SECONDS_BETWEEN_REPORTS = 2
# All sites must have these alike. A resume may change those of `_ENDING`.
_SHARED = ("problem", "l2", "l1", "box", "standardize", "weight_decay", "missing")
_MIXING, _ENDING = ("alpha", "gamma", "dual_rate"), ("steps", "tolerance")


class TableJob:
    needs_every_member = False

    def __init__(self, spec: Spec, part: Part) -> None:
        kit, folder = part.kit, part.folder
        given = l2_as_stored(spec, folder) if part.resume else spec.l2
        spec = with_old_defaults(spec, folder) if part.resume else spec
        self.spec, self.part, self.method = spec, part, spec.algorithm or "lead"
        self.model_path = folder.path / f"model-{self.method}.npz"
        self._tolerance = spec.tolerance or convergence.TOLERANCES["float64"]
        self._say = functools.cache(log_printable)
        self.table = OwnTable(spec, kit.name, self._say, folder.version)
        shared = {name: getattr(spec, name) for name in (*_SHARED, *_MIXING)}
        shared |= {name: sorted(map(fold, getattr(spec, name))) for name in ("keep", "categorical")}
        shared |= {"algorithm": self.method, **spec.codec_settings(), "job": part.name}
        self.settings = {"site": kit.name, **shared, "l2": given, **self._about_the_table()}
        folder.check(self.settings, part.resume)
        earlier = earlier_journals.of_a_table(folder, kit.roster().active, self.model_path.name)
        self.journal = Journal(folder.path, earlier)
        self._shared = shared | {name: getattr(spec, name) for name in _ENDING}
        self._shared["without"] = at_a_site.left_out(self)
        self._decided: dict[str, Any] | None = None
        self._reported, self._secret = -np.inf, kit.secret("Hessians")
        at_a_site.accept_the_missing(self)

    @property
    def outcome(self) -> Outcome | None:
        result = self.journal.entries.result
        return Outcome.of(result) if result else None

    def run(self) -> None:
        self._runner = Runner(self.part.kit, self._shared, self.journal, self.part.options)
        if self.journal.entries.steps:
            log.info("Resuming at step %d.", self.journal.entries.steps)
        with self._runner.linked():
            self._runner.complete(self)

    def falls_short(self, result: Result) -> bool:
        return Outcome.of(result).falls_short_of(self.spec, self._tolerance)

    def attempt(self, meeting: Meeting) -> Result:
        spec, pool = self.spec, meeting.open_pool()
        description, objective = self._agreed(pool, meeting.missing)
        layout = json.dumps([description["features"], description.get("classes")])
        layout = hashlib.sha256(layout.encode()).hexdigest()[:16]
        start, step = self._start(meeting, pool, objective.size, layout)
        solver = Solver(objective, self._tolerance, patience=patience_on_a_ring(objective.agents))
        recipe = {name: getattr(spec, name) for name in (*_MIXING, "seed")}
        learner = _learner(
            self.part.kit.name, objective.size, self.method, compressor=spec.codec(), **recipe
        )
        advanced = functools.partial(self._note, meeting, objective, layout)
        agents = LinkedAgents(pool, objective, learner, start, step, advanced)
        try:
            review.solve(solver, agents, spec.steps or job.MOST_STEPS, spec.stops_early, start)
        finally:
            agents.close()
        x, sound = agents.mean(), not agents.blew_up
        converged = sound and solver.judge(x, agents.metric).converged
        advice = convergence.shortfall(solver, agents.step == spec.steps)
        return Outcome(
            runs=meeting.present,
            missing=meeting.missing,
            description=impersonal(description),
            model=x.tolist() if sound else [],
            steps=agents.step,
            tolerance=self._tolerance,
            converged=bool(converged),
            loss=self._loss(objective, x) if sound else None,
            consensus_error=agents.consensus_error if sound else None,
            advice="" if converged else advice if sound else "diverged. Try a smaller --gamma.",
        ).as_result()

    def write(self, result: Result) -> list[Path]:
        """The model is saved before it is tested."""
        outcome, entries, folder = Outcome.of(result), self.journal.entries, self.part.folder
        self._record()
        frame, encoding = self.table.read_as(outcome.description)
        lacking = {"missing": outcome.missing} if outcome.missing else {}
        verdict = {
            "status": "diverged" if not outcome.model else "partial" if lacking else "ok",
            "converged": outcome.converged and not lacking,
        }
        last = {name: getattr(outcome, name) for name in ("loss", "consensus_error")}
        last["bytes_sent"] = entries.bytes_sent
        row: Row = {"algorithm": self.method, **verdict, "steps": outcome.steps, **last}
        row |= (covered := {"sites": sorted(outcome.runs), **lacking})
        features = [
            *encoding["features"],
            *([encoding["outcome"]] if "outcome" in encoding else []),
        ]
        row |= job.recoded(recodings.counted([frame], features)) | {"version": VERSION}
        if outcome.model:
            about = outcome.description | {"encoding": encoding} | covered | verdict
            model_file.write(self.model_path, self._params(outcome), about)
        # A result that another site handed over may come with no curve of this site's.
        curves = entries.curves or {k: [v] for k, v in ({"step": outcome.steps} | last).items()}
        history = History({name: np.array([v or 0 for v in own]) for name, own in curves.items()})
        written = folder.write_results([row | self.test_score(outcome)], {self.method: history})
        return [self.model_path, *written] if outcome.model else written

    def test_score(self, outcome: Outcome) -> Row:
        if not (outcome.model and (test := self._test_set(outcome.description))):
            return {}
        classify = "classes" in outcome.description
        scores = class_scores if classify else regression
        name, value = score(scores, self._params(outcome), test, classify)
        return {f"test_{name}": value}

    def _params(self, outcome: Outcome) -> dict[str, np.ndarray]:
        matrix = np.reshape(outcome.model, (len(outcome.description["features"]) + 1, -1))
        matrix = matrix if matrix.shape[1] > 1 else matrix[:, 0]
        return convergence.centred({"weights": matrix[:-1], "bias": matrix[-1]}, self.spec)

    def _test_set(self, description: dict[str, Any]) -> tuple[Matrix, np.ndarray] | None:
        if (found := self.table.test_set(description)) is None:
            return None
        return as_inputs(found[0], description, float), as_targets(found[1], description, float)

    def _about_the_table(self) -> dict[str, Any]:
        frame = self.table.frame
        columns = sorted(map(fold, frame.columns))
        return {
            "target": fold(frame.target),
            "columns": columns,
            **{n: getattr(frame.choices, n) for n in ("na", "decimal", "day_first", "first_year")},
            "data": frame.digest([*columns, frame.target]),
            "min_cell": self.table.min_cell,
        }

    def _start(
        self, meeting: Meeting, pool: RemotePool, size: int, layout: str
    ) -> tuple[Vector, int]:
        """The mean of the stored models, and the step that it counts as."""
        entries = self.journal.entries
        resumes = entries.progress.get("layout") == layout
        model = entries.progress["model"] if resumes else np.zeros(size)
        total = pool.sum("the stored model", [[*model, resumes]])
        # Other members or folders have another optimum, and get all of --steps to reach it.
        before = entries.partners or (entries.result.members if entries.result else meeting.present)
        step, afresh = pool.max("the steps so far", [[entries.steps, before != meeting.present]])
        return total[:-1] / max(total[-1], 1), 0 if afresh else int(step)

    def _agreed(self, pool: RemotePool, missing: list[str]) -> tuple[dict[str, Any], Objective]:
        dataset = self.table.agreed(pool, Policy.open(self.table.min_cell))
        list(map(self._say, dataset.notes))
        try:
            problem = job.problem_of(self.spec, dataset, 1, np.dtype(float), self._say, pool)[1]
        except ValueError as error:
            absent = f" Or start {', '.join(missing)}, and raise --wait." * bool(missing)
            raise Refusal(f"{error}{absent}") from None
        self._test_set(problem.description)
        self._decided = decided = job.decided(problem, dataset)
        list(map(self._say, job.in_words(decided)))
        self._save_progress()  # The folder's token must be on disk before a result names it.
        assert problem.linear
        size = len(pool.view.sites), float(pool.sum("the number of rows", [len(dataset.labels)]))
        objective = convergence.objective_of(self.spec, problem.linear, [0], pool, *size)
        return problem.description, self._blurred(objective)

    def _blurred(self, objective: Objective) -> Objective:
        """With secret weights on this site's Hessians, the same in each run on these rows."""
        share = objective.shares[0]
        rows = len(share.labels)
        draws = SecretDraws.derived(self._secret, rows, self.settings["data"].encode())
        blur = draws.of_rows(np.arange(rows))[:, None]
        return dataclasses.replace(objective, shares={0: dataclasses.replace(share, blur=blur)})

    def _note(
        self, meeting: Meeting, objective: Objective, layout: str, agents: LinkedAgents
    ) -> None:
        if agents.blew_up:
            return
        entries, node = self.journal.entries, self._runner.node
        loss = self._loss(objective, agents.mean())
        entries.progress = {"layout": layout, "model": agents.mean().tolist()}
        entries.steps, entries.partners = agents.step, meeting.present
        point = {"step": agents.step, "loss": loss, "consensus_error": agents.consensus_error}
        for name, value in (point | {"bytes_sent": node.bytes_sent}).items():
            entries.curves.setdefault(name, []).append(value)
        self.part.watch(entries.curves)
        if node.now() >= self._reported + _SECONDS_BETWEEN_REPORTS:
            self._reported = node.now()
            log.info("Step %d, loss %.6g, links: %s.", agents.step, loss, node.delays() or "none")
            self._save_progress()

    def _loss(self, objective: Objective, x: Vector) -> float:
        """Without the L1 term and the weight decay, as `run` gives it."""
        own = objective.own_gradient(0, x)[0]
        l2 = objective.penalty.l2 - (self.spec.weight_decay or 0)
        return float(
            objective.pool.sum("the loss", [own]) / objective.agents + l2 @ np.square(x) / 2
        )

    def _save_progress(self) -> None:
        self._runner.note_traffic()
        with self.journal.despite_a_full_disk():
            self._record()
            self.journal.save()

    def _record(self) -> None:
        """Once the table has been agreed on, so that a refusal leaves the folder unused."""
        if self._decided:
            self.part.folder.record(self.settings, self._decided)


@functools.lru_cache(16)  # Its steps are compiled, and the sites may start again many times.
def _learner(name: str, size: int, method: str, **recipe: Any) -> Learner:
    optimizer = recipes.make_optimizer(
        method, topology.ring(1), recipes.Recipe(learning_rate=1.0, **recipe)
    )
    return Learner(optimizer, [np.zeros(size)])
