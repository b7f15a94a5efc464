"""A sweep of 1,000 cells, beside a NumPy loop over them."""

import functools
import itertools

import jax
import numpy as np

import lead_jax
from experiments.benchmarks.convex import RING, gram_problem, numpy_lead, quadratic_form
from experiments.benchmarks.timing import Contender, compare
from lead_jax._problems.problem import Problem
from lead_jax._problems.synthetic import linear_regression

_STEPS = 300


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    problem = linear_regression()
    p, q = quadratic_form(problem)
    spans = {"learning_rate": (0.01, 0.1), "alpha": (0.1, 0.9), "gamma": (0.1, 1.0)}
    grid = {name: np.linspace(*span, 10) for name, span in spans.items()}
    make = functools.partial(lead_jax.lead, topology=RING)
    distances: dict[object, np.ndarray] = {}

    def swept(form: Problem) -> None:
        arguments = (form.loss_fn, form.params, form.shares, make, grid, _STEPS)
        result = lead_jax.sweep(*arguments, optimum=problem.optimum)
        distances[form.loss_fn] = result["distance"][..., -1].ravel()

    def looped() -> None:
        ends = [
            numpy_lead(lambda x: (p @ x[..., None])[..., 0] + q, 0 * q, _STEPS, *cell)
            for cell in itertools.product(*grid.values())
        ]
        errors = np.linalg.norm(np.array(ends) - problem.optimum, axis=(1, 2))
        distances["loop"] = errors / np.linalg.norm(problem.optimum) / 8**0.5

    a = np.stack([problem.shares.load(agent)[0] for agent in range(8)]) / 2
    products = jax.jit(lambda a, x: jax.lax.fori_loop(0, _STEPS, lambda _, x: x - x @ a.mT @ a, x))
    contenders: dict[str, Contender] = {
        "lead_jax.sweep, with compilation": functools.partial(swept, problem),
        "The same, Gram matrices": functools.partial(swept, gram_problem(problem)),
        "NumPy loop, Gram matrices": looped,
        "XLA, the two matrix products alone": lambda: products(a, np.ones((8, 1000, 200))),
    }
    compare(f"1,000 cells of the linear regression, {_STEPS} steps, float64", contenders, repeats=1)
    for found in distances.values():
        assert np.median(np.abs(np.log(found / distances["loop"]))) < 0.1
