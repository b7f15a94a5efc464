"""The ways to take 8 agents' gradients, beside the library's choice for this device."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import lead_jax
from experiments.benchmarks.timing import compare
from lead_jax._backends.gradients import map_agents, pick
from lead_jax._problems.networks import AlexNet, Transformer
from lead_jax.base import PyTree


def measure(title: str, model: Any, batches: np.ndarray) -> None:
    params = lead_jax.replicate(jax.jit(model.init)(jax.random.key(0), batches[0]), len(batches))
    gradient = jax.jit(jax.grad(lambda own, batch: jnp.square(model.apply(own, batch)).mean()))

    def unrolled(*args: PyTree) -> PyTree:
        each = [gradient(*pick(args, agent)) for agent in range(len(batches))]
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *each)

    ways: dict[str, Callable[..., PyTree]] = {
        "The library's choice": functools.partial(map_agents, gradient),
        "vmap": jax.vmap(gradient),
        "Unrolled": unrolled,
        "A loop": lambda *args: jax.lax.map(lambda own: gradient(*own), args),
    }
    given = params, jax.device_put(batches)
    contenders = {name: functools.partial(jax.jit(way), *given) for name, way in ways.items()}
    compare(f"Gradients of {title}", contenders, repeats=5)


def main() -> None:
    rng, full = np.random.default_rng(0), jax.default_backend() != "cpu"
    images = rng.integers(0, 256, (8, 64, 32, 32, 3), np.uint8)
    measure("AlexNet", AlexNet(10, full, thinning=1 if full else 4), images)
    measure("the transformer", Transformer(128), rng.integers(0, 256, (8, 8, 64), np.uint8))
