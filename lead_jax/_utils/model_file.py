"""Write a trained model as one NPZ file. docs/formats.md describes the format."""

import json
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lead_jax._utils import files
from lead_jax._utils.version import VERSION

FORMAT_VERSION = 4
OF_A_SITE = "model.npz"  # In its folder of checkpoints.


def write(path: Path, params: Any, description: dict[str, Any], buffers: Any = None) -> None:
    trees = {"params": params, "buffers": buffers}
    arrays = {
        jax.tree_util.keystr(keys, simple=True, separator="/"): _storable(leaf)
        for keys, leaf in jax.tree.leaves_with_path(trees)
    }
    # The version is the earliest that reads this model rightly.
    reading = description.get("encoding", {}).get("version", 2)
    is_private = bool({"privacy", "delta"} & description.keys())
    version = reading if reading > 3 else 3 if is_private else 2
    if is_private:  # A digest would confirm a guess at the rows.
        description = {name: own for name, own in description.items() if name != "data_digest"}
    about = json.dumps(description | {"version": VERSION})
    with files.replacing(path) as partial, partial.open("wb") as file:
        np.savez(file, format_version=version, description=about, **arrays)


def _storable(leaf: Any) -> Any:
    """NumPy's files know neither JAX's keys nor bfloat16."""
    if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return jax.random.key_data(leaf)
    array = np.asarray(leaf)
    return array.astype(np.float32) if array.dtype.kind == "V" else array
