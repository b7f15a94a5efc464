"""A site's part in training a network: `run`'s job, on this site's share.

The sites first agree on their terms: the members, and the model's inputs and classes. Those are
stored, and handed to any site that comes later, so that nobody has to stop for it.
"""

import contextlib
import dataclasses
import functools
import json
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from lead_jax._app.jobs import (
    at_a_site,
    earlier_journals,
    job,
    migration,
    network_results,
    recipes,
    schedules,
)
from lead_jax._app.jobs.at_a_site import Part
from lead_jax._app.jobs.folder import Row
from lead_jax._app.jobs.network_steps import NetworkSteps
from lead_jax._app.jobs.own_data import OwnData
from lead_jax._app.jobs.private_site import PrivateData
from lead_jax._app.jobs.spec import MAY_BE_CODE, Spec, section
from lead_jax._federation import runner
from lead_jax._federation.early_stopping import EarlyStopping
from lead_jax._federation.holdings import Holdings
from lead_jax._federation.journal import Journal, Result
from lead_jax._federation.learner import checked_settings
from lead_jax._federation.net.node import MOST_FORWARDED, log_printable
from lead_jax._federation.private_steps import PrivateSteps
from lead_jax._federation.runner import Meeting, Runner
from lead_jax._federation.training import Conduct, Training
from lead_jax._privacy.ledger import Accounts, default_ledger
from lead_jax._problems import private_linear, user_code
from lead_jax._problems.saved_model import SavedModel, load_model
from lead_jax._problems.text import TEXT_MODELS
from lead_jax._training.loop import History
from lead_jax._utils import model_file
from lead_jax._utils.version import VERSION
from lead_jax.data._dataset import set_aside
from lead_jax.topology import ring

# These concern one site's own files. All sites must have the other flags alike.
_OWN = ("data", "test", "target", "samples", "holdout", "min_cell", "ignore", *section("header"))
_OF_A_VERDICT = ("status", "missing", "suspect", "away")


def method_of(spec: Spec) -> str:
    usual = "local_lead" if spec.problem in TEXT_MODELS and not spec.epsilon else "lead"
    return recipes.checked(spec.algorithm or usual)


class NetworkFlags(NamedTuple):
    """The flags of `site` that only a network takes."""

    validation: float | None = None
    stop_after: int | None = None
    ledger: str | None = None
    budget: float | None = None


class _Live(NamedTuple):
    job: job.Job
    training: Training
    steps: NetworkSteps


