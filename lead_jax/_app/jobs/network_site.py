"""A site's part in training a network: `run`'s job, on this site's share and in a `Site`'s loop.

The sites first agree on their terms: the members, and the model's inputs and classes. Those are
stored, and handed to any site that comes later, so that nobody has to stop for it.
"""

import contextlib
import functools
import json
import time
from collections.abc import Callable, Collection, Iterator
from typing import Any

import jax
import msgspec
import numpy as np

from lead_jax._app.jobs import job, recipes
from lead_jax._app.jobs.folder import Folder, Row
from lead_jax._app.jobs.own_data import OwnData
from lead_jax._app.jobs.private_site import PrivateData
from lead_jax._app.jobs.spec import Spec, section
from lead_jax._federation.identity.kits import Kit
from lead_jax._federation.identity.pairs import PairKeys
from lead_jax._federation.learner import checked_settings
from lead_jax._federation.masking import MaskedPool
from lead_jax._federation.net.node import MOST_FORWARDED, Node, log, log_printable
from lead_jax._federation.pool import RemotePool, gather
from lead_jax._federation.protocol.links import printable
from lead_jax._federation.site import Site
from lead_jax._federation.tree import Tree, ViewChanged
from lead_jax._pooling.contract import Pool
from lead_jax._privacy.ledger import Accounts
from lead_jax._problems import user_code
from lead_jax._problems.problem import Problem
from lead_jax._problems.saved_model import load_model
from lead_jax._problems.text import TEXT_MODELS
from lead_jax._tables.policy import Refusal
from lead_jax._training.loop import History
from lead_jax._training.step import own_batch
from lead_jax._utils import files, model_file
from lead_jax._utils.version import VERSION
from lead_jax.base import PyTree
from lead_jax.topology import ring

_VERSION = 1
_SECONDS_BETWEEN_REPORTS = 10
_EXAMPLES_AT_ONCE = 256
# These concern one site's own files. All sites must have the other flags alike.
_OWN = ("data", "test", "target", "samples", "holdout", "min_cell", "ignore", *section("header"))


def method_of(spec: Spec) -> str:
    usual = "local_lead" if spec.problem in TEXT_MODELS and not spec.epsilon else "lead"
    return recipes.checked(spec.algorithm or usual)


class Journal(msgspec.Struct):
    """What training.json holds."""

    format_version: int
    terms: str | None = None
    bytes_sent: int = 0
    curves: dict[str, list[float | int]] = {}


class _UntilTermsCome(Tree):
    """Sites stop agreeing as soon as one hands them terms that were agreed earlier."""

    def is_stale(self) -> bool:
        return super().is_stale() or bool(self.node.links.terms)


class _Agreeing(_UntilTermsCome, RemotePool):
    pass


class _AgreeingUnderMasks(_UntilTermsCome, MaskedPool):
    pass


class _SiteOnNode(Site):
    """Its links are open already, and the others have been waited for."""

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Node]:
        self._node.meet_the_others(0)
        yield self._node


