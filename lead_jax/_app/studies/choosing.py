"""Apply the rule that chooses a cell to one method's runs in a study."""

import math
from collections.abc import Sequence

import numpy as np

from lead_jax._app.studies.designs import COSTS
from lead_jax._app.studies.plan import Cell, Plan
from lead_jax._app.studies.store import Run
from lead_jax._training.tuning import Cells, Choice, first_at

_ON_VALIDATION_DATA = ("validation_accuracy", "validation_rmse", "validation_loss")


def choose(plan: Plan, cells: Sequence[Cell], runs: Sequence[Sequence[Run]]) -> tuple[str, Choice]:
    """The criterion and the choice. Neither depends on any other method, or on the cells' order."""
    order = sorted(range(len(cells)), key=lambda index: _place(cells[index]))
    started = [index for index in order if all(run.curves for run in runs[index])]
    tuning = [runs[index][: plan.tuning_seeds] for index in started]
    sound = [run for seeds in tuning for run in seeds if run.row["status"] == "ok"]
    curve = "distance" if all(cell.has_a_closed_form for cell in cells) else "loss"
    if not sound:
        first = (started or order)[0]
        return curve, Choice(first, [first], [first])
    shared = (name for name in _ON_VALIDATION_DATA if all(name in run.row for run in sound))
    criterion = next(shared, curve)

    length = max(len(run.curves["step"]) for seeds in tuning for run in seeds)

    def stacked(name: str) -> np.ndarray:
        return np.array([[padded(run.curves[name], length) for run in seeds] for seeds in tuning])

    is_sound = np.array([[run.row["status"] == "ok" for run in seeds] for seeds in tuning])
    scores, errors, to_target = None, np.zeros(()), None
    if criterion != curve:
        scored = np.array([[_score(run, criterion) for run in seeds] for seeds in tuning])
        scores, errors = scored[..., 0], scored[..., 1]
    if plan.target is not None:
        goal = COSTS.get(plan.tune_by, "step"), plan.target_of, plan.target
        to_target = np.array([[cost_of(run, *goal) for run in seeds] for seeds in tuning])
    dtype = "float32" if any(run.row["dtype"] == "float32" for run in sound) else "float64"
    found = Cells(
        curve=np.where(is_sound[..., None], stacked(curve), np.inf),
        steps=stacked("step"),
        bytes_sent=stacked("bytes_sent"),
        is_distance=curve == "distance",
        dtype=dtype,
        scores=scores,
        score_errors=errors,
        to_target=to_target,
    ).choose(by_cost=plan.tune_by != "end")
    tied, equal = ([started[index] for index in places] for places in found[1:])
    return criterion, Choice(started[found.best], tied, equal)


def cost_of(run: Run, cost: str, curve: str, target: float) -> float:
    """At the first evaluation that meets the target."""
    if run.row["status"] != "ok" or curve not in run.curves:
        return math.inf
    return float(first_at(run.curves[curve], target, run.curves[cost]))


def padded(values: np.ndarray, length: int) -> np.ndarray:
    """A run that ended early stays where it ended."""
    return np.pad(values, (0, length - len(values)), "edge")


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _place(cell: Cell) -> list[tuple[float, str]]:
    values = (value for _, value in sorted(cell.choice.items()))
    return [(value, "") if is_number(value) else (math.inf, repr(value)) for value in values]


def _score(run: Run, criterion: str) -> tuple[float, float]:
    """Its value, of which less is better, and that value's standard error where it is known."""
    if run.row["status"] != "ok":
        return math.inf, 0.0
    value = run.row[criterion]
    if criterion != "validation_accuracy":
        return value, 0.0
    return -value, math.sqrt(value * (1 - value) / run.row["validation_examples"])
