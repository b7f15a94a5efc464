"""python -m experiments.fine_tuning TEXT_FOLDER accuracy|cost

It needs torch, transformers, peft and flwr. Each site is a process of its own, on loopback.
"""

import argparse
import concurrent.futures
import contextlib
import functools
import math
import multiprocessing
import resource
import tempfile
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import lead_jax.torch
from experiments.fine_tuning.task import SITES, Learner, Task
from experiments.loopback import make_kits

_RATE = 3e-3
# The rivals' learning rates and values of μ, for each length of run. μ = 0 is FedAvg.
_FED_AVG = [(1e-3, 0.0), (3e-3, 0.0), (1e-2, 0.0)]
_RIVALS = {
    100: [*_FED_AVG, (1e-2, 0.01), (1e-2, 0.1), (1e-2, 1.0), (3e-2, 0.1)],
    400: [*_FED_AVG, (3e-3, 0.01), (3e-3, 0.1), (1e-2, 0.1)],
}
_SEEDS = {100: 3, 400: 1}
_task = functools.cache(Task)


def train(folder: Path, steps: int, seed: int, index: int, kit: Path | None) -> tuple[float, int]:
    """With no kit it trains on all sites' batches. Returns the accuracy and the bytes sent."""
    task, learner = _task(folder), Learner(_RATE, steps, seed)
    site = kit and lead_jax.torch.Site(kit, learner.model, learner.optimizer)
    with site or contextlib.nullcontext():
        for step in range(steps):
            learner.step(task.batch([index] if site else list(range(SITES)), seed, step))
    return 0 if index else task.accuracy(learner.model), site.bytes_sent if site else 0


def rival(
    folder: Path, steps: int, rounds: int, rate: float, mu: float, seed: int = 0
) -> tuple[float, int]:
    from experiments.fine_tuning.rivals import federated

    return federated(_task(folder), rate, steps, rounds, mu, seed)


def accuracy(folder: Path, kits: list[Path], with_rivals: bool) -> None:
    with _processes(SITES) as pool:
        for steps, seeds in _SEEDS.items():
            runs = [functools.partial(train, folder, steps, seed) for seed in range(seeds)]
            pooled = [done.result()[0] for done in [pool.submit(run, 0, None) for run in runs]]
            at_sites = np.array([list(pool.map(run, range(SITES), kits)) for run in runs])
            sent = at_sites[..., 1].sum(axis=1).mean()
            print(f"{steps} steps, pooled: {np.round(pooled, 1)}")
            print(f"  At sites: {at_sites[:, 0, 0].round(1)}, {sent / 1e6:.1f} MB", flush=True)
            if with_rivals:
                _rivals(pool, folder, steps, sent)


def _rivals(pool: concurrent.futures.Executor, folder: Path, steps: int, sent: float) -> None:
    """They get at least as many bytes. The best cell of the first seed runs with the others too."""
    _task(folder)  # It quietens transformers.
    a_round = 2 * SITES * sum(4 * weight.numel() for weight in Learner(_RATE, 1, 0).weights)
    run = functools.partial(rival, folder, steps, rounds := math.ceil(sent / a_round))
    cells = _RIVALS[steps]
    found = dict(zip(cells, pool.map(run, *zip(*cells, strict=True)), strict=True))
    best = max(found, key=lambda cell: found[cell])
    others = [
        score for score, _ in pool.map(functools.partial(run, *best), range(1, _SEEDS[steps]))
    ]
    for (rate, mu), (score, size) in found.items():
        scores = np.round([score, *others] if (rate, mu) == best else [score], 1)
        name = f"FedProx, μ = {mu:g}" if mu else "FedAvg"
        print(f"  {name}, η = {rate:g}, {rounds} rounds: {scores}, {size / 1e6:.1f} MB", flush=True)


def timed(folder: Path, size: int, tokens: int, every: int, index: int, kit: Path) -> list[float]:
    """The CPU seconds of a plain step and of a site's, and the site's further memory in models.

    All of MiniLM is trained. A fixed period with 2 bits costs what the default does while it has
    that length. Plain steps come before and after the site's, as a machine's pace drifts.
    """
    task, learner = Task(folder, tokens), Learner(1e-4, 1000, 0, lora=False)
    jnp.zeros(1).block_until_ready()  # Plain training pays for importing JAX too.

    def seconds_of(steps: int, site: int = 0) -> float:
        began = time.process_time()
        for step in range(steps):
            learner.step(task.batch([site], 0, step, size))
        return (time.process_time() - began) / steps

    def peak() -> float:
        model = sum(4 * weight.numel() for weight in learner.weights)
        return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / model

    seconds_of(2)
    before, plain_peak = seconds_of(8), peak()
    codec = lead_jax.compression.quantize(2, rounding="nearest")
    with lead_jax.torch.Site(kit, learner.model, learner.optimizer, every=every, compressor=codec):
        seconds_of(every + 3, index)  # These compile.
        at_a_site = seconds_of(max(6, 2 * every), index)
    return [(before + seconds_of(8)) / 2, at_a_site, peak() - plain_peak]


def cost(folder: Path, kits: list[Path], batch: list[int], every: int) -> None:
    size, tokens = batch
    with _processes(len(kits)) as pool:
        run = functools.partial(timed, folder, size, tokens, every)
        plain, at_a_site, memory = np.array(list(pool.map(run, range(len(kits)), kits))).T
    print(f"Batches of {size} × {tokens} tokens, and a period of {every}. For each site:")
    print(f"  CPU time over a plain step's {plain.mean():.2f} s: {(at_a_site / plain).round(2)}")
    print(f"  Further memory, in models: {memory.round(1)}")


def _processes(count: int) -> concurrent.futures.ProcessPoolExecutor:
    return concurrent.futures.ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("text", type=Path)
    parser.add_argument("section", choices=["accuracy", "cost"])
    parser.add_argument("--no-rivals", action="store_true")
    parser.add_argument("--sites", type=int, default=SITES, choices=[2, 3], help="for `cost`")
    parser.add_argument("--batch", type=int, nargs=2, default=[4, 16], metavar=("LINES", "TOKENS"))
    parser.add_argument("--every", type=int, default=12, help="for `cost`")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        if args.section == "accuracy":
            accuracy(args.text, make_kits(Path(name) / "kits", "abc"), not args.no_rivals)
        else:
            cost(
                args.text,
                make_kits(Path(name) / "kits", "abc"[: args.sites]),
                args.batch,
                args.every,
            )
