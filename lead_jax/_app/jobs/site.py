"""A site's part in fitting a linear model: `run`'s steps, over the sites' pool.

Whenever a site comes or goes, all who are present start again, from their mean model.
"""

import dataclasses
import functools
import hashlib
import json
from collections.abc import Callable, Collection
from typing import Any

import msgspec
import numpy as np

from lead_jax import topology
from lead_jax._app.jobs import convergence, job, recipes
from lead_jax._app.jobs import progress as stored
from lead_jax._app.jobs.folder import Folder
from lead_jax._app.jobs.migration import l2_as_stored, with_old_defaults
from lead_jax._app.jobs.own_data import OwnTable, impersonal
from lead_jax._app.jobs.progress import Journal, Outcome
from lead_jax._app.jobs.spec import Spec
from lead_jax._federation.agents import LinkedAgents
from lead_jax._federation.identity.kits import Kit
from lead_jax._federation.learner import Learner
from lead_jax._federation.net.node import Node, log, log_printable
from lead_jax._federation.pool import RemotePool, gather
from lead_jax._federation.protocol.links import printable
from lead_jax._federation.protocol.messages import Ended
from lead_jax._federation.tree import ViewChanged
from lead_jax._glm import review
from lead_jax._glm.objective import Objective, Vector
from lead_jax._glm.secret_weights import SecretDraws
from lead_jax._glm.solver import Solver, patience_on_a_ring
from lead_jax._problems.description import as_inputs, as_targets
from lead_jax._tables import recodings
from lead_jax._tables.policy import Policy, Refusal
from lead_jax.data._dataset import Matrix
from lead_jax.data._spelling import fold

_SECONDS_BETWEEN_REPORTS = 2
# All sites must have these alike. A resume may change those of `_ENDING`.
_SHARED = ("problem", "l2", "l1", "box", "standardize", "weight_decay", "missing")
_MIXING, _ENDING = ("alpha", "gamma", "dual_rate"), ("steps", "tolerance")


