"""Run the paper's six methods at its settings, and at the best of its grid."""

import dataclasses
import functools
from typing import Any

import numpy as np

from lead_jax._app.jobs.recipes import LABELS, Recipe, make_optimizer
from lead_jax._app.reproduction.study import Curves, Study
from lead_jax._problems.problem import Problem
from lead_jax._training.cells import Start, marks_of, run_all
from lead_jax._training.state import Setup, place, prepare
from lead_jax.topology import ring

PAPER, TUNED = "The paper's settings", "Best of the paper's grid"
RING = ring(8)
RATES = (0.01, 0.05, 0.1, 0.5)
_GAMMAS = (0.01, 0.1, 0.2, 0.4, 0.6, 0.8, 1.0)

Setting = tuple[float, float]  # η and γ.
Runs = dict[str, dict[str, Curves]]


@dataclasses.dataclass(frozen=True)
class Trial:
    name: str
    problem: Problem
    steps: int
    batch_size: int | None
    metric: str = "loss"


def paper_settings(qdgd: Setting, deep_squeeze: float, choco_sgd: float) -> dict[str, Setting]:
    plain = dict.fromkeys(("lead", "nids", "dgd"), (0.1, 1.0))
    return plain | {
        "choco_sgd": (0.1, choco_sgd),
        "deep_squeeze": (0.1, deep_squeeze),
        "qdgd": qdgd,
    }


def compare(
    study: Study, trial: Trial, paper: dict[str, Setting], seeds: list[int], proxy: Trial | None
) -> tuple[Runs, str]:
    """The curves, and the chosen settings in words. With a cheaper `proxy`, tune on that."""
    runs: Runs = {PAPER: {}, TUNED: {}}
    chosen = []
    for method, setting in paper.items():
        cells = grid(method)
        curves = _run(study, proxy or trial, method, cells, seeds[:1] if proxy else seeds)
        best = cells[int(curves[trial.metric][..., -1].mean(axis=1).argmin())]
        if proxy:
            cells = [setting, best]
            curves = _run(study, trial, method, cells, seeds)
        for heading, cell in ((PAPER, setting), (TUNED, best)):
            runs[heading][method] = {k: v[cells.index(cell)] for k, v in curves.items()}
        gamma = f", γ = {best[1]:g}" if len(grid(method)) > len(RATES) else ""
        chosen.append(f"{LABELS[method]} η = {best[0]:.3g}{gamma}")
    return runs, "Every method, LEAD too, was tuned on the grid. Chosen: " + "; ".join(chosen) + "."


def as_table(runs: Runs) -> list[list[Any]]:
    names = list(next(iter(next(iter(runs.values())).values())))
    return [["settings", "algorithm", "seed", *names]] + [
        [heading, method, seed, *point]
        for heading, methods in runs.items()
        for method, run in methods.items()
        for seed in range(len(run["loss"]))
        for point in zip(*(run[name][seed].tolist() for name in names), strict=True)
    ]


def grid(method: str) -> list[Setting]:
    if method in ("nids", "dgd"):
        return [(rate, 1.0) for rate in RATES]
    cells = [(rate, gamma) for rate in RATES for gamma in _GAMMAS]
    if method == "qdgd":  # The paper does not say whether its η already includes γ.
        cells += [(rate / gamma, gamma) for rate, gamma in cells if gamma != 1]
    return cells


def _run(study: Study, trial: Trial, method: str, cells: list[Setting], seeds: list[int]) -> Curves:
    every = max(1, trial.steps // (100 if trial.problem.optimum is not None else 10))
    data = trial.problem.description.get("data_digest")
    key = [trial.name, data, trial.steps, trial.batch_size, method, cells, seeds]
    return study.kept(key, lambda: curves_of(trial, method, cells, seeds, every))


def curves_of(
    trial: Trial, method: str, cells: list[Setting], seeds: list[int], every: int
) -> Curves:
    """With axes for the cells, the seeds and the steps."""
    marks, make = (
        marks_of(trial.steps, every),
        functools.partial(make_optimizer, method, RING, Recipe()),
    )
    setup, start = started(trial, make())
    points = [{"learning_rate": rate, "gamma": gamma} for rate, gamma in cells]
    curves = run_all(setup, make, points, start, seeds, marks)[0]
    curves["step"] = np.broadcast_to(marks, curves["loss"].shape)
    return {k: np.where(np.isnan(v), np.inf, v).astype(v.dtype) for k, v in curves.items()}


def started(trial: Trial, optimizer: Any) -> tuple[Setup, Start]:
    problem = trial.problem
    given = problem.params, problem.shares, optimizer, trial.batch_size, False, None
    setup, shares = prepare(problem.loss_fn, *given)
    start = Start(0, problem.params, place(setup, shares), problem.optimum)
    return dataclasses.replace(setup, evaluated=problem.evaluated), start
