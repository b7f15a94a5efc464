"""Trained models as NPZ files. docs/formats.md describes the format."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, special

from lead_jax._glm.design.targets import as_inputs
from lead_jax._problems import linear_models
from lead_jax._problems.problem import in_batches
from lead_jax._problems.supervised import NETWORKS, network_scores
from lead_jax._utils import files, model_file
from lead_jax.data._arrays import npz_arrays

_ON_A_LOG_SCALE = ("poisson", "cox")  # They predict a count, and a relative hazard.


@dataclasses.dataclass(frozen=True)
class SavedModel:
    """The mean of the agents' models, from `lead-jax run --out` or from a site.

    Attributes:
        params: Nested dictionaries of arrays, or one array.
        description: `model`, and where they apply `features`, `classes`, `mean`, `scale`,
            `encoding`, and the verdict: `status` and `converged`. A private run adds `privacy`.
        buffers: Those of a `Site`, or None.
    """

    params: Any
    description: dict[str, Any]
    buffers: Any = None

    def predict(self, features: ArrayLike) -> np.ndarray:
        """Classes or numbers, for uint8 images or for rows in the order of `features`.

        `lead-jax predict` takes a table as it is, and encodes it as in training.
        """
        outputs, classes = self._outputs(features), self.description.get("classes")
        if self.description["model"] in _ON_A_LOG_SCALE:
            return np.exp(outputs)
        if unit := self.description.get("target"):
            return outputs * unit["scale"] + unit["mean"]
        return np.array(classes)[outputs.argmax(axis=1)] if classes else outputs

    def probabilities(self, features: ArrayLike) -> np.ndarray:
        """A row for each example, and a column for each of `description["classes"]`."""
        if "classes" not in self.description:
            raise ValueError("A model that predicts numbers has no probabilities. Use predict.")
        return special.softmax(self._outputs(features), axis=1)

    def _outputs(self, features: Any) -> np.ndarray:
        model, classes = self.description["model"], self.description.get("classes")
        if model in NETWORKS:
            scores = network_scores(model, len(self.description["classes"]))[1]
        elif model in ("linear", "logistic", *_ON_A_LOG_SCALE):
            scores = linear_models.class_scores if classes else linear_models.regression
        else:
            raise ValueError(f"A {model} model cannot predict here. Use its params in your code.")
        rows = sparse.csr_array(features) if sparse.issparse(features) else np.asarray(features)
        shape = tuple(self.description["input_shape"])
        rows = rows[..., None] if shape[2:] == (1,) and rows.ndim == 3 else rows
        if rows.shape[1:] != shape or (len(shape) == 3 and rows.dtype != np.uint8):
            kind = "uint8 images" if len(shape) == 3 else "rows"
            raise ValueError(f"Expected {kind} of shape {shape}, got {rows.dtype}{rows.shape[1:]}.")
        with jax.enable_x64(jax.tree.leaves(self.params)[0].dtype == np.float64):
            return in_batches(scores, self.params, as_inputs(rows, self.description, np.float64))


def load_model(path: str | os.PathLike[str]) -> SavedModel:
    """Read a model that `lead-jax run --out` or a site saved.

    Args:
        path: A `model-NAME.npz`, or the folder of checkpoints of a `Site` that has finished.

    Returns:
        A model with `params`, `description`, `predict` and `probabilities`.

    Examples:
        >>> import subprocess, sys
        >>> np.savez("line.npz", x=np.arange(16.0)[:, None], y=np.arange(16.0) / 2)
        >>> run = "-m lead_jax run --data line.npz --algorithm lead --out fit".split()
        >>> _ = subprocess.run([sys.executable, *run], capture_output=True)
        >>> lead_jax.load_model("fit/model-lead.npz").predict([[40.0]]).round(2).tolist()
        [20.0]
    """
    path = Path(path)
    if path.is_dir() and not (path := path / model_file.OF_A_SITE).is_file():
        raise FileNotFoundError(
            f"{path.parent} holds no {path.name}. Give a model's file, or the `checkpoints` of a"
            " Site that has finished. Until then, `Site(..., checkpoints=).params` has its model."
        )
    arrays = npz_arrays(path)
    version = arrays.pop("format_version", np.array(None)).item()
    files.check_version(path, version, model_file.FORMAT_VERSION)
    description, tree = json.loads(arrays.pop("description").item()), dict[str, Any]()
    for name, array in arrays.items():
        *parents, last = name.split("/")
        node = tree
        for parent in parents:
            node = node.setdefault(parent, {})
        node[last] = array
    return SavedModel(tree["params"], description, tree.get("buffers"))
