"""Uses of optax that are right for one model, and wrong for agents."""

import contextvars
import warnings

import jax
import jax.numpy as jnp

from lead_jax._core.method import is_opt_state, opt_states
from lead_jax.base import PyTree

_ADAPTIVE_STATES = {
    f"ScaleBy{name}State"
    for name in ("Adam", "Amsgrad", "Belief", "Rms", "RmsWithCount", "RStdDev", "Rss", "Lion")
}

all_agents_skip_together = contextvars.ContextVar("all_agents_skip_together", default=False)


def warn_if_adaptive(states: PyTree) -> None:
    def adaptive(node: object) -> bool:
        return type(node).__name__ in _ADAPTIVE_STATES

    if any(map(adaptive, jax.tree.leaves(states, is_leaf=adaptive))):
        warnings.warn(
            "An adaptive transformation such as Adam comes before a decentralized method. Each"
            " agent then rescales its gradient differently, and they converge to a point that is"
            " not the optimum. Use lead_jax.lead_adam instead.",
            stacklevel=3,
        )


def warn_if_adaptive_comes_first(opt_state: PyTree) -> None:
    """`optax.chain` tells a transformation nothing of the others, but its state is their tuple."""

    def ends_search(node: object) -> bool:
        return type(node) is tuple or is_opt_state(node)

    for chain in jax.tree.leaves(opt_state, is_leaf=ends_search):
        for index, state in enumerate(chain if type(chain) is tuple else ()):
            if opt_states(state):
                warn_if_adaptive(chain[:index])
                warn_if_adaptive_comes_first(state)


def refuse_a_skip_on_one_device() -> None:
    """`optax.apply_if_finite` calls its inner update in a branch that each device picks alone."""
    branch = getattr(jax.lax.add(jnp.zeros(()), jnp.zeros(())), "_debug_info", None)
    if all_agents_skip_together.get() or branch is None or branch.traced_for != "cond":
        return
    if branch.func_src_info.startswith("do_update at") and "optax" in branch.func_src_info:
        raise ValueError(
            "Under pmap or shard_map, optax.apply_if_finite lets one device skip a step while its"
            " neighbours wait for its message for ever. Use lead_jax.apply_if_finite, with which"
            " all agents skip together."
        )
