"""Cells that differ only in numbers, and so share one compilation."""

import dataclasses
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from lead_jax._app.jobs import convergence, recipes
from lead_jax._app.jobs.job import Job, prepare
from lead_jax._app.jobs.reading import Reader
from lead_jax._app.jobs.summary import summarize
from lead_jax._app.jobs.training import judged_at_the_end, train
from lead_jax._app.studies.inputs import Inputs
from lead_jax._app.studies.measuring import Recording, with_gap
from lead_jax._app.studies.optima import Optima
from lead_jax._app.studies.plan import Cell, Plan
from lead_jax._app.studies.store import Run
from lead_jax._core.agents import replicate
from lead_jax._core.inspection import exchanges
from lead_jax._core.variance_reduction import refreshes
from lead_jax._glm.solver import Solver
from lead_jax._problems.supervised import digest
from lead_jax._training import cells as batches
from lead_jax._training import state as states
from lead_jax._training.loop import History
from lead_jax._training.state import State
from lead_jax._utils.version import VERSION
from lead_jax.data._dataset import Dataset

_TRACED = ("learning_rate", "alpha", "gamma", "dual_rate", "gossip_momentum")
_OPERATIONS_A_SECOND = {"cpu": 1e11}  # An upper bound for two cores. Others get 1e14.


def numbers_of(cell: Cell) -> dict[str, float]:
    options = cell.options.keys() - {"fraction"}  # It decides a shape, so is never traced.
    names = (name for name in cell.settings if name in _TRACED or name in options)
    return {name: cell.settings[name] for name in names if isinstance(cell.settings[name], float)}


def grouped(cells: Sequence[Cell]) -> list[list[Cell]]:
    groups: dict[str, list[Cell]] = {}
    for cell in cells:
        fixed = cell.settings | dict.fromkeys(numbers_of(cell), "traced")
        groups.setdefault(repr((cell.method, fixed)), []).append(cell)
    return list(groups.values())


