"""A finished run as a model and a row of results."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import NamedSharding, PartitionSpec

from lead_jax._app.jobs import convergence
from lead_jax._app.jobs.job import Job
from lead_jax._app.jobs.privacy import SIMULATED
from lead_jax._backends.gradients import pick
from lead_jax._core.agents import mean_model
from lead_jax._glm.simulation import judge
from lead_jax._glm.solver import Solver
from lead_jax._training.loop import History
from lead_jax._training.pooling import own_rows
from lead_jax._training.state import State
from lead_jax.base import PyTree

_FINAL_VALUES = ("loss", "gap", "distance", "gradient_norm", "consensus_error", "bytes_sent")


class Summary(NamedTuple):
    model: PyTree
    row: dict[str, Any]
    advice: str  # For a convex run that fell short.


def summarize(
    job: Job, method: str, solver: Solver | None, state: State, history: History
) -> Summary:
    mesh = state._setup.mesh
    everywhere = None if mesh is None else NamedSharding(mesh, PartitionSpec())
    model = jax.device_get(jax.jit(mean_model, out_shardings=everywhere)(state.params))
    if job.preconditions(method):
        model = convergence.centred(model, job.spec)
    row: dict[str, Any] = {"status": history.status}
    advice = ""
    if solver:
        row["converged"] = history.status == "ok" and judge(solver, state).converged
        if history.status == "ok" and not row["converged"]:
            advice = convergence.advice(job, method, solver, int(history["step"][-1]))
    last = {curve: values[-1].item() for curve, values in history.curves.items()}
    row["steps"] = last["step"]
    row |= {k: last[k] for k in _FINAL_VALUES if k in last}
    if history.status == "ok" and (tested := job.problem.tested(model)):
        row[f"test_{tested[0]}"], row[f"agents_{tested[0]}"] = tested[1], _agents_score(job, state)
    if history.status == "ok" and (validated := job.problem.tested(model, "validation")):
        row[f"validation_{validated[0]}"] = validated[1]
        row["validation_examples"] = len(job.problem.validation[1])  # type: ignore[index]
    if history.evaluation_bytes:
        row["evaluation_bytes"] = history.evaluation_bytes
    if private := job.private:
        found = private.guarantee(job.topology.agents, [private.release(row["steps"])])
        if private.is_secret:
            row["privacy"] = found | {"against": "everyone who is given the model"}
        else:  # Its settings are those of a guarantee, and it states none.
            settings = {k: v for k, v in found.items() if k not in ("unit", "against", "public")}
            row["simulated_privacy"] = settings | {"simulated": SIMULATED}
    return Summary(job.exported(model), row, advice)


def _agents_score(job: Job, state: State) -> float:
    """The mean test score of the agents' own models. Each process tests those that it holds."""
    own = own_rows(state.params)
    agents = range(len(jax.tree.leaves(own)[0]))
    are_alike = all((leaf == leaf[:1]).all() for leaf in jax.tree.leaves(own))
    distinct = agents[:1] if are_alike else agents
    scores = [(job.problem.tested(pick(own, agent)) or ("", 0))[1] for agent in distinct]
    total = np.mean(scores) * len(agents)
    if jax.process_count() > 1:
        total = multihost_utils.process_allgather(np.array(total)).sum()
    return float(total / job.topology.agents)
