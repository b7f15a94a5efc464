"""Each method at its best cell, with medians over its seeds."""

import collections
import dataclasses
import math
from collections.abc import Iterator, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np

from lead_jax._app.jobs.output import flat
from lead_jax._app.studies import choosing
from lead_jax._app.studies.designs import COSTS
from lead_jax._app.studies.plan import Cell, Plan
from lead_jax._app.studies.store import Run
from lead_jax._training.tuning import DISTANCE_TARGET, most_of_the_fall
from lead_jax._utils.labels import LABELS
from lead_jax._utils.version import VERSION

Row = dict[str, Any]

_ON_TEST_DATA = ("test_accuracy", "test_rmse", "test_loss")
_USUAL_TARGETS = {"distance": DISTANCE_TARGET, "gap": 1e-8}
_SOUND_GAP = 1e4  # So many roundings below f*, a run has found a better model.


@dataclasses.dataclass(frozen=True)
class Best:
    """A method at its best cell, under one value of each setting that is compared."""

    cell: Cell
    held: Row  # Those values.
    runs: list[Run]
    criterion: str
    rivals: list[Cell]
    tied: list[Cell]  # The other cells that end as well.
    equal: list[Cell]  # Those of them that also cost the same.

    @property
    def name(self) -> str:
        return LABELS.get(self.cell.method, self.cell.method)

    @property
    def status(self) -> str:
        return _status(self.runs)


