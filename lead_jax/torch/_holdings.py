"""All that a PyTorch site trains, in memory and on disk."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lead_jax._core.inner import WithInner
from lead_jax._federation.holdings import Holdings
from lead_jax._federation.outside import OutsideLearner
from lead_jax._training import fingerprint
from lead_jax.base import PyTree
from lead_jax.torch import _state_file
from lead_jax.torch._weights import Weights, as_numpy

# These choose how a step is computed, and may differ between machines.
_OF_THE_MACHINE = ("foreach", "fused", "capturable", "differentiable")


class TorchHoldings(Holdings):
    """
    Args:
        about: What the other sites and a resumed run must have alike, beside the optimizer.
    """

    learner: OutsideLearner

    def __init__(
        self,
        method: WithInner,
        weights: Weights,
        optimizer: torch.optim.Optimizer,
        scheduler: Any,
        folder: Path | None,
        about: dict[str, Any],
    ) -> None:
        self._weights, self._optimizer, self._scheduler = weights, optimizer, scheduler
        self._schedule_seen: list[int] = []  # Its count at the last two steps.
        self._stale_rates: list[float] | None = None
        super().__init__(method, weights.leaves(), weights.buffers(), folder)
        for settings in (self.identity, self.shared_settings):
            settings.update(about | _described(optimizer))
        if folder:  # A state that cannot be saved should be refused now, and not in five minutes.
            _state_file.encoded(self._torch_state(), [])

    @property
    def buffers(self) -> PyTree:
        return self._weights.buffers()

    @buffers.setter
    def buffers(self, buffers: PyTree) -> None:
        self._weights.write_buffers(buffers)

    def before_a_step(self) -> None:
        if self._stale_rates == _rates(self._optimizer.param_groups):
            raise ValueError(
                f"This site resumes at step {self.learner.steps}, and its learning rate's schedule"
                " starts again from 0. Give `Site` the scheduler too, as `scheduler=`."
            )
        self._stale_rates = None

    def step(self, grads: PyTree, buffers: PyTree, weight: float) -> None:
        if self._scheduler is not None:
            self._schedule_seen = [*self._schedule_seen[-1:], self._scheduler.last_epoch]
        super().step(grads, buffers, weight)

    def restore(self) -> None:
        super().restore()
        if not (self.folder and self.learner.steps):
            return
        stored = _state_file.read(_path(self.folder, self.learner.steps))
        self._weights.write_buffers(stored["counters"])
        optimizer, scheduler, rates = (
            self._optimizer,
            self._scheduler,
            _rates(self._optimizer.param_groups),
        )
        if scheduler is not None and stored["scheduler"] is not None:
            optimizer.load_state_dict(stored["optimizer"])
            scheduler.load_state_dict(stored["scheduler"])
            if stored["scheduler is due"]:
                with warnings.catch_warnings():  # PyTorch expects the optimizer to step first.
                    warnings.simplefilter("ignore")
                    scheduler.step()
            return
        # The user keeps the rates, perhaps by stepping a scheduler up to `site.step`.
        groups = optimizer.state_dict()["param_groups"]
        optimizer.load_state_dict(stored["optimizer"] | {"param_groups": groups})
        stored_rates = _rates(stored["optimizer"]["param_groups"])
        if "initial_lr" in groups[0] and not np.allclose(rates, stored_rates, 1e-3, 0):
            self._stale_rates = rates

    def _new_learner(self, optimizer: Any, params: PyTree) -> OutsideLearner:
        return OutsideLearner(optimizer, self._weights)

    def _write(self, folder: Path) -> None:
        """The optimizer's file comes first, so that no checkpoint is ever without one."""
        _state_file.write(_path(folder, self.learner.steps), self._torch_state())
        super()._write(folder)
        for path in folder.glob("optimizer-*.npz"):
            if not (folder / path.stem.replace("optimizer", "step")).exists():
                path.unlink()

    def _torch_state(self) -> dict[str, Any]:
        scheduler, seen = self._scheduler, self._schedule_seen
        # A checkpoint may be taken inside `optimizer.step`, before the loop steps its scheduler.
        is_due = len(seen) == 2 and seen[0] + 1 == seen[1] == scheduler.last_epoch
        return {
            "optimizer": self._optimizer.state_dict(),
            "scheduler": None if scheduler is None else scheduler.state_dict(),
            "scheduler is due": is_due,
            "counters": self._weights.counters(),
        }


def first_model(model: torch.nn.Module) -> dict[str, Any]:
    """A few numbers that tell one set of starting weights from another, frozen ones included."""
    weights = (weight.detach().reshape(-1) for weight in model.parameters())
    samples = [as_numpy(fingerprint.thinned(flat)) for flat in weights]
    return {"the first model": fingerprint.of_weights(samples)}


def _described(optimizer: torch.optim.Optimizer) -> dict[str, Any]:
    described = {"the optimizer": type(optimizer).__name__}
    described["the sizes of its groups"] = str([len(g["params"]) for g in optimizer.param_groups])
    for index, group in enumerate(optimizer.param_groups):
        settings = {k: v for k, v in group.items() if k in optimizer.defaults}
        settings["lr"] = group.get("initial_lr", group.get("lr"))
        for name in settings.keys() - set(_OF_THE_MACHINE):
            value = settings[name]
            text = f"{float(value):.6g}" if isinstance(value, float | torch.Tensor) else str(value)
            described[f"{name} in group {index} of the optimizer"] = text
    return dict(sorted(described.items()))


def _rates(groups: list[dict[str, Any]]) -> list[float]:
    return [float(group.get("lr") or 0) for group in groups]


def _path(folder: Path, step: int) -> Path:
    return folder / f"optimizer-{step:010d}.npz"
