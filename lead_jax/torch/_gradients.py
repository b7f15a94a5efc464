"""What a site does to the gradients just before the user's optimizer takes its step."""

from typing import Any

import numpy as np
import torch

from lead_jax._core.gains import sample_of
from lead_jax.torch._weights import Weights


def unscale(optimizer: torch.optim.Optimizer, weights: Weights) -> bool:
    """Undo a GradScaler's scale. Returns whether it met an overflow, which is its normal work.

    The scaler leaves both on the optimizer for the length of one step. They are cleared here, so
    that a fused optimizer does not divide the dual by the scale too.
    """
    if getattr(optimizer, "found_inf", None) is None:
        return False
    attributes = vars(optimizer)
    scale, overflowed = attributes["grad_scale"], bool(attributes["found_inf"])
    attributes.update(grad_scale=None, found_inf=None)
    for weight in weights.trained.values():
        if scale is not None and weight.grad is not None:
            weight.grad.div_(scale.to(weight.device))
    return overflowed


def norms(weights: Weights) -> np.ndarray:
    """Of each weight's gradient. It is 0 where there is none."""
    found = [_norm(weight) for weight in weights.trained.values()]
    return torch.stack([norm.to(found[0].device) for norm in found]).cpu().numpy()


def drop(weights: Weights) -> None:
    """Every optimizer of PyTorch leaves alone a weight that has no gradient."""
    for weight in weights.trained.values():
        weight.grad = None


@torch.no_grad()
def correct(weights: Weights, share: float, counts: bool, sparse: bool) -> None:
    """Make each gradient share · G + D. If it `counts`, add it to the period's sums.

    With `sparse`, the optimizer takes sparse gradients alone.
    """
    for k, weight in enumerate(weights.trained.values()):
        duals = [link[k] for link in weights.duals]
        if weight.grad is None and not any(dual.any() for dual in duals):
            continue  # No site uses it, so it must not decay either.
        if weight.grad is None:
            weight.grad = torch.zeros_like(weight)
        was_sparse, grad = weight.grad.is_sparse, weight.grad.to_dense()
        if share != 1:
            grad.mul_(share)
        for dual in duals:
            grad.add_(dual)
        if counts:
            sample: Any = sample_of(grad.reshape(1, -1))
            weights.sums[k].add_(sample)
        if was_sparse or sparse:
            weight.grad = grad.to_sparse(1)


@torch.no_grad()
def corrected_loss(weights: Weights, share: float, loss: Any) -> float:
    """The function whose gradient `correct` makes, for an optimizer that searches along a line."""
    pairs = (zip(link, weights.trained.values(), strict=True) for link in weights.duals)
    return share * float(loss) + sum(float((d * x).sum()) for link in pairs for d, x in link)


def _norm(weight: torch.Tensor) -> torch.Tensor:
    if (grad := weight.grad) is None:
        return torch.zeros((), device=weight.device)
    values = (grad.coalesce().values() if grad.is_sparse else grad).detach().reshape(-1).float()
    return values.dot(values).sqrt()
