"""Run the paper's methods at its settings, and at the best of its grid."""

import functools
from typing import Any, NamedTuple

from lead_jax._app.jobs.recipes import LABELS, Recipe, make_optimizer
from lead_jax._app.reproduction.paper import Paper
from lead_jax._app.studies.trials import Cell, Curves, Trial
from lead_jax._training.grid import dtype_of
from lead_jax._training.tuning import Cells
from lead_jax.topology import ring

PAPER, TUNED = "The paper's settings", "Best of the paper's grid"
RING = ring(8)
RATES = (0.01, 0.05, 0.1, 0.5)
_GAMMAS = (0.01, 0.1, 0.2, 0.4, 0.6, 0.8, 1.0)
_SYMBOLS = {"learning_rate": "η", "gamma": "γ", "dual_rate": "κ"}

Runs = dict[str, dict[str, Curves]]


class Entrant(NamedTuple):
    method: str
    grid: list[Cell]
    given: list[Cell]  # These run at full size, whichever cell is the best.
    recipe: Recipe = Recipe()


def cell(rate: float, gamma: float = 1.0) -> Cell:
    return ("learning_rate", rate), ("gamma", gamma)


def paper_entrants(
    qdgd: tuple[float, float], deep_squeeze: float, choco_sgd: float
) -> dict[str, Entrant]:
    """The six methods, from the baselines' γ in one figure, and from QDGD's η too."""
    given = dict.fromkeys(("lead", "nids", "dgd"), cell(0.1))
    given |= {"choco_sgd": cell(0.1, choco_sgd), "deep_squeeze": cell(0.1, deep_squeeze)}
    given |= {"qdgd": cell(*qdgd)}
    return {method: Entrant(method, grid(method), [own]) for method, own in given.items()}


def grid(method: str) -> list[Cell]:
    if method in ("nids", "dgd"):
        return list(map(cell, RATES))
    pairs = [(rate, gamma) for rate in RATES for gamma in _GAMMAS]
    if method == "qdgd":  # The paper does not say whether its η already includes γ.
        pairs += [(rate / gamma, gamma) for rate, gamma in pairs if gamma != 1]
    return [cell(*pair) for pair in pairs]


def curves_of(
    paper: Paper, trial: Trial, name: str, entrant: Entrant, cells: list[Cell], seeds: list[int]
) -> Curves:
    make = functools.partial(make_optimizer, entrant.method, RING, entrant.recipe)
    return trial.run(name, make, cells, seeds, paper.store)


def contest(
    paper: Paper,
    main: Trial,
    tuned_on: Trial | None,
    name: str,
    entrant: Entrant,
    seeds: list[int],
    points: int = 1,
) -> tuple[dict[Cell, Curves], Cell]:
    """The runs of the given cells and of the grid's best, and which cell that is.

    Args:
        tuned_on: `main`, or a cheaper trial that takes one seed, or None to leave the grid out.
        points: The last evaluations, whose mean is a run's end. One alone can be noisy.
    """
    cells = entrant.given
    if tuned_on:
        own_seeds = seeds if tuned_on is main else seeds[:1]
        search = curves_of(paper, tuned_on, name, entrant, entrant.grid, own_seeds)
        curve = search.get("distance", search["loss"])
        ends = curve[..., -points:].mean(axis=-1) if points > 1 else None
        costs, dtype = (search["step"], search["bytes_sent"]), dtype_of(tuned_on.problem.params)
        choice = Cells(curve, *costs, "distance" in search, dtype, ends).choose()
        cells = [*cells, entrant.grid[choice.best]]
    curves = curves_of(paper, main, name, entrant, cells, seeds)
    return {own: {k: v[i] for k, v in curves.items()} for i, own in enumerate(cells)}, cells[-1]


def compare(
    paper: Paper, main: Trial, tuned_on: Trial, entrants: dict[str, Entrant], seeds: list[int]
) -> tuple[Runs, str]:
    """The curves, and the chosen settings in words."""
    runs: Runs = {PAPER: {}, TUNED: {}}
    chosen = []
    for method, entrant in entrants.items():
        tried, best = contest(paper, main, tuned_on, method, entrant, seeds)
        runs[PAPER][method], runs[TUNED][method] = tried[entrant.given[0]], tried[best]
        has_gamma = len(entrant.grid) > len(RATES)
        chosen.append(f"{LABELS[method]} {in_words(best if has_gamma else best[:1])}")
    return runs, "Every method, LEAD too, was tuned on the grid. Chosen: " + "; ".join(chosen) + "."


def in_words(own: Cell) -> str:
    return ", ".join(f"{_SYMBOLS[name]} = {value:.3g}" for name, value in own)


def as_table(runs: Runs) -> list[list[Any]]:
    names = list(next(iter(next(iter(runs.values())).values())))
    return [["settings", "algorithm", "seed", *names]] + [
        [heading, method, seed, *point]
        for heading, methods in runs.items()
        for method, run in methods.items()
        for seed in range(len(run["loss"]))
        for point in zip(*(run[name][seed].tolist() for name in names), strict=True)
    ]
