"""Run a grid on a problem that is given as an object, with a study's store and its ranking."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from lead_jax._app.studies.inputs import Inputs
from lead_jax._app.studies.store import Run, Store
from lead_jax._problems.problem import Problem
from lead_jax._training import cells as batches
from lead_jax._training.marks import marks_of
from lead_jax._training.state import place, prepare

Cell = tuple[tuple[str, float], ...]
Curves = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Trial:
    """
    Attributes:
        name: With the data, the steps and the batch size, it must set its runs apart in a store.
        every: The steps between evaluations.
        more_marks: Other steps to evaluate.
    """

    name: str
    problem: Problem
    steps: int
    batch_size: int | None
    every: int
    svrg: bool = False
    more_marks: tuple[int, ...] = ()
    inputs: Inputs = dataclasses.field(default_factory=Inputs)

    def key(self, method: str, cell: Cell, seed: int) -> list[Any]:
        data = self.problem.description.get("data_digest")
        return [self.name, data, self.steps, self.batch_size, method, cell, seed]

    def run(
        self,
        method: str,
        make_optimizer: Callable[..., Any],
        cells: Sequence[Cell],
        seeds: Sequence[int],
        store: Store | None,
        finished: Callable[[int], object] = lambda runs: None,
    ) -> Curves:
        """Curves with axes for the cells, the seeds and the steps. The store's runs are reused.

        A run that diverged has infinities from there on, as its loss and its distance.
        """
        keys = {(cell, seed): self.key(method, cell, seed) for cell in cells for seed in seeds}
        runs = {own: store.get(key, self.inputs) if store else None for own, key in keys.items()}
        marks = np.union1d(marks_of(self.steps, self.every), np.array(self.more_marks, int))
        prepared: tuple[batches.CellRunner, batches.Start] | None = None
        for seed in seeds:
            lacking = [cell for cell in dict.fromkeys(cells) if not runs[cell, seed]]
            while lacking:
                runner, start = prepared = prepared or self._runner(make_optimizer, lacking)
                batch, lacking = lacking[: runner.size], lacking[runner.size :]
                numbers, start = list(map(dict, batch)), start._replace(seed=seed)
                done = runner.run(numbers, start, marks, stop_when_lost=True)
                for index, cell in enumerate(batch):
                    runs[cell, seed] = new = _run_of(done, index, marks)
                    if store:
                        store.put(keys[cell, seed], new, self.inputs)
                finished(len(batch))
        found = [run.curves for cell in cells for seed in seeds if (run := runs[cell, seed])]
        return {
            name: _restored(name, [own[name] for own in found]).reshape(len(cells), len(seeds), -1)
            for name in found[0]
            if all(name in own for own in found)
        }

    def _runner(
        self, make_optimizer: Callable[..., Any], cells: Sequence[Cell]
    ) -> tuple[batches.CellRunner, batches.Start]:
        problem, sample = self.problem, make_optimizer(**dict(cells[0]))
        given = problem.params, problem.shares, sample, self.batch_size, self.svrg, None
        setup, shares = prepare(problem.loss_fn, *given)
        setup = problem.measured(setup)
        start = batches.Start(0, problem.params, place(setup, shares), problem.optimum)
        most = batches.most_at_once(setup, problem.params, None, start.data)
        return batches.CellRunner(setup, make_optimizer, batches.even_size(len(cells), most)), start


def _run_of(done: batches.Finished, index: int, marks: np.ndarray) -> Run:
    """A batch ends early once all its runs have diverged."""
    lost = np.logical_or.accumulate(~done.healthy[index])
    curves = {name: values[index] for name, values in done.curves.items()}
    curves |= {n: np.where(lost, np.inf, curves[n]) for n in curves.keys() & {"loss", "distance"}}
    whole = {n: np.pad(values, (0, len(marks) - len(lost)), "edge") for n, values in curves.items()}
    return Run({"status": "diverged" if lost.any() else "ok"}, whole | {"step": marks})


def _restored(name: str, curves: list[np.ndarray]) -> np.ndarray:
    """The store's JSON has neither infinities nor types."""
    values = np.where(np.isnan(curves), np.inf, curves)
    return values.astype(np.int64) if name in ("step", "bytes_sent") else values
