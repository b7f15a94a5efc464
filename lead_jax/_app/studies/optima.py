"""The optimum from which a study measures f - f* and the distance."""

import threading
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from lead_jax._app.jobs import convergence
from lead_jax._app.jobs.job import Job
from lead_jax._app.jobs.output import say
from lead_jax._glm import pooled_optimum
from lead_jax._glm.metric import unflatten
from lead_jax._training import metrics
from lead_jax._training.state import Measures
from lead_jax.base import PyTree

_QUICK_TO_SOLVE = 5e7  # The products of a weight and a feature in one gradient.
_OF_THE_OBJECTIVE = ("problem", "data", "dtype", "standardize", "l2", "l1", "box", "weight_decay")


class Optimum(NamedTuple):
    model: PyTree  # None where many models are optimal, so that a distance means nothing.
    value: float
    certificate: dict[str, float]  # For a row of results.


def can_be_found(job: Job) -> bool:
    return bool(job.problem.linear or job.problem.solve) and not job.private


def is_quick_to_find(job: Job) -> bool:
    if (linear := job.problem.linear) is None or job.problem.optimum is not None:
        return True
    rows = linear.shares.load(0)[0]
    entries = rows.nnz / rows.shape[0] if sparse.issparse(rows) else linear.inputs
    return entries * sum(linear.shares.counts) * linear.family.outputs <= _QUICK_TO_SOLVE


class Optima:
    """Each objective is solved once, however many methods, splits and seeds share it."""

    def __init__(self) -> None:
        self._found: dict[str, Optimum | None] = {}
        self._lock = threading.Lock()

    def of(self, job: Job) -> Optimum | None:
        key = [job.settings[name] for name in _OF_THE_OBJECTIVE] + [job.spec.problem]
        if job.kind == "synthetic":  # Its rows come from these.
            key += [job.spec.seed, job.topology.agents]
        with self._lock:
            if repr(key) not in self._found:
                self._found[repr(key)] = _solved(job) if job.problem.linear else _supplied(job)
            return self._found[repr(key)]


def _solved(job: Job) -> Optimum | None:
    problem, agents = job.problem, job.topology.agents
    solver = convergence.solver_for(job, "centralized", range(agents))
    assert solver is not None
    assert problem.linear is not None
    scale = problem.linear.scale
    if problem.optimum is not None:  # The paper's regression has a closed form, and no bias.
        value = solver.objective.loss_and_gradients(np.append(problem.optimum, 0.0))[0]
        return Optimum(problem.optimum, scale * value, {})
    found = pooled_optimum.solve(solver.objective, job.recipe.weight_decay / scale)
    if found is None:
        say(
            "warning: No optimum was found on the pooled rows, so there is no gap or distance."
            " Classes that can be separated have none. Try l2 = 1e-4."
        )
        return None
    if not found.is_unique:
        say("Many models are optimal, so there is a gap and no distance. An l2 leaves only one.")
    model = _as_parameters(found.model, job) if found.is_unique else None
    return Optimum(model, scale * found.value, {"optimum_within": found.certificate})


def _as_parameters(model: np.ndarray, job: Job) -> PyTree:
    params, dtype = job.problem.params, job.settings["dtype"]
    if job.kind == "synthetic":
        return model[:-1].astype(dtype)
    stacked = unflatten(model[None].astype(dtype), {k: v[None] for k, v in params.items()})
    return convergence.centred({name: rows[0] for name, rows in stacked.items()}, job.spec)


def _supplied(job: Job) -> Optimum:
    """A problem's file gives the model. The gradient there says how far to trust it."""
    problem = job.problem
    assert problem.solve
    model = problem.solve()
    if jax.tree.map(np.shape, model) != jax.tree.map(np.shape, problem.params):
        raise ValueError(
            f"optimum(features, labels) in {job.spec.problem} must return parameters with the"
            " same structure and shapes as init does."
        )
    model = jax.tree.map(
        lambda x, like: np.asarray(x, np.asarray(like).dtype), model, problem.params
    )
    shares = map(problem.shares.load, range(job.topology.agents))
    pooled = jax.tree.map(lambda *parts: np.concatenate(parts), *shares)
    value, norm = _value_and_stationarity(problem.loss_fn, problem.measures, model, pooled)
    return Optimum(model, value, {"optimum_gradient_norm": norm})


def _value_and_stationarity(
    loss_fn: Any, measures: Measures, model: PyTree, examples: PyTree
) -> tuple[float, float]:
    def smooth_part(params: PyTree) -> jax.Array:
        return loss_fn(params, examples) + metrics.decay_term(measures, params)

    value, gradient = jax.value_and_grad(smooth_part)(model := jax.tree.map(jnp.asarray, model))
    value += metrics.penalty_term(measures.prox, model)
    return float(value), float(metrics.stationarity(model, gradient, measures.prox))