class Report:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self._runs: dict[int, dict[int, Run]] = {id(cell): {} for cell in plan.cells}
        self._best: list[Best] | None = None
        texts = {v for cell in plan.cells for v in cell.choice.values() if isinstance(v, str)}
        self._namesakes = collections.Counter(PurePath(text).name for text in texts)

    def add(self, cell: Cell, seed: int, run: Run) -> None:
        if run.curves:
            plan, curves = self.plan, run.curves
            waits = plan.latency * curves["exchanges"] + plan.step_time * curves["step"]
            seconds = waits / 1e3 + 8 * curves["busiest_agent_bytes"] / (1e6 * plan.bandwidth)
            run = Run(run.row, curves | {"bits": 8 * curves["bytes_sent"], "seconds": seconds})
        self._runs[id(cell)][seed], self._best = run, None

    def has_failed(self, cell: Cell) -> bool:
        return any(run.row["status"] == "failed" for run in self._of(cell))

    def short(self, value: object) -> str:
        """A file goes by its name, and by its folder too where another has that name."""
        if not isinstance(value, str):
            return str(value)
        path = PurePath(value)
        return str(PurePath(*path.parts[-2:])) if self._namesakes[path.name] > 1 else path.name

    def in_words(self, settings: Row) -> str:
        return ", ".join(f"{name}={self.short(value)}" for name, value in settings.items())

    def label(self, best: Best) -> str:
        return f"{best.name} ({self.in_words(best.held)})" if best.held else best.name

    def recorded(self, name: str) -> bool:
        """Whether every sound run has this result."""
        rows = [run.row for runs in self._runs.values() for run in runs.values()]
        sound = [row for row in rows if row["status"] == "ok"]
        return bool(sound) and all(name in row for row in sound)

    @property
    def curve(self) -> str:
        """What a figure draws unless it says otherwise."""
        if self.plan.target_of == "loss" and self.recorded("gap"):
            return "gap"
        return self.plan.target_of

    @property
    def score(self) -> str:
        return next(filter(self.recorded, _ON_TEST_DATA), self.curve)

    def target(self) -> float:
        """By default, for a loss, all but a twentieth of the best method's fall."""
        plan = self.plan
        if plan.target is not None or plan.target_of in _USUAL_TARGETS:
            return _USUAL_TARGETS[plan.target_of] if plan.target is None else plan.target
        falls = (
            np.median([run.curves[plan.target_of][[-1, 0]] for run in best.runs], axis=0).tolist()
            for best in self.best()
            if best.status == "ok"
        )
        last, first = min(falls, default=(0, 0))
        target = most_of_the_fall(first, last)
        # Three digits, or as many more as keep the target apart from where the best run ends.
        rounded = (float(f"{target:.{digits}g}") for digits in range(3, 18))
        return next(value for value in rounded if abs(value - target) <= abs(target - last) / 4)

    def best(self) -> list[Best]:
        """Grouped by the values of what is compared."""
        if self._best is None:
            rivals: dict[str, dict[str, list[Cell]]] = {}
            for cell in self.plan.cells:
                methods = rivals.setdefault(repr(sorted(self._held(cell).items())), {})
                methods.setdefault(cell.method, []).append(cell)
            self._best = [self._chosen(c) for methods in rivals.values() for c in methods.values()]
        return self._best

    def costs(self, runs: Sequence[Run], target: float) -> dict[str, list[float]]:
        """What each run took to reach the target, or infinity."""
        return {
            cost: [choosing.cost_of(run, name, self.plan.target_of, target) for run in runs]
            for cost, name in COSTS.items()
        }

    def best_cells(self) -> list[Cell]:
        return [best.cell for best in self.best()]

    def results(self) -> list[Row]:
        target = self.target()
        return [
            {
                "algorithm": best.cell.method,
                **_medians(best.runs),
                "seeds": len(best.runs),
                "to_target": {
                    cost: _finite(np.median(values))
                    for cost, values in self.costs(best.runs, target).items()
                },
                "chosen_by": best.criterion,
                "tied_with": [cell.choice for cell in best.tied],
                "settings": best.cell.settings,
                "version": VERSION,
            }
            for best in self.best()
        ]

    def flat_results(self) -> list[Row]:
        rows = []
        for best, result in zip(self.best(), self.results(), strict=True):
            costs = {f"{cost}_to_target": value for cost, value in result.pop("to_target").items()}
            result["tied_with"] = "; ".join(map(self.in_words, result["tied_with"]))
            rows.append(
                {"algorithm": result["algorithm"], **best.cell.choice, **flat(result), **costs}
            )
        return rows

    def every_run(self) -> list[Row]:
        target, rows = self.target(), []
        chosen = {id(best.cell) for best in self.best()}
        tied = {id(cell) for best in self.best() if best.tied for cell in (best.cell, *best.tied)}
        for cell in self.plan.cells:
            for seed, run in sorted(self._runs[id(cell)].items()):
                row = {"algorithm": cell.method, **cell.choice, "seed": cell.seed(seed)}
                row |= flat(run.row) | {"best": id(cell) in chosen, "tied": id(cell) in tied}
                if run.curves:
                    row |= {name: run.curves[name][-1].item() for name in ("gradients", "seconds")}
                costs = self.costs([run], target).items()
                rows.append(row | {f"{cost}_to_target": _finite(value) for cost, (value,) in costs})
        return rows

    def remarks(self) -> Iterator[str]:
        runs = [run for cell in self.plan.cells for run in self._of(cell)]
        yield from dict.fromkeys(
            f"Some runs failed. {run.row['message']}" for run in runs if "message" in run.row
        )
        if any(map(_beats_the_supplied_optimum, runs)):
            yield "A run ends below the loss at the problem's own optimum, so that is no optimum."
        for best in self.best():
            if best.status == "ok":
                yield from self._edges(best)

    def _edges(self, best: Best) -> Iterator[str]:
        """A value is worth going past only if the rule prefers it to each of the others."""
        for name, value in best.cell.choice.items():
            grid = set(filter(choosing.is_number, (cell.settings[name] for cell in best.rivals)))
            if len(grid) < 2 or any(cell.settings[name] != value for cell in best.equal):
                continue
            if value in (min(grid), max(grid)) and not _has_nothing_below(value, grid):
                yield (
                    f"The best {name} of {self.label(best)}, {value:g}, lies at the edge of its"
                    f" grid. Add {'smaller' if value == min(grid) else 'larger'} values."
                )

    def _of(self, cell: Cell) -> list[Run]:
        return [run for _, run in sorted(self._runs[id(cell)].items())]

    def _held(self, cell: Cell) -> Row:
        return {name: value for name, value in cell.choice.items() if name in self.plan.compare}

    def _chosen(self, cells: list[Cell]) -> Best:
        runs = list(map(self._of, cells))
        criterion, choice = choosing.choose(self.plan, cells, runs)
        tied, equal = ([cells[i] for i in places if i != choice.best] for places in choice[1:])
        cell = cells[choice.best]
        return Best(cell, self._held(cell), runs[choice.best], criterion, cells, tied, equal)


def _status(runs: Sequence[Run]) -> str:
    found = {run.row["status"] for run in runs}
    return next(status for status in ("failed", "diverged", "ok") if status in found)


def _medians(runs: Sequence[Run]) -> Row:
    row: Row = {}
    for name in dict.fromkeys(name for run in runs for name in run.row):
        values = [run.row[name] for run in runs if name in run.row]
        if isinstance(values[0], str | dict):
            row[name] = _status(runs) if name == "status" else values[0]
        elif isinstance(values[0], bool):
            row[name] = 2 * sum(values) > len(values)
        else:
            row[name] = type(values[0])(np.median(values))
    return row


def _beats_the_supplied_optimum(run: Run) -> bool:
    if run.row["status"] != "ok" or "optimum_gradient_norm" not in run.row:
        return False
    least = run.row["optimal_loss"]
    return run.row["loss"] < least - _SOUND_GAP * np.finfo(run.row["dtype"]).eps * (1 + abs(least))


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _has_nothing_below(value: float, grid: set[float]) -> bool:
    """A count of 1, as of bits or rounds, and a rate of 0 have nothing below them."""
    return value == min(grid) == (1 if isinstance(value, int) else 0)
