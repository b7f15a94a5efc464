"""Choose each method's best cell, and take medians over its seeds."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np

from lead_jax._app.jobs.output import flat
from lead_jax._app.studies.plan import COSTS, Cell, Plan
from lead_jax._app.studies.store import Run
from lead_jax._training.tuning import DISTANCE_TARGET, first_at, ranks
from lead_jax._utils.labels import LABELS
from lead_jax._utils.version import VERSION

Row = dict[str, Any]

_CRITERIA = ("validation_accuracy", "validation_rmse", "validation_loss", "distance", "loss")
_SCORES = ("test_accuracy", "test_rmse", "test_loss", "distance", "loss")
_SHARE_LEFT = 0.05


@dataclasses.dataclass(frozen=True)
class Best:
    """A method at its best cell, under one value of each setting that is compared."""

    cell: Cell
    held: Row  # Those values.
    runs: list[Run]
    rivals: list[Cell]

    @property
    def name(self) -> str:
        return LABELS.get(self.cell.method, self.cell.method)

    @property
    def condition(self) -> str:
        return in_words(self.held)

    @property
    def label(self) -> str:
        return self.name + f" ({self.condition})" * bool(self.held)


def in_words(settings: Row) -> str:
    """A file goes by its name, since its folder says nothing to a reader."""
    shown = {k: PurePath(v).name if isinstance(v, str) else v for k, v in settings.items()}
    return ", ".join(f"{name}={value}" for name, value in shown.items())


class Report:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self._runs: dict[int, dict[int, Run]] = {id(cell): {} for cell in plan.cells}

    def add(self, cell: Cell, seed: int, run: Run) -> None:
        if run.curves:
            plan, curves = self.plan, run.curves
            waits = plan.latency * curves["exchanges"] + plan.step_time * curves["step"]
            seconds = waits / 1e3 + 8 * curves["bytes_per_agent"] / (1e6 * plan.bandwidth)
            run = Run(run.row, curves | {"seconds": seconds})
        self._runs[id(cell)][seed] = run

    def has_failed(self, cell: Cell) -> bool:
        return any(run.row["status"] == "failed" for run in self._of(cell))

    @property
    def curve(self) -> str:
        """What the figures draw, and a target is a value of."""
        return self._first_of(("distance", "loss"))

    @property
    def score(self) -> str:
        return self._first_of(_SCORES)

    @property
    def criterion(self) -> str:
        return self._first_of(_CRITERIA)

    def target(self, best: Sequence[Best]) -> float:
        """By default, for a loss, all but a twentieth of the best method's fall."""
        if self.plan.target is not None or self.curve == "distance":
            return DISTANCE_TARGET if self.plan.target is None else self.plan.target
        falls = (
            np.median([run.curves["loss"][[-1, 0]] for run in own.runs], axis=0).tolist()
            for own in best
            if _status(own.runs) == "ok"
        )
        last, first = min(falls, default=(0, 0))
        return float(f"{last + _SHARE_LEFT * (first - last):.3g}")

    def best(self) -> list[Best]:
        """Grouped by the values of what is compared."""

        def held(cell: Cell) -> Row:
            return {name: value for name, value in cell.choice.items() if name in self.plan.compare}

        rivals: dict[str, dict[str, list[Cell]]] = {}
        for cell in self.plan.cells:
            rivals.setdefault(repr(sorted(held(cell).items())), {}).setdefault(
                cell.method, []
            ).append(cell)
        found, criterion, curve = [], self.criterion, self.curve
        for cells in (cells for methods in rivals.values() for cells in methods.values()):
            cell = min(cells, key=lambda cell: self._rank(cell, criterion, curve))
            found.append(Best(cell, held(cell), self._of(cell), cells))
        return found

    def costs(self, own: Best, target: float) -> dict[str, list[float]]:
        """What each seed took to reach the target, or infinity."""
        curve = self.curve
        return {
            c: [_cost(run, name, curve, target) for run in own.runs] for c, name in COSTS.items()
        }

    def best_cells(self) -> list[Cell]:
        return [own.cell for own in self.best()]

    def results(self) -> list[Row]:
        target = self.target(best := self.best())
        return [
            {
                "algorithm": own.cell.method,
                **_medians(own.runs),
                "seeds": len(own.runs),
                "to_target": {
                    cost: _finite(np.median(values))
                    for cost, values in self.costs(own, target).items()
                },
                "settings": own.cell.settings,
                "version": VERSION,
            }
            for own in best
        ]

    def flat_results(self) -> list[Row]:
        rows = []
        for own, result in zip(self.best(), self.results(), strict=True):
            costs = {f"{cost}_to_target": value for cost, value in result.pop("to_target").items()}
            rows.append(
                {"algorithm": result["algorithm"], **own.cell.choice, **flat(result), **costs}
            )
        return rows

    def every_run(self) -> list[Row]:
        return [
            {"algorithm": cell.method, **cell.choice, "seed": cell.seed(seed), **flat(run.row)}
            for cell in self.plan.cells
            for seed, run in sorted(self._runs[id(cell)].items())
        ]

    def remarks(self) -> Iterator[str]:
        failures = (run.row for cell in self.plan.cells for run in self._of(cell))
        yield from dict.fromkeys(
            f"Some runs failed. {row['message']}" for row in failures if "message" in row
        )
        for own in self.best():
            for name, value in own.cell.choice.items() if _status(own.runs) == "ok" else ():
                grid = {
                    cell.settings[name] for cell in own.rivals if _is_number(cell.settings[name])
                }
                if len(grid) > 1 and value in (min(grid), max(grid)) and not _least(value, grid):
                    yield (
                        f"The best {name} of {own.label}, {value:g}, lies at the edge of its grid."
                        f" Add {'smaller' if value == min(grid) else 'larger'} values."
                    )

    def _of(self, cell: Cell) -> list[Run]:
        return [run for _, run in sorted(self._runs[id(cell)].items())]

    def _first_of(self, names: Sequence[str]) -> str:
        rows = [run.row for runs in self._runs.values() for run in runs.values()]
        sound = [row for row in rows if row["status"] == "ok"]
        return next((n for n in names if sound and all(n in row for row in sound)), names[-1])

    def _rank(self, cell: Cell, criterion: str, curve: str) -> tuple[float, ...]:
        runs, plan = self._of(cell)[: self.plan.tuning_seeds], self.plan
        sign = -1 if criterion.endswith("accuracy") else 1
        ends = [sign * r.row[criterion] if r.row["status"] == "ok" else math.inf for r in runs]
        costs = [0.0]
        if plan.tune_by != "end" and plan.target is not None:
            costs = [_cost(run, COSTS[plan.tune_by], curve, plan.target) for run in runs]
        return self.has_failed(cell), *ranks(ends, costs)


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


def _cost(run: Run, name: str, curve: str, target: float) -> float:
    """At the first evaluation that meets the target."""
    if run.row["status"] != "ok":
        return math.inf
    return float(first_at(run.curves[curve], target, run.curves[name]))


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _least(value: float, grid: set[float]) -> bool:
    """A count of 1, as of bits or rounds, and a rate of 0 have nothing below them."""
    return value == min(grid) == (1 if isinstance(value, int) else 0)
