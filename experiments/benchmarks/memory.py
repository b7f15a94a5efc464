"""Temporary memory, as the compiler allocates it."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

import lead_jax
from experiments.benchmarks.update import AGENTS, ETA, RING, size


def temporaries(function: Any, *args: Any) -> float:
    compiled: Any = jax.jit(function, donate_argnums=0).lower(*args).compile()
    return compiled.memory_analysis().temp_size_in_bytes / (AGENTS * size() * 4)


def main() -> None:
    tx = lead_jax.lead(ETA, RING)
    # The loss has a whole gradient, and no temporaries of its own.
    state = lead_jax.init_state(
        lambda x, target: jnp.sum(jnp.square(x[:9] - target[0])),
        jnp.zeros(size()),
        jnp.ones(AGENTS),
        tx,
    )

    def through_optax(carry: Any, grads: jax.Array) -> Any:
        updates, opt_state = tx.update(grads, carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), opt_state

    step = temporaries(lead_jax.lead_step, state, jax.random.key(0))
    update = temporaries(through_optax, (state.params, state.opt_state), state.params)
    print("\nTemporary memory as a multiple of the parameters, 8 agents")
    print(f"lead_step: {step:.3f}, including the gradients, which take 1")
    print(f"update and apply_updates: {update:.3f}")
