"""What `lead-jax site` does: agree on a task, solve it, and write what `run` writes."""

import argparse
import collections
import dataclasses
import functools
import hashlib
import json
import sys
import time

import jax
import numpy as np

from lead_jax import topology
from lead_jax._app.jobs import arguments, convergence, output, recipes
from lead_jax._convex.objective import Objective, Share
from lead_jax._convex.solver import Solver
from lead_jax._problems import supervised
from lead_jax._problems.linear_models import class_scores, regression
from lead_jax._problems.problem import score
from lead_jax._problems.saved_model import save_model
from lead_jax._sites import agreement, kits
from lead_jax._sites.learner import Learner
from lead_jax._sites.node import Node, log
from lead_jax._sites.pool import Pool
from lead_jax._sites.tables import Progress, Task, Trainer
from lead_jax._training.loop import History
from lead_jax._utils import files
from lead_jax._utils.scalars import Scalars
from lead_jax.base import PyTree
from lead_jax.data import _load, _tabular
from lead_jax.data._arrays import npz_arrays
from lead_jax.data._dataset import dense

_SHARED_FLAGS = [
    "problem",
    "l2",
    "l1",
    "box",
    "standardize",
    "weight_decay",
    "missing",
    "tolerance",
    "steps",
    "alpha",
    "gamma",
    "dual_rate",
]
_PROGRESS_VERSION = 1
_MOST_STEPS = 100_000
_SECONDS_BETWEEN_REPORTS = 2


