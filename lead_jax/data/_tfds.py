"""Data sets from tensorflow-datasets, read without TensorFlow."""

import contextlib
import os
import socket
import sys
import urllib.parse
import urllib.request
from typing import Any

import numpy as np

from lead_jax._utils import checks
from lead_jax.data._dataset import Dataset, limit_array

_LOCAL = (
    "To use local files, set TFDS_DATA_DIR to a folder where it is prepared as ArrayRecord, or"
    " pass --data a folder of IDX files, CIFAR-10's .bin files or images."
)


def read_tfds(name: str) -> Dataset:
    tfds = checks.optional_module("tensorflow_datasets", "tfds")
    try:
        with contextlib.redirect_stdout(sys.stderr):
            builder = _prepared(tfds, name)
            sources = builder.as_data_source()
    except Exception as error:  # The library raises a dozen unrelated types.
        cause = str(error).strip().partition("\n")[0][:200]
        raise ValueError(f"Cannot load tfds:{name} ({cause}). {_LOCAL}") from None

    keys = builder.info.supervised_keys or ("image", "label")
    if "train" not in sources or not all(str(key) in builder.info.features for key in keys):
        raise ValueError(f"tfds:{name} needs a train split, with an image and a label in each row.")

    def read(split: str) -> tuple[np.ndarray, np.ndarray]:
        source = sources[split]
        first = np.asarray(source[0][keys[0]])
        limit_array(f"tfds:{name}", (len(source), *first.shape), first.itemsize)
        features, labels = np.empty((len(source), *first.shape), first.dtype), []
        for index, example in enumerate(source):
            if np.shape(example[keys[0]]) != first.shape or first.dtype.kind not in "uif":
                raise ValueError(f"tfds:{name} must hold numeric examples that share one shape.")
            features[index] = example[keys[0]]
            labels.append(example[keys[1]])
        images = features.dtype == np.uint8 and features.ndim == 4
        return features if images else features.reshape(len(source), -1) * 1.0, np.array(labels)

    held_out = next((split for split in ("test", "validation") if split in sources), None)
    return Dataset(*read("train"), read(held_out) if held_out else None)


def _prepared(tfds: Any, name: str) -> Any:
    tfds.core.utils.gcs_utils._is_gcs_disabled = True  # Or it waits on Google's storage.
    builder = tfds.builder(name, data_dir=os.environ.get("TFDS_DATA_DIR"))
    if not builder.is_prepared():
        for url in list(builder.url_infos)[:1]:
            _require_reachable(url)
        builder.download_and_prepare(file_format="array_record")
    return builder


def _require_reachable(url: str) -> None:
    """The library retries an unreachable host for minutes."""
    parts = urllib.parse.urlsplit(url)
    if parts.scheme in ("http", "https") and parts.scheme not in urllib.request.getproxies():
        port = parts.port or (443 if parts.scheme == "https" else 80)
        try:
            socket.create_connection((parts.hostname, port), timeout=5).close()
        except OSError as error:
            raise OSError(f"{parts.hostname} cannot be reached for a download: {error}") from None
