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
from typing import Any

import jax.numpy as jnp
import numpy as np

import lead_jax.torch
from experiments.fine_tuning.task import SITES, Learner, Task
from experiments.loopback import make_kits

_RATE, _RIVALS_RATES, _MUS = 3e-3, (1e-3, 3e-3, 1e-2), (0.01, 0.1)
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


def rival(folder: Path, steps: int, rounds: int, rate: float, mu: float) -> tuple[float, int]:
    from experiments.fine_tuning.rivals import federated

    return federated(_task(folder), rate, steps, rounds, mu)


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
    """They get at least as many bytes. The rate is tuned on FedAvg, and then μ."""
    a_round = 2 * SITES * sum(4 * weight.numel() for weight in Learner(_RATE, 1, 0).weights)
    run = functools.partial(rival, folder, steps, rounds := math.ceil(sent / a_round))
    found = dict(zip(_RIVALS_RATES, pool.map(run, _RIVALS_RATES, [0] * 3), strict=True))
    best = max(found, key=lambda rate: found[rate])
    rows = [(f"FedAvg, η = {rate:g}", result) for rate, result in found.items()]
    proximal = pool.map(functools.partial(run, best), _MUS)
    rows += zip((f"FedProx, η = {best:g}, μ = {mu:g}" for mu in _MUS), proximal, strict=True)
    for name, (score, size) in rows:
        print(f"  {name}, {rounds} rounds: {score:.1f}, {size / 1e6:.1f} MB", flush=True)


def timed(
    folder: Path, size: int, tokens: int, every: int, index: int, kit: Path | None
) -> tuple[float, float]:
    """The CPU seconds of a step that trains all of MiniLM, and the peak memory in models.

    A fixed period with 2 bits costs what the default does while it has that length.
    """
    task, learner = Task(folder, tokens), Learner(1e-4, 1000, 0, lora=False)
    jnp.zeros(1).block_until_ready()  # Plain training pays for importing JAX too.
    options = {"every": every, "compressor": lead_jax.compression.quantize(2, rounding="nearest")}
    site = kit and lead_jax.torch.Site(kit, learner.model, learner.optimizer, **options)
    compiling, steps = every + 3, 2 * every + 4 * (every == 1)
    with site or contextlib.nullcontext():
        for step in range(compiling + steps):
            if step == compiling:
                began = time.process_time()
            learner.step(task.batch([index], 0, step, size))
        seconds = (time.process_time() - began) / steps
    model = sum(4 * weight.numel() for weight in learner.weights)
    return seconds, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / model


def cost(folder: Path, kits: list[Path], size: int, tokens: int) -> None:
    def measured(every: int, own_kits: list[Any]) -> np.ndarray:
        with _processes(len(kits)) as pool:
            run = functools.partial(timed, folder, size, tokens, every)
            return np.array(list(pool.map(run, range(len(kits)), own_kits)))

    seconds, memory = measured(6, [None] * len(kits)).mean(axis=0)
    print(f"{len(kits)} sites, batches of {size} × {tokens} tokens, {seconds:.2f} s a plain step")
    for every in (12, 1):
        times, peaks = measured(every, kits).T
        more = f"{(peaks - memory).round(1)} more models of memory"
        print(f"  A period of {every}: {(times / seconds).round(2)} times the CPU time, {more}")


def _processes(count: int) -> concurrent.futures.ProcessPoolExecutor:
    return concurrent.futures.ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("text", type=Path)
    parser.add_argument("section", choices=["accuracy", "cost"])
    parser.add_argument("--no-rivals", action="store_true")
    parser.add_argument("--sites", type=int, default=SITES, choices=[2, 3], help="for `cost`")
    parser.add_argument("--batch", type=int, nargs=2, default=[4, 16], metavar=("LINES", "TOKENS"))
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        if args.section == "accuracy":
            accuracy(args.text, make_kits(Path(name) / "kits", "abc"), not args.no_rivals)
        else:
            cost(args.text, make_kits(Path(name) / "kits", "abc"[: args.sites]), *args.batch)