class NetworkJob:
    """Making one reads the site's files and its folder, so that their faults show at once."""

    def __init__(
        self,
        spec: Spec,
        kit: Kit,
        folder: Folder,
        resume: bool,
        without: Collection[str] = (),
        ledger: str | None = None,
        budget: float | None = None,
    ) -> None:
        self._checkpoints, self._ledger = folder.path / "checkpoints", (ledger, budget)
        self.spec, self._kit, self.folder, self._without = spec, kit, folder, sorted(without)
        self.method = method_of(spec)
        for option, _ in spec.option:
            recipes.require_option(option, [self.method])
        checked_settings(recipes.make_optimizer(self.method, ring(2), recipes.Recipe()), 0.0)
        self.model_path = folder.path / f"model-{recipes.stem(self.method)}.npz"
        accounts = functools.partial(Accounts, self._checkpoints, ledger, budget)
        given = spec, kit.name, functools.cache(log_printable), folder.version
        self._data = PrivateData(*given, accounts) if spec.epsilon else OwnData(*given)
        shared = {name: value for name, value in vars(spec).items() if name not in _OWN}
        code = {n: user_code.fingerprint(shared[n]) for n in ("problem", "algorithm", "compressor")}
        shared |= code | {"norm": str(spec.norm), "the examples' shape": self._data.shape}
        self._shared = shared | {"without": self._without}
        self._settings = {"site": kit.name, **shared, "data": self._data.digest}
        if not (job.has_cosine(spec) or spec.epsilon):
            del self._settings["steps"]
        folder.check(self._settings, resume)
        self._journal, self._journal_path = Journal(_VERSION), folder.path / "training.json"
        if self._journal_path.exists():
            self._journal = files.read_struct(self._journal_path, Journal, _VERSION)

    def stored_result(self) -> Row | None:
        """The folder's, unless more steps are asked for. `--without` accepts a partial one."""
        row = next(iter(self.folder.results()), None)
        if row is None or (self.spec.steps or 0) > row["steps"]:
            return None
        if row.get("missing") and set(row["missing"]) <= set(self._without):
            row = {name: value for name, value in row.items() if name != "missing"} | {
                "status": "ok"
            }
            saved = load_model(self.model_path)
            self._write(
                row, saved.params, {k: v for k, v in saved.description.items() if k != "missing"}
            )
        return row

    def fit(self, listen: str | None, wait: float, watch: Callable[[Any], None]) -> Row:
        """Ends with the result, which is saved. `watch` is shown the curves."""
        terms, about = self._journal.terms, (self._kit, self._shared, listen, MOST_FORWARDED)
        graph = job.topology_of(self.spec, json.loads(terms)["members"]) if terms else None
        examples = 0 if self.spec.epsilon else self._data.count
        with contextlib.closing(Node(*about, graph, terms, examples=examples)) as node:
            node.links.bytes_sent += self._journal.bytes_sent
            if terms:
                node.meet_the_others(wait)
            self._journal.terms = terms or self._agreed(node, wait)
            agreed = json.loads(self._journal.terms)
            node.links.graph = graph = job.topology_of(self.spec, agreed["members"])
            dataset = self._data.dataset(agreed["description"])
            own = job.for_a_site(self.spec, dataset, graph, agreed["description"], log_printable)
            jax.config.update("jax_enable_x64", own.settings["dtype"] == "float64")
            list(map(log_printable, job.in_words(own.decided)))
            self.folder.record(self._settings, own.decided)
            self._save_journal(node)
            return self._trained(own, node, wait, watch)

    def _agreed(self, node: Node, wait: float) -> str:
        links = node.links
        while not links.terms:
            if links.ended:
                raise Refusal(printable(links.ended.refusal or "The others have finished."))
            try:
                pool: Pool = (in_the_open := gather(node, wait, _Agreeing))
                node.require_company(wait)
                members = int(in_the_open.max("the number of members", [len(links.members)]))
                if self.spec.epsilon:
                    self.folder.record(self._settings)  # What is spent from here on must resume.
                    pool = _AgreeingUnderMasks(node, PairKeys(self._kit), None)
                terms = {"members": members, "description": self._data.described(pool)}
                with node.lock:
                    links.agree(links.terms or json.dumps(terms, sort_keys=True))
            except ViewChanged:
                continue
            except Refusal as refusal:
                node.stop_all(refusal.public)
                raise
        return links.terms

    def _trained(self, own: job.Job, node: Node, wait: float, watch: Callable[[Any], None]) -> Row:
        problem, curves, reported = own.problem, self._journal.curves, -np.inf
        optimizer = recipes.make_optimizer(self.method, own.topology, own.recipe_for(self.method))
        examples, key = jax.device_put(problem.shares.load(0)), jax.random.key(own.recipe.seed)
        loss_fn = jax.jit(lambda params, batch: problem.loss_fn(params, batch))

        @jax.jit
        def gradient(params: PyTree, examples: PyTree, step: int, agent: int) -> PyTree:
            batch = own_batch(key, step, agent, examples, own.batch_size)
            return jax.grad(problem.loss_fn)(params, batch)

        def note() -> None:
            point: Row = {"step": site.step, "bytes_sent": site.bytes_sent}
            point |= (
                {} if own.private else {"loss": _mean_loss(problem, loss_fn, examples, site.params)}
            )
            for name, value in point.items():
                curves.setdefault(name, []).append(value)
            watch(curves)

        options: dict[str, Any] = {"checkpoints": self._checkpoints, "wait": wait}
        if own.private:
            ledger, budget = self._ledger
            options |= {
                "private": own.private,
                "data": examples,
                "ledger": ledger,
                "budget": budget,
            }
        site = _SiteOnNode(self._kit.folder, optimizer, problem.params, **options)
        site._node, every = node, self.spec.eval_every or own.evaluate_every(with_curves=True)
        with site:
            if site.step:
                log.info("Resuming at step %d.", site.step)
            kept = sum(step < site.step for step in curves.get("step", ()))
            curves |= {name: values[:kept] for name, values in curves.items()}
            agent = node.links.members.index(self._kit.name)
            while site.step < own.steps:
                if site.step % every == 0 or not curves.get("step"):
                    note()
                if time.monotonic() > reported + _SECONDS_BETWEEN_REPORTS:
                    reported = time.monotonic()
                    loss = "" if own.private else f", loss {curves['loss'][-1]:.4g}"
                    log.info("Step %d of %d%s.", site.step, own.steps, loss)
                    self._save_journal(node)
                site.update(
                    None if own.private else gradient(site.params, examples, site.step, agent)
                )
            site.finish()
            note()
            return self._result(own, site)

    def _result(self, own: job.Job, site: Site) -> Row:
        """The model is saved before it is tested."""
        problem, params, finished = own.problem, jax.device_get(site.params), site._meetings.final
        missing = sorted(set(site._node.links.members) - set(finished))
        verdict: Row = {"status": "partial" if missing else "ok", "sites": site.sites}
        verdict |= {"missing": missing} if missing else {}
        verdict |= {"privacy": site.privacy} if own.private else {}
        if missing and self.folder.results():
            raise ValueError(f"{', '.join(missing)} did not finish, so the stored result stays.")
        model_file.write(self.model_path, params, about := problem.description | verdict)
        row: Row = {"algorithm": self.method, "status": verdict["status"], "steps": site.step}
        measure, score = problem.tested(params) or ("", 0.0)
        if not own.private:  # A private site sends no score, and keeps its own.
            loss = site.average(self._journal.curves["loss"][-1], self._data.count)
            row["loss"], power = float(loss), 1 + (measure == "rmse")
            tested = len(problem.test[1]) if problem.test and measure else 0
            total, count = site.average([tested * score**power, tested])
            score = float(total / count) ** (1 / power) if measure else 0.0
        row |= {"consensus_error": 0.0, "bytes_sent": site.bytes_sent}
        row |= {f"test_{measure}": score} if measure else {}
        self._write(row := row | verdict | own.recoded | {"version": VERSION}, params, about)
        self._save_journal(site._node)
        return row

    def _write(self, row: Row, params: PyTree, about: dict[str, Any]) -> None:
        model_file.write(self.model_path, params, about | {"status": row["status"]})
        history = History({name: np.array(own) for name, own in self._journal.curves.items()})
        self.folder.write_results([row], {self.method: history})

    def _save_journal(self, node: Node) -> None:
        self._journal.bytes_sent = node.links.bytes_sent
        try:
            files.write_text(self._journal_path, json.dumps(msgspec.to_builtins(self._journal)))
        except OSError as error:  # To stop would cost the others this site's data, for nothing.
            log.warning(
                "Cannot save progress (%s). Free some space before the end.", error.strerror
            )


def _mean_loss(
    problem: Problem, loss: Callable[..., Any], examples: PyTree, params: PyTree
) -> float:
    """On the examples that `run` takes for its curve."""
    count = problem.shares.counts[0]
    rows = np.arange(problem.evaluated or count) * count // (problem.evaluated or count)
    batches = np.split(rows, range(_EXAMPLES_AT_ONCE, len(rows), _EXAMPLES_AT_ONCE))
    losses = [loss(params, jax.tree.map(lambda a, at=at: a[at], examples)) for at in batches]
    return float(np.average(losses, weights=list(map(len, batches))))
