"""Options that wrap the library's optimizers, and combine in any order."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import optax

from lead_jax._core.inner import WithInner, for_each_agent
from lead_jax._core.linearity import require_linear
from lead_jax._core.optimizer import Optimizer, build
from lead_jax._core.periods import Periodic, earlier
from lead_jax._core.suiting import Lowered, Suited
from lead_jax._core.update import one_model
from lead_jax._core.variance_reduction import TakesAllAgents
from lead_jax._utils import checks
from lead_jax.base import Prox, PyTree
from lead_jax.prox import Penalized

Ours = TypeVar("Ours", Optimizer, WithInner)


def chain(*transformations: optax.GradientTransformation) -> Optimizer:
    """Like `optax.chain`, but each agent applies the earlier transformations alone.

    The last must be a decentralized optimizer. Under `optax.chain`, a transformation such as
    `clip_by_global_norm` would see all the stacked agents as one model. Extra arguments of
    `update` reach them too, and each agent gets its own row of those that have the agent axis.

    They must be linear, as momentum and weight decay are, or else clip. Adam is refused.

    Args:
        *transformations: optax transformations, and then a method.

    Returns:
        An optax transformation for parameters with the agent axis first.

    Examples:
        >>> targets = jnp.arange(4.0)[:, None]  # Agent i minimises (x - i)² / 2.
        >>> tx = lead_jax.chain(optax.ema(0.5), lead_jax.lead(0.5, lead_jax.topology.ring(4)))
        >>> state = lead_jax.init_state(lambda x, t: jnp.mean((x - t) ** 2) / 2, 0.0, targets, tx)
        >>> state, _ = lead_jax.run(state, jax.random.key(0), 200)
        >>> round(float(lead_jax.mean_model(state.params)), 2)
        1.5
    """
    *earlier, last = transformations or (None,)
    optimizer = _ours(last, "The last argument of lead_jax.chain")
    inner = optimizer._settings.before
    before = optax.chain(*map(for_each_agent, earlier), *([] if inner is None else [inner]))
    own = [optax.with_extra_args_support(t) for t in earlier if not isinstance(t, TakesAllAgents)]
    functions = [t.init for t in own], [t.update for t in own]
    was_tried = require_linear(*functions, None)

    def init(params: PyTree) -> PyTree:
        if not was_tried:
            require_linear(*functions, one_model(params))
        return before.init(params)

    checked = optax.GradientTransformationExtraArgs(init, before.update)
    return build(dataclasses.replace(optimizer._settings, before=checked))


def local_steps(optimizer: Optimizer, every: int) -> Optimizer:
    """Communicate only in every `every`-th step. The steps between run no collective.

    Args:
        optimizer: The method.
        every: The steps from one round of communication to the next.

    Returns:
        An optax transformation for parameters with the agent axis first.

    Examples:
        >>> targets = jnp.arange(4.0)[:, None]  # Agent i minimises (x - i)² / 2.
        >>> tx = lead_jax.local_steps(lead_jax.lead(0.1, lead_jax.topology.ring(4)), 5)
        >>> state = lead_jax.init_state(lambda x, t: jnp.mean((x - t) ** 2) / 2, 0.0, targets, tx)
        >>> state, _ = lead_jax.run(state, jax.random.key(0), 200)
        >>> round(float(lead_jax.mean_model(state.params)), 2)
        1.5
    """
    optimizer = _gossiping(optimizer, "local_steps")
    return _changed(optimizer, local_steps=checks.integer("every", every, 1))


def unreliable(optimizer: Ours, absent: float = 0.0, link_failure: float = 0.0) -> Ours:
    """Model a network that loses agents and links, on a schedule drawn from the optimizer's seed.

    An absent agent takes its local step, and neither sends nor receives. This does not survive a
    dead process. A γ that was left to its default is multiplied by the square root of the chance
    that a link works, since LEAD otherwise diverges with half of the agents absent.

    Args:
        optimizer: The method.
        absent: The chance that an agent is absent in a step.
        link_failure: The chance that a link fails, in both directions, in a step.

    Returns:
        An optax transformation for parameters with the agent axis first.

    Examples:
        >>> targets = jnp.arange(4.0)[:, None]  # Agent i minimises (x - i)² / 2.
        >>> tx = lead_jax.unreliable(lead_jax.lead(0.5, lead_jax.topology.ring(4)), absent=0.1)
        >>> state = lead_jax.init_state(lambda x, t: jnp.mean((x - t) ** 2) / 2, 0.0, targets, tx)
        >>> state, _ = lead_jax.run(state, jax.random.key(0), 200)
        >>> round(float(lead_jax.mean_model(state.params)), 2)
        1.5
    """
    if isinstance(optimizer, WithInner):
        outer = unreliable(build(optimizer._settings), absent, link_failure)
        rebuilt = optimizer._rebuild(outer._settings)
        if isinstance(rebuilt, Periodic) and rebuilt._period.lengths.early:
            rebuilt._earlier = lambda: unreliable(earlier(optimizer), absent, link_failure)
        return rebuilt
    if _gossiping(optimizer, "unreliable")._settings.method.topology.directed:
        raise ValueError("Failing links are modelled on symmetric graphs only.")
    checks.number("absent", absent, 0, 1)
    checks.number("link_failure", link_failure, 0, 1)
    settings = _changed(optimizer, unreliable=True)._settings
    hyper = {**settings.hyper, "absent": absent, "link_failure": link_failure}
    if isinstance(gamma := hyper.get("gamma"), Suited):
        working = gamma * (1 - absent) * (1 - link_failure) ** 0.5
        hyper["gamma"] = Lowered(working) if isinstance(working, float) else working
    return build(dataclasses.replace(settings, hyper=hyper))


def proximal(
    optimizer: Optimizer, prox: Prox, penalty: Callable[[PyTree], PyTree] | None = None
) -> Optimizer:
    """End each step with `prox(params, learning_rate)` on each agent. See `lead_jax.prox`.

    Around `lead` this is Prox-LEAD (Li, Liu, Tang, Yan and Yuan, 2021, arXiv 2108.04448).

    Args:
        optimizer: The method.
        prox: A function from one agent's parameters and a step size to parameters.
        penalty: For a prox of your own, the function of the parameters that it stands for. A
            run's `loss` then includes it. Those of `lead_jax.prox` know theirs.

    Returns:
        An optax transformation for parameters with the agent axis first.

    Examples:
        >>> targets = jnp.arange(4.0)[:, None]  # Agent i minimises (x - i)² / 2.
        >>> tx = lead_jax.lead(0.5, lead_jax.topology.ring(4))
        >>> tx = lead_jax.proximal(tx, lead_jax.prox.l1(0.5))
        >>> state = lead_jax.init_state(lambda x, t: jnp.mean((x - t) ** 2) / 2, 0.0, targets, tx)
        >>> state, _ = lead_jax.run(state, jax.random.key(0), 200)
        >>> round(float(lead_jax.mean_model(state.params)), 2)
        1.0
    """
    optimizer = _ours(optimizer, "The first argument of lead_jax.proximal")
    if optimizer._settings.method.prox is not None:
        raise ValueError("This optimizer has a prox already. Combine both in one function.")
    if not optimizer._settings.method.rule.takes_prox:
        raise ValueError(
            f"With a prox, {type(optimizer._settings.method.rule).__name__} would converge to a"
            " point that is not the optimum. Use lead, nids or extra."
        )
    return _changed(optimizer, prox=Penalized(prox, penalty) if penalty else prox)


def _ours(optimizer: object, role: str) -> Optimizer:
    if isinstance(optimizer, WithInner):
        raise TypeError(
            f"{role} has an inner optimizer. Chain transformations into that one with optax.chain,"
            " and set the period with `every`."
        )
    if not isinstance(optimizer, Optimizer):
        raise TypeError(
            f"{role} must be an optimizer from lead_jax, such as lead_jax.lead(...)."
            " Put optax's own wrappers outside it."
        )
    return optimizer


def _gossiping(optimizer: object, option: str) -> Optimizer:
    optimizer = _ours(optimizer, f"The first argument of lead_jax.{option}")
    if optimizer._settings.method.rule.needs_everyone:
        raise ValueError(f"This method needs every agent in every step. Leave out {option}.")
    return optimizer


def _changed(optimizer: Optimizer, **changes: PyTree) -> Optimizer:
    method = dataclasses.replace(optimizer._settings.method, **changes)
    return build(dataclasses.replace(optimizer._settings, method=method))
