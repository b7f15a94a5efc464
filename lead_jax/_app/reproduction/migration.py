"""Folders of format 1 kept the runs of a grid in one NPZ file. They move into the store."""

import itertools
import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from lead_jax._app.reproduction.tuning import cell
from lead_jax._app.studies.inputs import Inputs
from lead_jax._app.studies.store import Run, Store
from lead_jax._app.studies.trials import Curves
from lead_jax.data._arrays import npz_arrays


def migrate(store: Store) -> None:
    for path in (store.folder / "runs").glob("*.npz"):
        arrays = npz_arrays(path)
        del arrays["format_version"]
        for key, curves in _runs(json.loads(arrays.pop("key").item()), arrays):
            if store.get(key, Inputs()) is None:
                status = "ok" if all(np.isfinite(c[-1]) for c in curves.values()) else "diverged"
                store.put(key, Run({"status": status}, curves), Inputs())


def _runs(key: list[Any], arrays: Curves) -> Iterator[tuple[list[Any], Curves]]:
    if key[0] == "sensitivity":
        _, grid, steps, seeds = key
        cells = [[("gamma", g), ("alpha", a)] for g in grid["gamma"] for a in grid["alpha"]]
        distance = arrays["distance"].reshape(len(cells), len(seeds), -1)
        arrays = {"distance": distance, "step": np.broadcast_to(arrays["step"], distance.shape)}
        trial = ["sensitivity", None, steps, None, "lead"]
    elif isinstance(key[-1], list):
        trial, cells, seeds = key[:-2], [list(cell(*pair)) for pair in key[-2]], key[-1]
    else:
        yield key, arrays
        return
    for (i, own), (j, seed) in itertools.product(enumerate(cells), enumerate(seeds)):
        yield [*trial, own, seed], {name: values[i, j] for name, values in arrays.items()}
