"""Whether a linear model reached the optimum, and what to try if it did not."""

import argparse

import numpy as np

from lead_jax._app.jobs.job import Job
from lead_jax._convex.fit import Fit, TreePool
from lead_jax._convex.objective import Objective, Penalty, Share
from lead_jax._convex.solver import Solver
from lead_jax._training.loop import History
from lead_jax._training.state import State

_TOLERANCES = {"float64": 1e-6, "float32": 1e-3}
# The stable learning rate times L. The other methods take 1.
_RATES = {"dgd": 0.5, "extra": 0.5, "gradient_tracking": 0.2, "beer": 0.1, "push_pull": 0.1}
_INEXACT = (
    *("dgd", "choco_sgd", "deep_squeeze", "qdgd", "sgp", "power_gossip", "quasi_global"),
    *("diloco", "fed_avg", "sparse_loco"),
)


def fit_for(args: argparse.Namespace, job: Job, method: str, own: list[int]) -> Fit | None:
    if (linear := job.problem.linear) is None:
        return None
    agents, pool, decay = job.topology.agents, TreePool(), job.recipe.weight_decay
    penalty = penalty_of(args, linear.inputs, linear.classes, linear.l2, decay, linear.scale)
    if not linear.has_bias:
        penalty.low[-1] = penalty.high[-1] = 0
    weight = agents / sum(linear.shares.counts)
    loaded = zip(own, map(linear.shares.load, own), strict=True)
    shares = {agent: Share(features, labels, weight) for agent, (features, labels) in loaded}
    objective = Objective(shares, agents, linear.inputs, linear.classes, penalty, pool)
    tolerance = args.tolerance or _TOLERANCES[job.settings["dtype"]]
    patience, every = 1000, job.recipe.local_steps or 1
    if job.preconditions(method):  # News takes about 1/(γλ₊) rounds to cross the graph.
        recipe = job.recipe_for(method)
        gap = 1 / agents**2 if job.topology.directed else job.topology.spectrum().least_positive
        patience = max(patience, int(20 * every / ((gap or 1) * (recipe.gamma or 1))), 20 * agents)
    rate = _RATES.get(method, 1.0) / every
    noisy = job.batch_size is not None and not args.svrg
    return Fit(Solver(objective, tolerance, decay, job.batch_size, noisy, rate, patience), pool)


def penalty_of(
    args: argparse.Namespace,
    inputs: int,
    classes: int | None,
    l2: float,
    decay: float,
    scale: float = 1.0,
) -> Penalty:
    outputs = classes if classes and classes > 2 else 1

    def coordinates(of_weights: float, of_bias: float) -> np.ndarray:
        return np.repeat([of_weights, of_bias], [inputs * outputs, outputs])

    low, high = args.box or (-np.inf, np.inf)
    return Penalty(
        coordinates(l2, 0.0) + decay / scale,
        coordinates((args.l1 or 0.0) / scale, 0.0),
        coordinates(low, -np.inf),
        coordinates(high, np.inf),
    )


def verdict(
    args: argparse.Namespace, job: Job, method: str, fit: Fit, state: State, history: History
) -> tuple[bool, str]:
    if history.status != "ok":
        return False, ""
    found, tolerance = fit.judge(state), fit.solver.tolerance
    if found.converged:
        return True, ""
    advice = _advice(args, job, method, fit, int(history["step"][-1]))
    return False, f"did not come within {tolerance:g} of the optimum. {advice}"


def _advice(args: argparse.Namespace, job: Job, method: str, fit: Fit, steps: int) -> str:
    objective = fit.solver.objective
    if method in _INEXACT:
        return "Such a method stalls where the agents' data differ. Use lead."
    if fit.solver.noisy:
        return "Mini-batches leave noise. Try --batch-size full --learning-rate auto."
    if job.kind == "synthetic":
        return "Try more --steps."
    if not job.preconditions(method):
        return "Try --learning-rate auto in a new run, or more --steps."
    if steps == job.steps:
        return "Give it more --steps, or leave them out."
    if objective.classes and not objective.penalty.l2.any():
        return "Where the classes can be separated there is none. Try --l2 1e-4."
    return "It stopped getting nearer. Try --standardize, a larger --l2 or a larger --tolerance."