class Group:
    """Making one checks its settings and its memory, and raises if they will not do."""

    def __init__(self, cells: list[Cell], plan: Plan, reader: Reader, optima: Optima) -> None:
        self.cells, self.algorithm, self._reader = cells, cells[0].algorithm, reader
        self._lock, spec = threading.Lock(), cells[0].spec(0)
        job = prepare(spec, reader).for_method(self.algorithm)
        self.steps, self._x64 = job.steps, job.settings["dtype"] == "float64"
        self._optima, self._target_of = optima, plan.target_of
        self.recording = Recording.of(job, plan.quantities)
        self.inputs = Inputs.of(spec, self.algorithm, plan.source.folder)
        self._marks, job = self.recording.marks(job.steps), self.recording.applied_to(job)
        self._key = {
            **job.settings,
            "algorithm": self.algorithm,
            "given": sorted(name for name, value in vars(spec).items() if value is not None),
            **self.inputs.fingerprints,
            "version": VERSION,
            "test": _digest_of_test(job),
            "steps": job.steps,
            "recording": vars(self.recording),
            "tolerance": spec.tolerance,
        }
        recipe, problem = job.recipe_for(self.algorithm), job.problem
        self._make = functools.partial(recipes.make_optimizer, self.algorithm, job.topology, recipe)
        # A preconditioner is formed between periods, outside any trace.
        self._one_by_one = job.preconditions(self.algorithm)
        with jax.enable_x64(self._x64):
            optimizer, self.remarks = self._make(), job.remarks_on(self.algorithm)
            given = problem.params, problem.shares, optimizer, job.batch_size, spec.svrg, None
            setup, shares = states.prepare(problem.loss_fn, *given)
            self._setup = problem.measured(setup)
            most = batches.most_at_once(setup, problem.params, None, _shapes(shares))
            stacked = jax.eval_shape(lambda: replicate(problem.params, setup.agents))
            self._exchanges = exchanges(optimizer, stacked)
        gains = problem.linear is not None or jax.default_backend() != "cpu"
        self.size = batches.even_size(len(cells), most if gains and not self._one_by_one else 1)
        self._runner = batches.CellRunner(self._setup, self._make, self.size)
        size = sum(np.size(leaf) for leaf in jax.tree.leaves(problem.params))
        examples = (setup.batch_size or 0) * setup.agents or setup.examples
        # A lower bound: a product and a sum for each parameter and example, there and back.
        work = (100 if job.open_ended else job.steps) * size * (4 * examples + 20 * setup.agents)
        self.least_seconds = work / _OPERATIONS_A_SECOND.get(jax.default_backend(), 1e14)

    def key(self, cell: Cell, seed: int) -> dict[str, Any]:
        numbers = numbers_of(cell)
        options = self._key["options"]
        options = options | {name: numbers.pop(name) for name in options if name in numbers}
        return self._key | numbers | {"options": options, "seed": cell.seed(seed)}

    def check(self, cell: Cell) -> None:
        """A traced number escapes the method's own checks."""
        self._make(**numbers_of(cell))

    def run(
        self, cells: Sequence[Cell], seed: int, reached: Callable[[int], object]
    ) -> Iterator[Run]:
        with self._lock:
            job = prepare(self.cells[0].spec(seed), self._reader).for_method(self.algorithm)
        with jax.enable_x64(self._x64):
            optimum = self._optima.of(job) if self.recording.optimum else None
            if self._target_of in ("gap", "distance") and not optimum:
                raise ValueError(f"There is no optimum from which to take the {self._target_of}.")
            if self._target_of == "distance" and optimum and optimum.model is None:
                raise ValueError('Many models are optimal. Use target_of = "gap", or an l2.')
            job, dtype = self.recording.applied_to(job, optimum), job.settings["dtype"]
            solver = convergence.solver_for(job, self.algorithm, range(job.topology.agents))
            trained = self._in_turn if self._one_by_one else self._together
            for state, history in trained(cells, job, solver, reached):
                history = with_gap(history, optimum, dtype)
                row = summarize(job, self.algorithm, solver, state, history).row | {"dtype": dtype}
                if optimum:
                    row |= {"optimal_loss": optimum.value, **optimum.certificate}
                yield Run(row, history.curves | self._costs(job, history))

    def _together(
        self,
        cells: Sequence[Cell],
        job: Job,
        solver: Solver | None,
        reached: Callable[[int], object],
    ) -> Iterator[tuple[State, History]]:
        problem, marks = job.problem, self._marks
        setup = _with_counts(self._setup, problem.shares)
        data = states.place(setup, problem.shares)
        start = batches.Start(job.recipe.seed, problem.params, data, problem.optimum)
        runner = (
            self._runner
            if setup == self._setup
            else batches.CellRunner(setup, self._make, self.size)
        )
        try:
            done = runner.run(list(map(numbers_of, cells)), start, marks, reached, True)
        except jax.errors.JAXTypeError:  # A user's method may not accept traced numbers.
            yield from self._in_turn(cells, job, None, reached)
            return
        final = jax.device_get(dataclasses.replace(done.state, opt_state=None))
        for index, healthy in enumerate(done.healthy):
            count = len(healthy) if healthy.all() else healthy.argmin() + 1
            curves = {name: values[index, :count] for name, values in done.curves.items()}
            history = History(
                {"step": marks[:count], **curves}, "ok" if healthy.all() else "diverged"
            )
            state = jax.tree.map(lambda leaf, index=index: jax.device_put(leaf[index]), final)
            yield state, judged_at_the_end(history)

    def _in_turn(
        self,
        cells: Sequence[Cell],
        job: Job,
        solver: Solver | None,
        reached: Callable[[int], object],
    ) -> Iterator[tuple[State, History]]:
        for cell in cells:
            optimizer = self._make(**numbers_of(cell), seed=job.recipe.seed)
            state = job.problem.start(optimizer, batch_size=job.batch_size, svrg=job.spec.svrg)
            yield train(job, "", state, self._marks.tolist(), None, None, solver, watched=False)
        reached(job.steps)

    def _costs(self, job: Job, history: History) -> dict[str, np.ndarray]:
        steps, setup = history["step"], self._setup
        gradients = steps * ((setup.batch_size or 0) * setup.agents or setup.examples)
        if setup.svrg_probability:
            gradients = 2 * gradients + setup.examples * refreshes(setup.svrg_probability, steps)
        return {
            "gradients": gradients,
            "exchanges": np.array(list(map(self._exchanges, steps.tolist()))),
            "bytes_per_agent": history["bytes_sent"] / setup.agents,
        }


def _with_counts(setup: states.Setup, shares: states.Shares) -> states.Setup:
    """A seed may change whether a random split is even."""
    return dataclasses.replace(setup, equal_shares=len(set(shares.counts)) == 1)


def _shapes(shares: states.Shares) -> states.Data:
    leading = len(shares.counts), max(shares.counts)

    def shape(leaf: np.ndarray) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((*leading, *leaf.shape[1:]), leaf.dtype)

    counts = jax.ShapeDtypeStruct(leading[:1], np.int32)
    return states.Data(jax.tree.map(shape, shares.load(0)), counts)


def _digest_of_test(job: Job) -> str | None:
    return job.problem.test and digest(Dataset(*job.problem.test))
