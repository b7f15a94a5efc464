"""Many sites, and a large model: python -m experiments.sites [traffic] [cost]. On loopback."""

import concurrent.futures
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import lead_jax
from experiments.benchmarks.update import update_step
from experiments.loopback import make_kits
from lead_jax.topology import Topology

_STEPS, _SIZE = 500, 2048
_LEAVES, _LEAF, _PERIOD, _PERIODS = 40, (500, 1000), 20, 3
_MODEL_BYTES = 4 * _LEAVES * _LEAF[0] * _LEAF[1]


def kits_for(graph: Topology, folder: str) -> list[Path]:
    return make_kits(Path(folder), [f"s{i}" for i in range(graph.agents)], graph)


def traffic() -> None:
    """Each site is a thread with its own port, certificate and quadratic."""
    for count in (8, 32):
        graph, rng = lead_jax.topology.random_regular(count), np.random.default_rng(0)
        a, b = rng.uniform(1, 3, (count, _SIZE)), rng.normal(size=(count, _SIZE))
        optimum, tx = (a * b).sum(0) / a.sum(0), lead_jax.lead(0.2, graph)

        def train(
            kit: Path, a: np.ndarray, b: np.ndarray, tx: object = tx
        ) -> tuple[int, jax.Array]:
            with lead_jax.Site(kit, tx, np.zeros(_SIZE, "f")) as site:  # type: ignore[arg-type]
                for _ in range(_STEPS):
                    site.update(a * (np.asarray(site.params) - b))
            return site.bytes_sent, site.params

        with (
            tempfile.TemporaryDirectory() as folder,
            concurrent.futures.ThreadPoolExecutor(count) as threads,
        ):
            sent, models = zip(*threads.map(train, kits_for(graph, folder), a, b), strict=True)
        distance = np.linalg.norm(np.array(models) - optimum, axis=1).max() / np.linalg.norm(
            optimum
        )
        print(
            f"{count} sites with 4 links each, {_STEPS} steps: the farthest is {distance:.0e} from"
            f" the optimum, and the busiest sent {max(sent) / 1e6:.2f} MB.",
            flush=True,
        )


class Cost(NamedTuple):
    milliseconds: float  # Of CPU time, for a step with its gradient and its share of the messages.
    models: float  # The process's greatest resident memory, from its start to its end.
    sent_to_start: float  # In models.


def gradient_of(batch: int) -> Callable[[Any], Any]:
    """Of 40 dense layers. With no batch it is the cheapest that there can be, x - 1."""
    inputs = jnp.ones((batch, _LEAF[0]))

    def loss(params: Any) -> jax.Array:
        hidden = inputs
        for first, second in zip(params[::2], params[1::2], strict=True):
            hidden += jnp.tanh(hidden @ first) @ second.T
        return jnp.square(hidden).mean()

    return jax.jit(jax.grad(loss) if batch else lambda params: [x - 1 for x in params])


def cost_of(kit: Path | None, graph: Topology, batch: int) -> Cost:
    """With no kit, of plain AdamW with donated buffers. The first period compiles, untimed."""
    inner, gradient = optax.adamw(1e-4), gradient_of(batch)
    rng = np.random.default_rng(0)
    params = [jnp.asarray(rng.random(_LEAF, np.float32) / 100 - 0.005) for _ in range(_LEAVES)]

    def timed(step: Callable[[], None], current: Callable[[], Any]) -> float:
        for index in range((1 + _PERIODS) * _PERIOD + 2):
            if index == _PERIOD + 2:
                jax.block_until_ready(current())
                began = time.process_time()
            step()
        jax.block_until_ready(current())
        return 1e3 * (time.process_time() - began) / (_PERIODS * _PERIOD)

    if kit:
        with lead_jax.Site(kit, lead_jax.local_lead(inner, graph, _PERIOD), params) as site:
            del params
            sent = site.bytes_sent
            spent = timed(lambda: site.update(gradient(site.params)), lambda: site.params)
    else:
        held, sent = [params, inner.init(params)], 0
        update = jax.jit(update_step(inner), donate_argnums=0)

        def step() -> None:
            held[:] = update(tuple(held), gradient(held[0]))

        spent = timed(step, lambda: held)
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return Cost(spent, peak / _MODEL_BYTES, sent / _MODEL_BYTES)


def cost() -> None:
    """A process for each site, and the worst of them. AdamW too runs twice, side by side."""
    spawn = multiprocessing.get_context("spawn")
    print(f"{'20M parameters':32}{'CPU ms':>8}{'ratio':>7}{'models':>8}{'more':>6}{'to start':>10}")
    for batch, links in [(0, 0), (0, 1), (0, 2), (64, 0), (64, 1)]:
        graph = lead_jax.topology.one_peer(count := max(2, 2**links))
        with (
            tempfile.TemporaryDirectory() as folder,
            concurrent.futures.ProcessPoolExecutor(count, spawn) as processes,
        ):
            kits = kits_for(lead_jax.topology.complete(count), folder) if links else [None] * count
            costs = processes.map(cost_of, kits, [graph] * count, [batch] * count)
            worst = Cost(*np.max(list(costs), axis=0))
        if not links:
            plain = worst
        name = ("AdamW", "A site, one link", "A site, two links")[links]
        print(
            f"{f'{name}, batch {batch}':32}{worst.milliseconds:8.1f}"
            f"{worst.milliseconds / plain.milliseconds:7.2f}{worst.models:8.1f}"
            f"{worst.models - plain.models:6.1f}{worst.sent_to_start:10.3%}",
            flush=True,
        )


if __name__ == "__main__":
    for section in sys.argv[1:] or ["traffic", "cost"]:
        {"traffic": traffic, "cost": cost}[section]()
