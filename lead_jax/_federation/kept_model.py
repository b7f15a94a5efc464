"""One model with its step, in a file that is far quicker to write than a checkpoint."""

from pathlib import Path

import numpy as np

from lead_jax._federation.net.node import log
from lead_jax._utils import files
from lead_jax.data._arrays import npz_arrays

FORMAT_VERSION = 1


class KeptModel:
    """`shares` are those of `Holdings`. With no folder it is only in memory."""

    def __init__(self, folder: Path | None, name: str) -> None:
        self._path = folder / name if folder else None
        self.step: int | None = None
        self.shares: list[np.ndarray] = []

    def restore(self) -> None:
        if not (self._path and self._path.exists()):
            return
        try:
            stored = npz_arrays(self._path)
        except ValueError:
            return log.warning("%s is damaged. Another site may still have that model.", self._path)
        files.check_version(self._path, stored.pop("format_version").item(), FORMAT_VERSION)
        self.step = stored.pop("step").item()
        self.shares = [stored[f"arr_{index}"] for index in range(len(stored))]

    def keep(self, step: int, shares: list[np.ndarray]) -> None:
        self.step, self.shares = step, shares
        if self._path:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with files.replacing(self._path) as partial, partial.open("wb") as file:
                np.savez(file, *shares, format_version=FORMAT_VERSION, step=step)
