"""Options that wrap any of the library's optimizers, and combine in any order."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import optax

from lead_jax import _checks
from lead_jax._engine.method import Method
from lead_jax.optimizer import Optimizer, build, warn_if_adaptive


def chain(*transformations: optax.GradientTransformation) -> Optimizer:
    """Like `optax.chain`, but each agent applies the earlier transformations alone.

    The last must be a decentralized optimizer. Under `optax.chain`, a transformation such as
    `clip_by_global_norm` would see all the stacked agents as one model.

        lead_jax.chain(optax.clip_by_global_norm(1.0), optax.ema(0.9), lead_jax.lead(0.1, ring))
    """
    *earlier, last = transformations or (None,)
    optimizer = _ours(last, "The last argument of lead_jax.chain")
    inner = optimizer._method.before
    before = optax.chain(*earlier, *([] if inner is None else [inner]))

    def init(params: Any) -> Any:
        warn_if_adaptive(state := before.init(params))
        return state

    return _changed(optimizer, before=optax.GradientTransformation(init, before.update))


def local_steps(optimizer: Optimizer, every: int) -> Optimizer:
    """Communicate only in every `every`-th step. The steps between run no collective."""
    optimizer = _gossiping(optimizer, "local_steps")
    return _changed(optimizer, local_steps=_checks.integer("every", every, 1))


def unreliable(optimizer: Optimizer, absent: float = 0.0, link_failure: float = 0.0) -> Optimizer:
    """Model a network that loses agents and links, on a schedule drawn from the optimizer's seed.

    An absent agent takes its local step, and neither sends nor receives. This does not survive a
    dead process.

    Args:
        optimizer: The method.
        absent: The chance that an agent is absent in a step.
        link_failure: The chance that a link fails, in both directions, in a step.
    """
    optimizer = _gossiping(optimizer, "unreliable")
    _checks.number("absent", absent, 0, 1)
    _checks.number("link_failure", link_failure, 0, 1)
    hyper = {**optimizer._hyper, "absent": absent, "link_failure": link_failure}
    return build(dataclasses.replace(optimizer._method, unreliable=True), hyper, optimizer._seed)


def proximal(optimizer: Optimizer, prox: Callable[[Any, jax.Array], Any]) -> Optimizer:
    """End each step with `prox(params, learning_rate)` on each agent. See `lead_jax.prox`.

    Around `lead` this is Prox-LEAD (Li, Liu, Tang, Yan and Yuan, 2021, arXiv 2108.04448).
    """
    optimizer = _ours(optimizer, "The first argument of lead_jax.proximal")
    if optimizer._method.prox is not None:
        raise ValueError("This optimizer has a prox already. Combine both in one function.")
    if not optimizer._method.rule._takes_prox:
        raise ValueError(
            f"With a prox, {type(optimizer._method.rule).__name__} would converge to a point that"
            " is not the optimum. Use lead, nids or extra."
        )
    return _changed(optimizer, prox=prox)


def _ours(optimizer: Any, role: str) -> Optimizer:
    if not isinstance(optimizer, Optimizer):
        raise TypeError(
            f"{role} must be an optimizer from lead_jax, such as lead_jax.lead(...)."
            " Put optax's own wrappers outside it."
        )
    return optimizer


def _gossiping(optimizer: Any, option: str) -> Optimizer:
    optimizer = _ours(optimizer, f"The first argument of lead_jax.{option}")
    if optimizer._method.rule._all_reduce:
        raise ValueError(f"centralized needs every agent in every step. Leave out {option}.")
    return optimizer


def _changed(optimizer: Optimizer, **changes: Any) -> Optimizer:
    method: Method = dataclasses.replace(optimizer._method, **changes)
    return build(method, optimizer._hyper, optimizer._seed)
