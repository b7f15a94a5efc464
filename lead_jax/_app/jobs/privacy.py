"""A job with `--epsilon`: its flags, its recipe, and its problem with a private loss."""

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from lead_jax._app.jobs.spec import Spec
from lead_jax._pooling.contract import Pool
from lead_jax._pooling.memory import RehearsalPool
from lead_jax._privacy import mechanism, scaling
from lead_jax._privacy.accounting import Release
from lead_jax._privacy.mechanism import Private
from lead_jax._problems.problem import Problem
from lead_jax._problems.supervised import NETWORKS
from lead_jax._problems.text import TEXT_MODELS
from lead_jax.base import Compressor, PyTree
from lead_jax.compression._quantize import Quantizer
from lead_jax.data._dataset import Dataset
from lead_jax.topology import Topology

if TYPE_CHECKING:
    from lead_jax._problems.private_data import Noised

_STEPS, _SAMPLING_RATE, _LARGEST_BATCH, _LARGEST_OF_TEXT = 600, 0.05, 256, 32
# How far the noise that stays in the mean may move a weight in a run, and the longest step.
_REACH = {"table": (1.0, 1.0), "pixels": (0.35, 3.0)}
_REACH_OF_A_NETWORK = 0.15, 1.5
_NETWORK_BITS = 4
SIMULATED = "Its noise comes from --seed, so it keeps nothing from someone who knows that."


def recipe(kind: str, private: Private, topology: Topology) -> dict[str, Any]:
    """The less noise stays in the mean gradient, the longer is the step.

    A network suffers where noise drives the agents' weights apart, so it gossips more.
    """
    agents, (reach, longest) = topology.agents, _REACH.get(kind, _REACH_OF_A_NETWORK)
    noise = private.own_multiplier(agents) / private.batch_size * math.sqrt(private.steps / agents)
    rate = float(f"{min(reach / noise, longest) / private.clip:.2g}")
    found = {"steps": _STEPS, "schedule": "cosine", "learning_rate": rate, "batch_size": None}
    is_network = kind not in _REACH
    return found | ({"rounds": len(topology.graphs), "bits": _NETWORK_BITS} if is_network else {})


def mixing(codec: Compressor, topology: Topology) -> dict[str, float]:
    """LEAD's. A slow dual averages the noise, and fine messages let a pair meet halfway."""
    if not (topology._in_pairs and isinstance(codec, Quantizer)):
        return {"dual_rate": 0.05}
    return {"alpha": 0.5, "gamma": 2.0 if codec.bits >= _NETWORK_BITS else 1.5, "dual_rate": 0.05}


def described(
    spec: Spec,
    dataset: Dataset,
    rows: int,
    pool: Pool,
    min_cell: int,
    noised: Callable[[Release], "Noised"],
) -> dict[str, Any]:
    """All that the model's file says of the data. `rows` are those of all sites."""
    from lead_jax._problems import private_data

    assert spec.epsilon
    about: dict[str, Any] = {"rows": rows, "delta": delta_of(spec, rows)}
    mechanism.require_small(about["delta"], rows)
    if spec.problem in TEXT_MODELS:
        return about
    classify = True if spec.problem in NETWORKS else spec.columns().classify
    classes = private_data.classes_of(dataset, pool, classify, spec.classes, min_cell)
    about |= {
        "features": list(dataset.feature_names),
        "input_shape": list(dataset.features.shape[1:]),
    }
    about |= {"classes": classes} if classes else {}
    if classes is None and dataset.labels.dtype.kind == "U":
        raise ValueError("The target holds text. Use --problem logistic.")
    if private_data.needs_scaling(dataset, classes is None):
        cost = scaling.cost(spec.epsilon, about["delta"])
        about |= private_data.scaled(dataset, classes is None, rows, noised(cost))
    if dataset.encoding:
        features = private_data.filled(dataset.encoding["features"], about)
        about["encoding"] = dataset.encoding | {"features": features}
    return about


def simulated_description(spec: Spec, dataset: Dataset, agents: int) -> dict[str, Any]:
    from lead_jax._problems.private_data import Noised

    def noised(cost: Release) -> Noised:
        rng = np.random.default_rng([spec.seed, 1])
        size = cost.noise_multiplier * math.sqrt(agents / honest(spec, agents))
        return Noised(size, lambda total: total + size * rng.normal(size=total.shape))

    rows = len(dataset.labels) + dataset.rows_dropped
    return described(spec, dataset, rows, RehearsalPool(), spec.min_cell or 1, noised)


def honest(spec: Spec, agents: int) -> int:
    colluders = mechanism.COLLUDERS if spec.colluders is None else spec.colluders
    return mechanism.honest(spec.noise or "shared", agents, colluders)


def delta_of(spec: Spec, rows: int) -> float:
    return spec.delta or mechanism.default_delta(rows)


def mechanism_of(spec: Spec, problem: Problem, agents: int) -> Private:
    own = planned(spec, problem.description, agents)
    own.require_fit(problem.params, None, problem.description["rows"])
    return dataclasses.replace(own, loss=_OneExample(problem.loss_fn))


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
    is_scaled = {"mean", "target"} & description.keys()
    return dataclasses.replace(
        own, beside=(scaling.cost(own.epsilon, own.delta),) if is_scaled else ()
    )


@dataclasses.dataclass(frozen=True)
class _OneExample:
    of_a_batch: Callable[..., Any]

    def __call__(self, params: PyTree, example: PyTree) -> jax.Array:
        return self.of_a_batch(params, jax.tree.map(lambda array: array[None], example))


def in_words(found: dict[str, Any]) -> str:
    text = (
        f"Each row has ({found['epsilon']:.3g}, {found['delta']:g})-differential privacy against"
        f" {found['against']}."
    )
    return f"{text} This is a simulation. {found['simulated']}" if "simulated" in found else text
