"""Accuracy against ε, with the defaults: shared noise, local noise and a trusted centre."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import lead_jax
from lead_jax._utils import plots

MODELS = {"logistic": "Softmax regression", "cnn": "A small CNN"}
EPSILONS, ROWS = [0.5, 1.0, 3.0], 8000
_METHODS = {
    "centre": {"algorithm": "centralized"},
    "shared": {"algorithm": "lead"},
    "local": {"algorithm": "lead", "noise": "local"},
}
_LABELS = {"centre": "A trusted centre", "shared": "Shared noise", "local": "Local noise"}


def compare(mnist: Path, out: Path) -> list[dict[str, Any]]:
    table = pd.concat([runs(mnist, model, out) for model in MODELS])
    draw(table, out / "privacy.png")
    means = table.pivot_table("test_accuracy", ["model", "epsilon"], "algorithm", sort=False)
    return means.reset_index().to_dict("records")


def runs(mnist: Path, model: str, out: Path) -> pd.DataFrame:
    """A row for each run. Those that are in `out` already are not made again."""
    run = {
        "data": str(mnist),
        "samples": ROWS,
        "problem": model,
        "epsilon": EPSILONS,
        "eval_every": 600,
    }
    lead_jax.study({"seeds": 3, "validation": 0, "run": run, "methods": _METHODS}, out / model)
    return pd.read_csv(out / model / "runs.csv").assign(model=model)


def draw(table: pd.DataFrame, path: Path) -> None:
    figure, axes = plots.grid_of_axes(1, len(MODELS))
    for axis, (model, title) in zip(axes[0], MODELS.items(), strict=True):
        for method, colour in zip(_METHODS, ("#000000", *plots.PALETTE), strict=False):
            own = table[(table.model == model) & (table.algorithm == method)]
            scores = (
                100 * np.array(own.groupby("epsilon").test_accuracy.agg(["mean", "min", "max"])).T
            )
            label = f"{_LABELS[method]}, {own.bytes_sent.mean() / 1e6:,.0f} MB"
            axis.plot(EPSILONS, scores[0], "o-", color=colour, label=label, markersize=4)
            axis.fill_between(EPSILONS, *scores[1:], color=colour, alpha=0.2, lw=0)
        axis.set(title=title, xscale="log", xlabel="ε, at δ = 1e-5", ylabel="Test accuracy (%)")
        axis.set_xticks(EPSILONS, [f"{epsilon:g}" for epsilon in EPSILONS])
        axis.minorticks_off()
        axis.grid(alpha=0.25)
        axis.legend(frameon=False, loc="lower right")
    plots.save(figure, path)
