"""Make a problem of a data set: encode the labels, divide the examples, and add a model."""

import dataclasses
import functools
import hashlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from lead_jax._pooling.contract import Pool
from lead_jax._pooling.memory import LocalPool
from lead_jax._problems.description import (
    as_inputs,
    as_targets,
    describe,
    has_classes,
    in_target_units,
    moments,
)
from lead_jax._problems.linear_models import cross_entropy, linear_model
from lead_jax._problems.problem import Problem, Scores
from lead_jax._problems.user_code import import_file
from lead_jax._utils import checks
from lead_jax.data._dataset import Dataset, Matrix, dense, natural_order
from lead_jax.data._shares import Shares, by_index, split

DEFAULT_L2 = 1e-4
NETWORKS = ("cnn", "alexnet", "alexnet-240mb")


def supervised(
    model: str,
    dataset: Dataset,
    agents: int,
    how: str,
    *,
    seed: int = 0,
    dtype: Any = np.float32,
    l2: float | None = DEFAULT_L2,
    standardize: bool = False,
    pool: Pool | None = None,
    agreed: dict[str, Any] | None = None,
    private: bool = False,
) -> Problem:
    """`model` is "linear", "logistic", a network's name, or the path of a Python file.

    The `pool` is over all who hold examples, where others do. What `describe` says of them
    may have been `agreed` earlier. An `l2` of None is the default on
    standardized features, as glmnet has it, so that no column's unit changes the predictions.
    """
    custom, pool = model.endswith(".py"), pool or LocalPool()
    classify = model != "linear"
    if custom:
        classify = "classes" in agreed if agreed else has_classes(dataset, pool)
    if model in NETWORKS and not dataset.is_images:
        raise ValueError(f"--problem {model} needs images. For a table, use logistic or linear.")
    if standardize and dataset.is_images:
        raise ValueError("Pixels are scaled already. Leave out --standardize.")
    if custom:
        dataset = as_dense(dataset)
    description = {
        "model": "custom" if custom else model,
        "data_digest": digest(dataset),
        **(agreed or describe(dataset, pool, classify, standardize)),
    }
    if dataset.encoding:  # With this holder's own way of writing.
        own = zip(dataset.encoding["features"], description["encoding"]["features"], strict=True)
        description["encoding"] = dataset.encoding | {"features": [a | b for a, b in own]}

    def encode(features: Matrix, labels: np.ndarray) -> tuple[Matrix, np.ndarray]:
        if features.shape[1:] != dataset.features.shape[1:]:
            raise ValueError("The test examples differ in shape from the training examples.")
        inputs = as_inputs(features, description, dtype)
        if dataset.is_images and not custom and model not in NETWORKS:
            inputs = inputs.reshape(len(inputs), -1)  # A CPU copies and converts long rows faster.
        return inputs, as_targets(labels, description, dtype)

    examples = encode(dataset.features, dataset.labels)
    if unit := description.get("target"):
        examples = examples[0], (examples[1] - unit["mean"]) / unit["scale"]
    labels, sample = examples[1], examples[0][:1]
    if private and isinstance(
        sample, np.ndarray
    ):  # A model file could start from what it is shown.
        sample = np.zeros_like(sample)
    if not classify and how.startswith("dirichlet"):  # Deciles stand in for classes.
        labels = np.searchsorted(np.quantile(labels, np.arange(1, 10) / 10), labels)
    shares = divide(examples, dataclasses.replace(dataset, labels=labels), agents, how, seed)
    count = len(description["classes"]) if classify else None
    if custom:
        problem = _custom(Path(model), shares, examples, sample, count, seed)
    elif model in NETWORKS:
        problem = _network(*network_scores(model, count or 0), shares, sample, seed, dtype)
    else:
        description["l2"] = DEFAULT_L2 if l2 is None else l2
        description["l2_on"] = "standardized columns" if l2 is None or standardize else "weights"
        penalty = description["l2"]
        if l2 is None and not standardize:
            penalty *= moments(dataset.features, pool)[1]
        problem = linear_model(shares, examples[0].shape[1], count, penalty, dtype)
    if unit and (scores := problem.scores):
        problem = dataclasses.replace(
            problem, scores=lambda *given: in_target_units(scores(*given), description)
        )
    test, validation = (held and encode(*held) for held in (dataset.test, dataset.validation))
    return dataclasses.replace(problem, test=test, validation=validation, description=description)


def as_dense(dataset: Dataset) -> Dataset:
    test, validation = (s and (dense(s[0]), s[1]) for s in (dataset.test, dataset.validation))
    features = dense(dataset.features)
    return dataclasses.replace(dataset, features=features, test=test, validation=validation)


@functools.cache  # So that all seeds of a study share its compilations.
def network_scores(name: str, classes: int) -> tuple[Any, Scores]:
    checks.optional_module("flax", "flax")
    from lead_jax._problems.networks import network

    module = network(name, classes)
    return module, lambda params, images: module.apply({"params": params}, images)  # type: ignore[return-value]


def with_network(problem: Problem, module: Any) -> Problem:
    """The same images, for another flax classifier."""

    def scores(params: Any, images: jax.Array) -> jax.Array:
        return module.apply({"params": params}, images)

    sample = np.zeros((1, *problem.description["input_shape"]), np.uint8)
    own = _network(module, scores, problem.shares, sample, 0, np.float32)
    return dataclasses.replace(problem, loss_fn=own.loss_fn, params=own.params, scores=scores)


def _network(
    module: Any, scores: Scores, shares: Shares, sample: np.ndarray, seed: int, dtype: Any
) -> Problem:
    params = jax.device_get(jax.jit(module.init)(jax.random.key(seed), sample)["params"])

    def loss(params: Any, batch: Any) -> jax.Array:
        return cross_entropy(scores(params, batch[0]), batch[1]).mean()

    return Problem(loss, jax.tree.map(lambda leaf: leaf.astype(dtype), params), shares, scores)


def _custom(
    path: Path, shares: Shares, examples: Any, sample: np.ndarray, classes: int | None, seed: int
) -> Problem:
    module = import_file(path)
    if not (hasattr(module, "init") and hasattr(module, "loss")):
        raise ValueError(
            f"{path} must define init(key, features, classes), which returns the parameters, and"
            " loss(params, batch), where the batch is (features, labels)."
        )
    params = jax.device_get(module.init(jax.random.key(seed), sample, classes))
    solve = functools.partial(module.optimum, *examples) if hasattr(module, "optimum") else None
    return Problem(module.loss, params, shares, getattr(module, "predict", None), solve=solve)


def divide(examples: Any, dataset: Dataset, agents: int, how: str, seed: int) -> Shares:
    if dataset.sites is not None:
        sites = sorted(np.unique(dataset.sites).tolist(), key=natural_order)
        return by_index(examples, [np.flatnonzero(dataset.sites == site) for site in sites])
    return split(examples, dataset.labels, agents, how, seed)


def digest(dataset: Dataset) -> str:
    hashed = hashlib.sha256()
    rows = dataset.features
    features = [rows] if isinstance(rows, np.ndarray) else [rows.data, rows.indices, rows.indptr]
    for array in (*features, dataset.labels, dataset.sites):
        hashed.update(b"" if array is None else np.ascontiguousarray(array).view(np.uint8).data)
    return hashed.hexdigest()[:16]
