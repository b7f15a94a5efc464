"""A module's trained weights and its buffers, as the `OutsideModel` that a site works on."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
import torch

from lead_jax._core.gains import sample_of
from lead_jax._federation.stepping import Dual


class Weights:
    """
    Attributes:
        trained: Those that the optimizer moves, in the order of their names. A tied weight is here
            once, and a frozen one not at all.
        sums: For each, a sample of the period's corrected gradients.
        duals: For each link, a tensor for each weight.
    """

    def __init__(self, model: torch.nn.Module, optimizer: torch.optim.Optimizer) -> None:
        names = {weight: name for name, weight in model.named_parameters()}
        given = (weight for group in optimizer.param_groups for weight in group["params"])
        # An optimizer may also move what is no part of the model, such as a loss's temperature.
        found = {names.get(w, f"optimizer.{i}"): w for i, w in enumerate(given) if w.requires_grad}
        if not names.keys() & set(found.values()):
            raise ValueError(
                "The optimizer trains none of this model's parameters. Make it after the model is"
                " complete, as with peft's adapters, and on its device."
            )
        for name, weight in found.items():
            if not weight.is_floating_point() or type(weight.data) is not torch.Tensor:
                raise ValueError(
                    f"{name} is complex, quantized or sharded, and a site trains plain real"
                    " tensors. Freeze it, and train an adapter beside it."
                )
        self.model, self.trained = model, dict(sorted(found.items()))
        self._tensors = list(self.trained.values())
        self.sums = [_zeros_for_a_sample(weight) for weight in self._tensors]
        self.duals: list[list[torch.Tensor]] = []
        # A mask may hold -inf, and no mean of it is needed. Integers are each site's own counts.
        saved = model.state_dict(keep_vars=True)
        buffers = {name: buffer for name, buffer in model.named_buffers() if name in saved}
        self._shared_buffers = [
            name for name, b in buffers.items() if b.is_floating_point() and b.isfinite().all()
        ]
        self._counters = [name for name, b in buffers.items() if not b.is_floating_point()]

    def leaves(self) -> dict[str, np.ndarray]:
        return {name: as_numpy(weight) for name, weight in self.trained.items()}

    def totals(self) -> list[np.ndarray]:
        return list(map(as_numpy, self.sums))

    def buffers(self) -> dict[str, np.ndarray] | None:
        """Copies. A module may replace a buffer, so each is looked up afresh."""
        found = {name: self.model.get_buffer(name) for name in self._shared_buffers}
        return {name: as_numpy(buffer).copy() for name, buffer in found.items()} or None

    def counters(self) -> dict[str, torch.Tensor]:
        return {name: self.model.get_buffer(name) for name in self._counters}

    def write_leaves(self, leaves: Mapping[int, jax.Array]) -> None:
        _write((self._tensors[k], leaf) for k, leaf in leaves.items())

    def write_totals(self, totals: list[jax.Array]) -> None:
        _write(zip(self.sums, totals, strict=True))

    def write_buffers(self, buffers: Mapping[str, Any] | None) -> None:
        _write((self.model.get_buffer(name), value) for name, value in (buffers or {}).items())

    def use_duals(self, duals: list[Dual]) -> None:
        """On a CPU these are views. Another device gets a copy, once for each message."""
        self.duals = [
            [_as_tensor(link[k]).to(weight.device) for k, weight in enumerate(self._tensors)]
            for link in duals
        ]


def as_numpy(tensor: torch.Tensor) -> np.ndarray:
    """A view where that is possible. Half precision is widened."""
    return tensor.detach().to("cpu", _working_dtype(tensor)).numpy()


def _working_dtype(tensor: torch.Tensor) -> torch.dtype:
    is_double = tensor.dtype == torch.float64 and jax.config.jax_enable_x64
    return torch.float64 if is_double else torch.float32


def _zeros_for_a_sample(weight: torch.Tensor) -> torch.Tensor:
    sample: Any = sample_of(weight.detach().reshape(1, -1))
    return torch.zeros_like(sample, dtype=_working_dtype(weight))


def _as_tensor(value: Any) -> torch.Tensor:
    if isinstance(value, torch.Tensor):
        return value
    if isinstance(value, jax.Array) and jax.default_backend() == "cpu":
        return torch.from_dlpack(jax.block_until_ready(value))
    return torch.tensor(np.asarray(value))


def _write(pairs: Iterable[tuple[torch.Tensor, Any]]) -> None:
    with torch.no_grad():
        for tensor, value in pairs:
            tensor.copy_(_as_tensor(value))
