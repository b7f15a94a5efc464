"""A sweep of 1,000 cells, beside a NumPy loop over them."""

import functools
import itertools

import jax
import numpy as np

import lead_jax
from experiments.benchmarks.convex import RING, numpy_lead, quadratic_form
from experiments.benchmarks.timing import compare
from lead_jax.problems.synthetic import linear_regression

_STEPS = 300


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    problem = linear_regression()
    p, q = quadratic_form(problem)
    spans = {"learning_rate": (0.01, 0.1), "alpha": (0.1, 0.9), "gamma": (0.1, 1.0)}
    grid = {name: np.linspace(*span, 10) for name, span in spans.items()}
    make, distances = functools.partial(lead_jax.lead, topology=RING), {}

    def swept() -> None:
        arguments = (problem.loss_fn, problem.params, problem.shares, make, grid, _STEPS)
        distances["sweep"] = lead_jax.sweep(*arguments, optimum=problem.optimum)["distance"][
            ..., -1
        ]

    def looped() -> None:
        ends = [
            numpy_lead(lambda x: (p @ x[..., None])[..., 0] + q, 0 * q, _STEPS, *cell)
            for cell in itertools.product(*grid.values())
        ]
        errors = np.linalg.norm(np.array(ends) - problem.optimum, axis=(1, 2))
        distances["loop"] = errors / np.linalg.norm(problem.optimum) / 8**0.5

    contenders = {
        "lead_jax.sweep, compilation included": swept,
        "NumPy loop, Gram matrices": looped,
    }
    compare(f"1,000 cells of the linear regression, {_STEPS} steps, float64", contenders, repeats=1)
    assert np.median(np.abs(np.log(distances["sweep"].ravel() / distances["loop"]))) < 0.1
