"""A job with `--epsilon`: its flags, its recipe, and its problem with a private loss."""

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from lead_jax._app.jobs import earlier_privacy
from lead_jax._app.jobs.spec import Spec
from lead_jax._pooling.contract import Pool
from lead_jax._pooling.memory import RehearsalPool
from lead_jax._privacy import mechanism
from lead_jax._privacy.accounting import Release
from lead_jax._privacy.mechanism import Private
from lead_jax._problems import private_linear
from lead_jax._problems.problem import Problem
from lead_jax._problems.supervised import NETWORKS, divide
from lead_jax._problems.text import TEXT_MODELS
from lead_jax.base import Compressor, PyTree
from lead_jax.compression._quantize import Quantizer
from lead_jax.data._dataset import Dataset
from lead_jax.data._shares import Shares
from lead_jax.topology import Topology

if TYPE_CHECKING:
    from lead_jax._problems.private_data import Holder

_STEPS, _SAMPLING_RATE, _LARGEST_BATCH, _LARGEST_OF_TEXT = 600, 0.05, 256, 32
# How far the noise that stays in the mean may move a weight in a run, and the longest step.
_REACH = {"table": (1.0, 1.0), "pixels": (0.35, 3.0)}
_REACH_WHEN_CALIBRATED = {"logistic": (1.0, 2.3), "linear": (0.5, 1.15)}
_REACH_OF_A_NETWORK = 0.15, 1.5
_NETWORK_BITS = 4
SIMULATED = "Its noise comes from --seed, so it keeps nothing from someone who knows that."


def recipe(
    kind: str, problem: Problem, spec: Spec, private: Private, topology: Topology
) -> dict[str, Any]:
    """The less noise stays in the mean gradient, the longer is the step.

    A network suffers where noise drives the agents' weights apart, so it gossips more.
    """
    agents, (reach, longest) = topology.agents, _REACH.get(kind, _REACH_OF_A_NETWORK)
    if _is_calibrated(kind, problem, spec):
        reach, longest = _REACH_WHEN_CALIBRATED[problem.description["model"]]
    noise = private.own_multiplier(agents) / private.batch_size * math.sqrt(private.steps / agents)
    rate = float(f"{min(reach / noise, longest) / private.clip:.2g}")
    found = {"steps": _STEPS, "schedule": "cosine", "learning_rate": rate, "batch_size": None}
    is_network = kind not in _REACH
    return found | ({"rounds": len(topology.graphs), "bits": _NETWORK_BITS} if is_network else {})


def _is_calibrated(kind: str, problem: Problem, spec: Spec) -> bool:
    """These flags speak of the plain model's gradients or weights, so they ask for that model."""
    about, is_plain = problem.description, spec.clip or spec.l1 or spec.box or spec.inner
    is_plain = is_plain or spec.algorithm == "lead_adam"
    return (
        kind == "table"
        and "paid" in about
        and bool({"encoding", "mean"} & about.keys())
        and not is_plain
    )


def private_problem(
    kind: str, problem: Problem, dataset: Dataset, spec: Spec, private: Private, rate: float
) -> Problem:
    """Nothing but its steps may look at the rows, as a test of convergence would."""
    if _is_calibrated(kind, problem, spec):
        problem = private_linear.calibrated(problem, rate, private.steps)
    shares, unit = problem.shares, spec.unit
    if unit:
        units = divide(dataset.units, dataset, len(shares.counts), "shuffled", 0)
        shares = Shares(
            shares.counts, lambda i: {unit: units.load(i), f"row of {unit}": problem.shares.load(i)}
        )
    loss = _OneExample(problem.loss_fn, "classes" in problem.description)
    private = dataclasses.replace(private, loss=loss)
    return dataclasses.replace(
        problem, loss_fn=private, shares=shares, linear=None, smoothness=None
    )


def dealt(dataset: Dataset, agents: int, seed: int) -> Dataset:
    """With an agent for each row, by its place alone. All rows of a unit go to one agent."""
    if dataset.sites is not None:
        return dataset
    units = np.arange(len(dataset.labels)) if dataset.units is None else dataset.units
    if units.max() + 1 < agents:
        raise ValueError(
            f"{units.max() + 1} rows or units cannot serve {agents} agents. Use fewer."
        )
    return dataclasses.replace(
        dataset, sites=np.random.default_rng(seed).permutation(units.max() + 1)[units] % agents
    )


def mixing(codec: Compressor, topology: Topology) -> dict[str, float]:
    """LEAD's. A slow dual averages the noise, and fine messages let a pair meet halfway."""
    if not (topology._in_pairs and isinstance(codec, Quantizer)):
        return {"dual_rate": 0.05}
    return {"alpha": 0.5, "gamma": 2.0 if codec.bits >= _NETWORK_BITS else 1.5, "dual_rate": 0.05}


