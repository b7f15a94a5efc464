"""Finished runs: a file for each, named by all that decides its result."""

import functools
import hashlib
import importlib.metadata
import json
import math
import platform
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import jax
import numpy as np

from lead_jax._app.jobs.folder import Folder
from lead_jax._app.studies.inputs import Inputs
from lead_jax._utils import files
from lead_jax._utils.version import VERSION

FORMAT_VERSION = 1


class Run(NamedTuple):
    row: dict[str, Any]  # As `run --json` gives it. A run that failed has only a `message`.
    curves: dict[str, np.ndarray]

    @classmethod
    def failed(cls, error: Exception) -> "Run":
        return cls({"status": "failed", "message": f"{type(error).__name__}: {error}"}, {})


class Store:
    def __init__(self, folder: Folder) -> None:
        self.folder, self._runs = folder.path, folder.path / "runs"

    def lock(self, key: object) -> filelock.BaseFileLock:
        """Processes that share the folder take turns. The system lifts a dead one's locks."""
        return filelock.FileLock(self.folder / ".locks" / _digest(key))

    def get(self, key: object, inputs: Inputs) -> Run | None:
        path = self._path(key)
        try:
            stored = json.loads(path.read_text(encoding="utf-8"))
            version, row, curves = stored["format_version"], stored["result"], stored["curves"]
        except (FileNotFoundError, ValueError, KeyError, TypeError):  # A damaged run is made again.
            return None
        files.check_version(path, version, FORMAT_VERSION)
        if not inputs.match(stored.get("files", {})):
            return None
        row = {name: math.nan if value is None else value for name, value in row.items()}
        return Run(row, {name: np.array(values, float) for name, values in curves.items()})

    def put(self, key: object, run: Run, inputs: Inputs) -> None:
        curves = {name: values.tolist() for name, values in run.curves.items()}
        stored = {"settings": key, "files": inputs.read_so_far(), **versions()}
        stored |= {"result": run.row, "curves": curves}
        text = files.to_json({"format_version": FORMAT_VERSION, **stored}, indent=None)
        self._runs.mkdir(exist_ok=True)
        files.write_text(self._path(key), text)

    def remove(self, key: object) -> None:
        self._path(key).unlink(missing_ok=True)

    def _path(self, key: object) -> Path:
        return self._runs / f"{_digest(key)}.json"


def _digest(key: object) -> str:
    return hashlib.sha256(json.dumps(key, sort_keys=True).encode()).hexdigest()[:20]


@functools.cache
def versions() -> dict[str, object]:
    packages = {name: importlib.metadata.version(name) for name in ("jax", "optax")}
    return {
        "versions": {"lead-jax": VERSION}
        | packages
        | {"numpy": np.__version__, "python": platform.python_version()},
        "device": jax.devices()[0].device_kind,
    }
