"""A reproduction's size and data, and the store that keeps its finished runs."""

import dataclasses
import hashlib
import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from lead_jax._utils import files
from lead_jax.data._arrays import npz_arrays
from lead_jax.data._choices import Columns
from lead_jax.data._dataset import Dataset
from lead_jax.data._load import load

FORMAT_VERSION = 1

Curves = dict[str, np.ndarray]


@dataclasses.dataclass
class Claim:
    text: str
    test: str
    measured: str
    holds: Any

    def __post_init__(self) -> None:
        self.holds = bool(self.holds)


@dataclasses.dataclass(frozen=True)
class Result:
    figure: Figure
    method: str
    claims: list[Claim]
    table: list[list[Any]]  # The header comes first.


@dataclasses.dataclass
class Study:
    folder: Path
    size: str = "standard"
    mnist: str | None = None
    cifar: str | None = None
    steps: int | None = None
    seeds: int | None = None
    datasets: dict[str, Dataset] = dataclasses.field(default_factory=dict)

    @property
    def quick(self) -> bool:
        return self.size == "quick"

    def settings(self) -> dict[str, Any]:
        return {"size": self.size, "steps": self.steps, "seeds": self.seeds}

    def seed_list(self, standard: int, quick: int = 2) -> list[int]:
        return list(range(self.seeds or (quick if self.quick else standard)))

    def load(self, names: Iterable[str]) -> None:
        """Read the data first, so that a wrong path fails before any long work."""
        for name in names:
            self.datasets[name] = load(getattr(self, name), Columns())
            if not self.datasets[name].is_images:
                raise ValueError(f"{getattr(self, name)} holds no images. Give {name.upper()}.")

    def kept(self, key: Any, compute: Callable[[], Curves]) -> Curves:
        """Compute once for each key, and keep the result on disk."""
        text = json.dumps(key, sort_keys=True)
        path = self.folder / "runs" / f"{hashlib.sha256(text.encode()).hexdigest()[:16]}.npz"
        if not path.exists():
            arrays: dict[str, Any] = compute()
            path.parent.mkdir(exist_ok=True)
            with files.replacing(path) as partial, partial.open("wb") as file:
                np.savez(file, format_version=FORMAT_VERSION, key=text, **arrays)
        stored = npz_arrays(path)
        files.check_version(path, stored.pop("format_version").item(), FORMAT_VERSION)
        return {name: array for name, array in stored.items() if name != "key"}