class AllRows:
    """A `Holder` of every agent's rows. Its sums have the noise that sites would leave."""

    def __init__(
        self,
        spec: Spec,
        agents: int,
        normal: Callable[[int], np.ndarray],
        pay: Callable[[list[Release]], None],
    ) -> None:
        self.pool: Pool = RehearsalPool()
        self.holders, self._normal, self._pay = 1, normal, pay
        self.own_noise = self.total_noise = math.sqrt(agents / honest(spec, agents))

    def pay(self, cost: list[Release]) -> None:
        self._pay(cost)

    def normal(self, size: int) -> np.ndarray:
        return self._normal(size)

    def heard(self, answer: object) -> None:
        pass


def protected_count(spec: Spec, dataset: Dataset) -> int:
    """The rows, or else the units."""
    if spec.unit and dataset.units is None:
        raise ValueError("--unit names a column, so it needs a table.")
    return len(dataset.labels) if dataset.units is None else int(dataset.units.max()) + 1


def described(spec: Spec, dataset: Dataset, rows: int, holder: "Holder") -> dict[str, Any]:
    """All that the model's file says of the data. `rows` are those of all sites, or their units."""
    from lead_jax._problems import private_data

    assert spec.epsilon
    about: dict[str, Any] = {"rows": rows, "delta": delta_of(spec, rows), "paid": []}
    mechanism.require_small(about["delta"], rows)
    if spec.problem in TEXT_MODELS:
        return about
    classify = spec.columns().classify
    classify = (
        True if spec.problem in NETWORKS or (dataset.is_images and classify is None) else classify
    )
    asked = private_data.Asked(spec.epsilon, about["delta"], classify, spec.classes)
    return about | private_data.surveyed(dataset, asked, rows, holder)


def simulated_description(
    spec: Spec, dataset: Dataset, agents: int, version: int
) -> dict[str, Any]:
    rng = np.random.default_rng([spec.seed, 1])
    holder = AllRows(spec, agents, lambda size: rng.normal(size=size), lambda cost: None)
    if version > 3:
        return described(spec, dataset, protected_count(spec, dataset), holder)
    rows = len(dataset.labels) + dataset.rows_dropped
    if spec.problem in TEXT_MODELS:
        return {"rows": rows, "delta": delta_of(spec, rows)}
    classify = True if spec.problem in NETWORKS else spec.columns().classify
    return earlier_privacy.simulated_description(
        spec, dataset, classify, delta_of(spec, rows), holder.total_noise
    )


def honest(spec: Spec, agents: int) -> int:
    colluders = mechanism.COLLUDERS if spec.colluders is None else spec.colluders
    return mechanism.honest(spec.noise or "shared", agents, colluders)


def delta_of(spec: Spec, rows: int) -> float:
    return spec.delta or mechanism.default_delta(rows)


def planned(spec: Spec, description: dict[str, Any], agents: int) -> Private:
    """Without a loss."""
    assert spec.epsilon
    examples = description["rows"] / agents
    largest = _LARGEST_OF_TEXT if spec.problem in TEXT_MODELS else _LARGEST_BATCH
    batch = spec.batch_size or min(_SAMPLING_RATE * examples, largest)
    given: dict[str, Any] = {
        "clip": spec.clip,
        "noise": spec.noise,
        "colluders": spec.colluders,
        "ratio": spec.noise_ratio,
        "unit": spec.unit,
    }
    own = mechanism.private(
        lambda params, example: jax.numpy.zeros(()),
        spec.epsilon,
        description["delta"],
        steps=spec.steps or _STEPS,
        batch_size=examples if batch == "full" else min(float(batch), examples),
        examples=examples,
        **{name: value for name, value in given.items() if value is not None},
    )
    if "paid" not in description:
        return dataclasses.replace(own, beside=earlier_privacy.cost(description, own.epsilon))
    return dataclasses.replace(own, beside=tuple(Release(*paid) for paid in description["paid"]))


@dataclasses.dataclass(frozen=True)
class _OneExample:
    """A row with none of the classes gets NaN, and so adds nothing."""

    of_a_batch: Callable[..., Any]
    has_classes: bool

    def __call__(self, params: PyTree, example: PyTree) -> jax.Array:
        if isinstance(example, dict):  # Of a unit.
            (example,) = example.values()
        loss = self.of_a_batch(params, jax.tree.map(lambda array: array[None], example))
        return loss * jnp.where(example[1] < 0, jnp.nan, 1) if self.has_classes else loss


def in_words(found: dict[str, Any]) -> str:
    amount = f"({found['epsilon']:.3g}, {found['delta']:g})"
    if "simulated" in found:
        return f"This is a simulation of {amount}, and its model has no guarantee. {SIMULATED}"
    who = "Each row has" if found["unit"] == "one row" else f"Together, {found['unit']} have"
    public = f" Public: {found['public']}." if "public" in found else ""
    return f"{who} {amount}-differential privacy against {found['against']}.{public}"
