"""Curves as scalars for TensorBoard."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

import jax

from lead_jax._utils import checks, files


class Scalars:
    """One run's writer. With no folder it does nothing."""

    def __init__(self, folder: str | os.PathLike[str] | None, run: str | Path) -> None:
        self._writer, self._written = None, 0
        if folder is not None and jax.process_index() == 0:
            path = Path(files.local_folder(folder), run).absolute()
            module = checks.optional_module("tensorboardX", "tensorboard")
            self._writer = module.SummaryWriter(str(path), flush_secs=5)

    def extend(self, curves: Mapping[str, Sequence[float]]) -> None:
        """Write the points that came after the last call's."""
        if self._writer is None:
            return
        for index in range(self._written, len(curves["step"])):
            for name in curves.keys() - {"step"}:
                if (value := curves[name][index]) is not None:  # It was not taken at that step.
                    self._writer.add_scalar(name, float(value), int(curves["step"][index]))
        self._written = len(curves["step"])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._writer is not None:
            self._writer.close()
