"""Alternate the contenders, and report paired ratios."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

Contender = Callable[[], Any]


def compare(
    title: str, contenders: Mapping[str, Contender], repeats: int = 9, per: float = 1.0
) -> None:
    """Print each contender's time, and its ratio to the first's in the same turn."""
    first = {name: _seconds(run) for name, run in contenders.items()}
    # Several calls in a row where one is short, as in a loop that does not wait for each step.
    calls = 10 if jax.default_backend() == "gpu" else 1
    times = np.array(
        [[_seconds(run, calls) for run in contenders.values()] for _ in range(repeats)]
    )
    print(f"\n{title}\n{'':40}{'median ms':>11}{'ratio [least, most]':>26}{'first call s':>14}")
    for name, own in zip(contenders, times.T, strict=True):
        ratios = own / times[:, 0]
        spread = f"{np.median(ratios):.2f} [{ratios.min():.2f}, {ratios.max():.2f}]"
        print(
            f"{name:40}{np.median(own) / per * 1e3:11.3f}{spread:>26}{first[name]:14.1f}",
            flush=True,
        )


def iterate(step: Callable[..., Any], carry: Any, *constants: Any) -> Contender:
    """Call `carry = step(carry, *constants)` under jit with donation, as a training loop does."""
    compiled, held = jax.jit(step, donate_argnums=0), [jax.tree.map(jax.numpy.copy, carry)]

    def run() -> Any:
        held[0] = compiled(held[0], *constants)
        return held[0]

    return run


def _seconds(run: Contender, calls: int = 1) -> float:
    start = time.perf_counter()
    for _ in range(calls - 1):
        run()
    jax.block_until_ready(run())
    return (time.perf_counter() - start) / calls