class NetworkJob:
    needs_every_member = False

    def __init__(self, spec: Spec, part: Part, flags: NetworkFlags) -> None:
        self.spec, self.part, self._flags, folder = spec, part, flags, part.folder
        self.method = method_of(spec)
        for option, _ in spec.option:
            recipes.require_option(option, [self.method])
        checked_settings(recipes.make_optimizer(self.method, ring(2), recipes.Recipe()), 0.0)
        self.model_path = folder.path / f"model-{recipes.stem(self.method)}.npz"
        self._checkpoints = folder.path / "checkpoints"
        # The run's count is kept twice, as to delete its checkpoints must not reset it.
        given_accounts = [self._checkpoints, folder.path], flags.ledger, flags.budget
        self._accounts = functools.partial(
            Accounts, *given_accounts, default=default_ledger(spec.data or "")
        )
        given = spec, part.kit.name, functools.cache(log_printable), folder.version
        self._data = PrivateData(*given, self._accounts) if spec.epsilon else OwnData(*given)

        shared = {name: value for name, value in vars(spec).items() if name not in _OWN}
        code = {name: user_code.fingerprint(shared[name]) for name in MAY_BE_CODE}
        shared |= code | {"norm": str(spec.norm), "the examples' shape": self._data.shape}
        shared |= {"job": part.name, "validation": flags.validation, "stop_after": flags.stop_after}
        self._shared, self._settings = (
            shared,
            {"site": part.kit.name, **shared, "data": self._data.digest},
        )
        if not (schedules.depends_on_the_length(job.schedule_of(spec)) or spec.epsilon):
            del self._settings["steps"]
        folder.check(self._settings, part.resume)
        self.journal = Journal(
            folder.path, earlier_journals.of_a_network(folder, self.model_path.name)
        )
        self._live: _Live | None = None
        self._without = at_a_site.left_out(self)
        at_a_site.accept_the_missing(self)
        if (old := self.journal.entries.result) and (
            accepted := network_results.accepting(old, part.accept)
        ) != old:
            runner.rewrite(self, self.journal, accepted)

    def run(self) -> None:
        part, entries = self.part, self.journal.entries
        settings = self._shared | {"without": self._without, "accept": sorted(part.accept)}
        own_runner = Runner(part.kit, settings, self.journal, part.options)
        graph = (
            job.topology_of(self.spec, json.loads(entries.terms)["members"])
            if entries.terms
            else None
        )
        examples, lineage = (
            0 if self.spec.epsilon else self._data.count,
            self.journal.lineage(part.rejoin),
        )
        with own_runner.linked(MOST_FORWARDED, graph, lineage, examples):
            self._live = live = self._prepared(
                json.loads(own_runner.agree(self._terms)), own_runner
            )
            has_a_result = entries.result is not None and not self.falls_short(entries.result)
            with live.training.running(own_runner, may_be_alone=has_a_result):
                live.steps.take_all()
                result = own_runner.complete(self, live.training.convene)
        self._require_this_model(result)

    def attempt(self, meeting: Meeting) -> Result:
        assert self._live
        _, training, steps = self._live
        assert training.holdings.final
        stopped_early = training.holdings.final.step < self._live.job.steps
        result = network_results.pooled(
            meeting, training.holdings.final, steps.own_part(), stopped_early
        )
        return network_results.accepting(result, self.part.accept)

    def falls_short(self, result: Result) -> bool:
        return (self.spec.steps or 0) > result.steps and not result.content.get("stopped_early")

    def write(self, result: Result) -> list[Path]:
        entries, verdict = self.journal.entries, network_results.verdict(result)
        if live := self._live:
            self._require_this_model(result)
            self.part.folder.record(self._settings, live.job.decided)
            live.training.save()
            final, privacy = live.training.holdings.final, live.training.privacy
            own: Row = {"privacy": final.privacy} if final and final.privacy else {}
            about = live.job.problem.description | {"sites": result.content["row"]["sites"]} | own
            params, problem = live.training.holdings.learner.params, live.job.problem
            of_this_site: Row = {"privacy": privacy} if privacy else live.job.recoded
            # A private site has pooled no score, so its own test set's stays in its folder.
            if privacy and problem.test and (tested := problem.tested(params)):
                of_this_site[f"test_{tested[0]}"] = tested[1]
            entries.progress["own"] = {"about": about, "row": of_this_site}
        else:
            saved = self._stored_model(result)
            about, params = (
                entries.progress.get("own", {}).get("about", saved.description),
                saved.params,
            )
        about = {name: value for name, value in about.items() if name not in _OF_A_VERDICT}
        model_file.write(self.model_path, private_linear.folded(params, about), about | verdict)

        row = {"algorithm": self.method, "status": verdict["status"], **result.content["row"]}
        row = row | {"bytes_sent": row.get("bytes_sent", entries.bytes_sent)} | verdict
        row |= entries.progress.get("own", {}).get("row", {}) | {
            "version": row.get("version", VERSION)
        }
        return [
            self.model_path,
            *self.part.folder.write_results([row], {self.method: _history(entries.curves)}),
        ]

    def _terms(self, meeting: Meeting) -> str:
        pool = meeting.open_pool()
        members = int(pool.max("the number of members", [meeting.members]))
        if isinstance(self._data, PrivateData):
            self.part.folder.record(self._settings)  # What is spent from here on must resume.
            description = self._data.surveyed(meeting.masked_pool(), self.journal)
        else:
            description = self._data.described(pool)
        return json.dumps({"members": members, "description": description}, sort_keys=True)

    def _prepared(self, terms: dict[str, Any], own_runner: Runner) -> _Live:
        part, flags = self.part, self._flags
        graph, dataset = (
            job.topology_of(self.spec, terms["members"]),
            self._data.dataset(terms["description"]),
        )
        dataset = set_aside(dataset, flags.validation) if flags.validation else dataset
        own = job.for_a_site(self.spec, dataset, graph, terms["description"], log_printable)
        jax.config.update("jax_enable_x64", own.settings["dtype"] == "float64")
        list(map(log_printable, job.in_words(own.decided)))
        with self.journal.despite_a_full_disk():
            part.folder.record(self._settings, own.decided)

        self.journal.entries.progress.pop("survey", None)  # Its secret is of no more use.
        problem, private = own.problem, own.private
        recipe = migration.with_its_own_defaults(own, self.part.folder).recipe_for(self.method)
        optimizer = recipes.make_optimizer(self.method, graph, recipe)
        examples = jax.device_put(problem.shares.load(0))
        private_steps = None
        if private:
            accounts, lost = self._accounts(private.delta), self.journal.entries.progress
            private_steps = PrivateSteps(private, examples, problem.params, None, accounts, lost)
        holdings = Holdings(
            optimizer,
            problem.params,
            None,
            self._checkpoints,
            private_steps.private if private_steps else None,
        )
        stopping = EarlyStopping("loss" if flags.validation else None, None, flags.stop_after)
        conduct = Conduct(part.name, accept=part.accept, early_stopping=stopping)
        training = Training(holdings, self.journal, conduct, private_steps)
        steps = NetworkSteps(
            own, examples, training, own_runner, part.watch, bool(flags.stop_after)
        )
        return _Live(own, training, steps)

    def _require_this_model(self, result: Result) -> None:
        assert self._live
        final = self._live.training.holdings.final
        if final and final.step != result.steps:
            raise ValueError(
                f"Not all members took the further steps, so the stored result of step"
                f" {result.steps} stays. Start every site again with --resume."
            )

    def _stored_model(self, result: Result) -> SavedModel:
        copy = self._checkpoints / model_file.OF_A_SITE
        with contextlib.suppress(OSError, ValueError):
            return load_model(self.model_path)
        with contextlib.suppress(OSError, ValueError):
            if (saved := load_model(copy)).description["steps"] == result.steps:
                return dataclasses.replace(saved, description=saved.description | self._agreed())
        raise ValueError(
            f"{self.model_path} and {copy} are both gone or damaged. Copy the first from another"
            " site."
        )

    def _agreed(self) -> dict[str, Any]:
        """The model's description, as far as the terms have it."""
        terms = json.loads(self.journal.entries.terms or "{}")
        return terms.get("description", {}) | {"model": self.part.folder.stored["problem"]}


def _history(curves: dict[str, list[Any]]) -> History:
    """A value that was not taken is NaN."""
    return History(
        {n: np.array([np.nan if v is None else v for v in own]) for n, own in curves.items()}
    )