class SiteJob:
    """Making one reads the site's files and its folder, so that their faults show at once."""

    def __init__(
        self, spec: Spec, kit: Kit, folder: Folder, resume: bool, without: Collection[str] = ()
    ) -> None:
        given = l2_as_stored(spec, folder) if resume else spec.l2
        spec = with_old_defaults(spec, folder) if resume else spec
        self.spec, self.name, self.folder = spec, kit.name, folder
        self.method, self._say = spec.algorithm or "lead", functools.cache(log_printable)
        self.tolerance = spec.tolerance or convergence.TOLERANCES["float64"]
        self.table = OwnTable(spec, self.name, self._say, folder.version)
        shared = {name: getattr(spec, name) for name in (*_SHARED, *_MIXING)}
        shared |= {name: sorted(map(fold, getattr(spec, name))) for name in ("keep", "categorical")}
        shared |= {"algorithm": self.method, **spec.codec_settings()}
        self.settings = {"site": self.name, **shared, "l2": given, **self._about_the_table()}
        folder.check(self.settings, resume)
        members = kit.verified(kit.signed_roster()).active
        self.progress = stored.load(folder, members) if resume else Journal()
        self.without = sorted(without)
        if (outcome := self.progress.outcome) and not self.missing(outcome):
            if kept := outcome.runs.keys() & set(without):
                raise ValueError(
                    f"{folder.path} holds a finished model with the rows of {min(kept)}. For a"
                    " model without them, choose another folder for --out."
                )
            self.without = sorted(set(members) - outcome.runs.keys())  # A result keeps its members.
            if outcome.missing:  # The user accepts the smaller network, and for good.
                self.progress.outcome = msgspec.structs.replace(outcome, missing=[])
                self.progress.save(folder)
        ending = {name: getattr(spec, name) for name in _ENDING}
        self.shared_settings = shared | ending | {"without": self.without}
        self._reported, self._secret = -np.inf, kit.secret("Hessians")
        self._watch: Callable[[Any], None] = lambda curves: None

    @property
    def is_finished(self) -> bool:
        """Whether the folder holds all that the command asks for, and no other site needs it."""
        outcome = self.progress.outcome
        if outcome is None or self.missing(outcome) or not self.progress.shared:
            return False
        return not outcome.falls_short_of(self.spec, self.tolerance)

    def missing(self, outcome: Outcome) -> list[str]:
        return [name for name in outcome.missing if name not in self.without]

    def fit(self, node: Node, wait: float, watch: Callable[[Any], None]) -> None:
        """Ends with the result in `progress`, which is saved. `watch` is shown the curves."""
        links, ending, self._watch = node.links, None, watch
        links.bytes_sent += self.progress.bytes_sent
        if self.progress.steps:
            log.info("Resuming at step %d.", self.progress.steps)
        while not (ending and links.ended == ending):
            with node.lock:
                ended, links.ended = links.ended, None
            if ended and ended.refusal:
                raise Refusal(printable(ended.refusal))
            try:
                pool = gather(node, wait)
                runs = pool.announce(
                    "the folder's token", [[json.dumps([self.name, self.progress.run])]]
                )
                present = dict(map(json.loads, runs))
                outcome = self._stored(pool, present) or self._trained(pool, present)
                self._keep(outcome, links.bytes_sent)
                ending = Ended(pool.view.label)
                # Nobody leaves until all have stored it, or have been waited for.
                pool.any("whether all have stored the result", [False])
                with node.lock:
                    links.end(ending)
            except ViewChanged:
                continue
            except Refusal as refusal:
                node.stop_all(refusal.public)
                raise
        assert self.progress.outcome
        self.progress.shared |= self.progress.outcome.runs.keys() <= set(pool.view.sites)
        self.progress.save(self.folder)

    def description(self, outcome: Outcome) -> dict[str, Any]:
        encoding = self.table.read_as(outcome.description)[1]
        about = outcome.description | {"encoding": encoding, "sites": sorted(outcome.runs)}
        return about | ({"status": "partial", "missing": m} if (m := self.missing(outcome)) else {})

    def recoded(self, outcome: Outcome) -> dict[str, Any]:
        """For this site's own result."""
        frame, stored = self.table.read_as(outcome.description)
        features = [*stored["features"], *([stored["outcome"]] if "outcome" in stored else [])]
        return job.recoded(recodings.counted([frame], features))

    def test_set(self, description: dict[str, Any]) -> tuple[Matrix, np.ndarray] | None:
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

    def _stored(self, pool: RemotePool, present: dict[str, str]) -> Outcome | None:
        """A result that some site has stored, and that those present could not better."""
        own = self.progress.outcome

        def settles(outcome: Outcome) -> bool:
            all_are_here = outcome.runs == present
            more = all_are_here and outcome.falls_short_of(self.spec, self.tolerance)
            return present.items() <= outcome.runs.items() and not more

        offers = [msgspec.json.encode(_impersonal(own)).decode()] if own and settles(own) else []
        found = [
            msgspec.json.decode(text, type=Outcome)
            for text in pool.announce("a stored result", [offers])
        ]
        best = max(found, key=lambda outcome: (len(outcome.runs), outcome.steps), default=None)
        if best and (lacking := sorted(best.runs.keys() - present)):
            log.info("%s did not come, so the stored result stays.", ", ".join(lacking))
        return best

    def _keep(self, outcome: Outcome, bytes_sent: int) -> None:
        """A result never gives way to one that lacks some of its members, or that blew up."""
        old = self.progress.outcome
        covers = not old or old.runs.keys() <= outcome.runs.keys() or not self.missing(outcome)
        if covers and (outcome.model or not old) and outcome != (old and _impersonal(old)):
            self.progress.outcome, self.progress.shared = outcome, False
            self.progress.bytes_sent = bytes_sent
        try:
            self.progress.save(self.folder)
        except OSError as error:
            raise OSError(f"Cannot save the result ({error}). Free space, and --resume.") from None

    def _trained(self, pool: RemotePool, present: dict[str, str]) -> Outcome:
        spec, progress, missing = (
            self.spec,
            self.progress,
            pool.announce("who is missing", [pool.node.links.missing]),
        )
        description, objective = self._agreed(pool, missing)
        layout = json.dumps([description["features"], description.get("classes")])
        layout = hashlib.sha256(layout.encode()).hexdigest()[:16]
        resumes = progress.layout == layout
        total = pool.sum(
            "the stored model",
            [[*(progress.model if resumes else np.zeros(objective.size)), resumes]],
        )
        # A result that gains or loses members has another optimum, and all of --steps to reach it.
        other_members = bool(progress.outcome and progress.outcome.runs != present)
        step, afresh = (
            pool.max("the steps so far", [[progress.steps, other_members]]).astype(int).tolist()
        )
        start, step = total[:-1] / max(total[-1], 1), 0 if afresh else step
        solver = Solver(objective, self.tolerance, patience=patience_on_a_ring(objective.agents))
        mixing = {name: getattr(spec, name) for name in _MIXING}
        learner = _learner(
            self.name,
            objective.size,
            self.method,
            compressor=spec.codec(),
            seed=spec.seed,
            **mixing,
        )
        advanced = functools.partial(self._note, pool, objective, layout)
        agents = LinkedAgents(pool, objective, learner, start, step, advanced)
        try:
            review.solve(solver, agents, spec.steps or job.MOST_STEPS, spec.stops_early, start)
        finally:
            agents.close()
        x, sound = agents.mean(), not agents.blew_up
        converged = sound and solver.judge(x, agents.metric).converged
        advice = convergence.shortfall(solver, agents.step == spec.steps)
        return _impersonal(
            Outcome(
                present,
                missing,
                description,
                x.tolist() if sound else [],
                agents.step,
                self.tolerance,
                converged,
                progress.curves["loss"][-1] if sound else None,
                agents.consensus_error if sound else None,
                "" if converged else advice if sound else "diverged. Try a smaller --gamma.",
            )
        )

    def _agreed(self, pool: RemotePool, missing: list[str]) -> tuple[dict[str, Any], Objective]:
        dataset = self.table.agreed(pool, Policy.open(self.table.min_cell))
        list(map(self._say, dataset.notes))
        try:
            problem = job.problem_of(self.spec, dataset, 1, np.dtype(float), self._say, pool)[1]
        except ValueError as error:
            absent = f" Or start {', '.join(missing)}, and raise --wait." * bool(missing)
            raise Refusal(f"{error}{absent}") from None
        self.test_set(problem.description)
        decided = job.decided(problem, dataset)
        list(map(self._say, job.in_words(decided)))
        self.folder.record(self.settings, decided)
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
        self, pool: RemotePool, objective: Objective, layout: str, agents: LinkedAgents
    ) -> None:
        if agents.blew_up:
            return
        progress, loss = self.progress, self._loss(objective, agents.mean())
        progress.layout, progress.model, progress.steps = (
            layout,
            agents.mean().tolist(),
            agents.step,
        )
        point = {"step": agents.step, "loss": loss, "consensus_error": agents.consensus_error}
        for name, value in (point | {"bytes_sent": pool.node.links.bytes_sent}).items():
            progress.curves.setdefault(name, []).append(value)
        self._watch(progress.curves)
        if pool.node.now() >= self._reported + _SECONDS_BETWEEN_REPORTS:
            self._reported, peers = pool.node.now(), sorted(pool.node.links.peers.items())
            delays = ", ".join(f"{name} {1e3 * (peer.seconds or 0):.0f} ms" for name, peer in peers)
            log.info("Step %d, loss %.6g, links: %s.", agents.step, loss, delays or "none")
            self._save_progress()

    def _loss(self, objective: Objective, x: Vector) -> float:
        """Without the L1 term and the weight decay, as `run` gives it."""
        own = objective.own_gradient(0, x)[0]
        l2 = objective.penalty.l2 - (self.spec.weight_decay or 0)
        return float(
            objective.pool.sum("the loss", [own]) / objective.agents + l2 @ np.square(x) / 2
        )

    def _save_progress(self) -> None:
        try:
            self.progress.save(self.folder)
        except OSError as error:  # To stop would cost the others this site's rows, for nothing.
            self._say(f"Cannot save progress ({error.strerror}). Free some space before the end.")


def _impersonal(outcome: Outcome) -> Outcome:
    return msgspec.structs.replace(outcome, description=impersonal(outcome.description))


@functools.lru_cache(16)  # Its steps are compiled, and the sites may start again many times.
def _learner(name: str, size: int, method: str, **recipe: Any) -> Learner:
    optimizer = recipes.make_optimizer(
        method, topology.ring(1), recipes.Recipe(learning_rate=1.0, **recipe)
    )
    return Learner(optimizer, [np.zeros(size)])