class SiteJob:
    def __init__(self, args: argparse.Namespace) -> None:
        jax.config.update("jax_enable_x64", True)
        self.args, self.kit, notes = args, kits.load(args.kit), list[str]()
        self.method, self.choices = args.algorithm or "lead", arguments.columns(args)
        if not _load.is_table(path := files.existing(args.data, "--data"), self.choices):
            raise ValueError(
                f"A site reads one table, and {path} is none. Save it as CSV or Parquet."
            )
        self.table = agreement.OwnTable.read(path, self.choices, notes)
        self.test = args.test and files.existing(args.test, "--test")
        self._say = functools.cache(log.info)  # The sites agree again and again, and mostly alike.
        for note in notes:
            log.info("%s", note)
        self.settings = {
            name: getattr(args, name) for name in _SHARED_FLAGS
        } | self.table.settings()
        self.settings |= {"algorithm": self.method, **arguments.codec_settings(args)}
        self.curves, self._reported = collections.defaultdict[str, list](list), 0.0
        self.scalars = Scalars(args.tensorboard, self.kit.name)
        self._learner = functools.cache(self._new_learner)

    def run(self) -> None:
        args, progress = self.args, Progress()
        if args.out:
            own = {k: v for k, v in self.settings.items() if k not in ("steps", "tolerance")}
            files.claim_folder(
                args.out, {"site": self.kit.name, **own}, args.resume, output.FORMAT_VERSION
            )
            progress = self._resumed()
        self.node = Node(self.kit, self.settings, args.listen)
        try:
            ending = args.steps or _MOST_STEPS, args.steps is None or args.tolerance is not None
            progress = Trainer(
                self.node, self._agree, self._reviewed, progress, args.wait, *ending
            ).run()
        finally:
            self.node.close()
        self._finish(progress)

    def _agree(self, pool: Pool) -> Task | None:
        args, dataset = self.args, self.table.agreed(pool, lambda text: self._say("%s", text))
        classes = agreement.classes_of(dataset, pool, args.problem)
        if classes is not None and len(classes) < 2:
            return None
        rows, inputs = float(pool.sum([len(dataset.labels)])), dataset.features.shape[1]
        description: dict[str, PyTree] = {
            "model": "linear" if classes is None else "logistic",
            "features": list(dataset.feature_names),
            "input_shape": [inputs],
            "encoding": dataset.encoding,
        }
        if classes is not None:
            description["classes"] = (classes := supervised.classes_in(classes)).tolist()
        if args.standardize:
            mean = pool.sum([dense(dataset.features).sum(axis=0)]) / rows
            spread = np.sqrt(
                pool.sum([np.square(dense(dataset.features) - mean).sum(axis=0)]) / rows
            )
            scale = np.where(spread > 1e-13 * abs(mean), spread, 1)
            description |= {"mean": mean.tolist(), "scale": scale.tolist()}
        self.dataset, sites = dataset, len(pool.view.sites)
        count = None if classes is None else len(classes)
        l2 = 1e-4 * (classes is not None) if args.l2 is None else args.l2
        penalty = convergence.penalty_of(args, inputs, count, l2, args.weight_decay or 0.0)
        features = supervised.as_inputs(dataset.features, description, np.float64)
        share = Share(
            features, supervised.targets(dataset.labels, classes, np.float64), sites / rows
        )
        objective = Objective({0: share}, sites, inputs, count, penalty, pool)
        solver = Solver(objective, args.tolerance or 1e-6, patience=max(1000, 4 * sites**2))
        layout = json.dumps([description["features"], description.get("classes")])
        digest = hashlib.sha256(layout.encode()).hexdigest()[:16]
        return Task(solver, description, digest, functools.partial(self._learner, objective.size))

    def _new_learner(self, size: int) -> Learner:
        args, compressor = self.args, arguments.compressor(self.args)
        recipe = recipes.Recipe(
            1.0, args.alpha, args.gamma, None, args.dual_rate, None, compressor, args.seed
        )
        recipe = recipes.mixing_for(self.method, recipe, size)
        optimizer = recipes.make_optimizer(self.method, topology.ring(1), recipe)
        learner = Learner(optimizer, [np.zeros(size)], self.kit.name)
        learner.adopts = False  # The sites start from their mean.
        return learner

    def _reviewed(self, progress: Progress) -> None:
        found = {"step": progress.steps, "loss": progress.loss, "bytes_sent": self.node.bytes_sent}
        for name, value in {**found, "consensus_error": progress.consensus_error}.items():
            self.curves[name].append(value)
        self.scalars.extend(self.curves)
        if not progress.converged and time.monotonic() < self._reported + _SECONDS_BETWEEN_REPORTS:
            return
        self._reported = time.monotonic()
        links = (
            f"{name} {1e3 * (p.seconds or 0):.0f} ms" for name, p in sorted(self.node.peers.items())
        )
        state = "converged" if progress.converged else f"links: {', '.join(links) or 'none'}"
        if not progress.converged or self.args.steps is None:
            log.info("Step %d, loss %.6g, %s.", progress.steps, progress.loss, state)
        if self.args.out and self.args.checkpoint_every != 0 and not progress.diverged:
            stored = {"layout": progress.layout, "model": progress.model, "steps": progress.steps}
            try:
                with (
                    files.replacing(self.args.out / "progress.npz") as path,
                    path.open("wb") as file,
                ):
                    np.savez(file, format_version=_PROGRESS_VERSION, **stored)  # type: ignore[arg-type]
            except OSError as error:
                self._say(
                    "Cannot save progress (%s). Free some space before the end.", error.strerror
                )

    def _resumed(self) -> Progress:
        if not (path := self.args.out / "progress.npz").exists():
            return Progress()
        stored = npz_arrays(path)
        files.check_version(path, stored["format_version"].item(), _PROGRESS_VERSION)
        log.info("Resuming at step %d.", stored["steps"])
        return Progress(stored["layout"].item(), stored["model"], int(stored["steps"]))

    def _finish(self, progress: Progress) -> None:
        assert progress.task is not None
        args, description = self.args, {**progress.task.description, "sites": list(progress.sites)}
        outputs = progress.task.solver.objective.outputs
        matrix = progress.model.reshape(-1, outputs) if outputs > 1 else progress.model
        params = {"weights": matrix[:-1], "bias": matrix[-1]}
        if outputs > 1 and not args.weight_decay:
            params["bias"] = params["bias"] - params["bias"].mean()
        result = {
            "algorithm": self.method,
            "status": "diverged" if progress.diverged else "ok",
            "converged": progress.converged,
            "steps": progress.steps,
            "loss": progress.loss,
            "consensus_error": progress.consensus_error,
            "bytes_sent": self.node.bytes_sent,
            "sites": list(progress.sites),
        }
        if self.test and not progress.diverged:
            result |= self._tested(params, description)
        print(files.to_json([result]) if args.json else output.table([result]), flush=True)
        if not progress.converged:
            advice = "Try more --steps, a smaller --gamma or a larger --l2."
            print(f"{self.method} did not reach the optimum. {advice}", file=sys.stderr)
        if args.out:
            try:
                self._write(result, params, description)
            except OSError as error:
                raise OSError(
                    f"Cannot write in {args.out} ({error}). Free some space, and --resume."
                ) from None

    def _tested(self, params: PyTree, description: dict[str, PyTree]) -> dict[str, float]:
        train = dataclasses.replace(self.dataset, encoding=description["encoding"])
        features, labels = _tabular.read_test(self.test, train, self.choices, [])
        classes = np.array(description["classes"]) if "classes" in description else None
        test = (
            supervised.as_inputs(features, description, np.float64),
            supervised.targets(labels, classes, np.float64),
        )
        name, value = score(
            regression if classes is None else class_scores, params, test, classes is not None
        )
        return {f"test_{name}": value}

    def _write(
        self, result: dict[str, PyTree], params: PyTree, description: dict[str, PyTree]
    ) -> None:
        model = self.args.out / f"model-{self.method}.npz"
        if result["status"] == "ok":
            save_model(model, params, description)
        else:
            model.unlink(missing_ok=True)
        history = History({name: np.array(values) for name, values in self.curves.items()})
        output.write_results(self.args.out, [result], {self.method: history})
