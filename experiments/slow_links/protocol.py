"""What every contender's process does, whatever its framework."""

import json
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

HOSTS, BATCH, TARGET_LOSS = 4, 64, 0.5
MEGABITS = (100, 300, 1000, 3000, 100_000)
_MOST_STEPS, _STEPS_BETWEEN_LOOKS, _TIMED_STEPS = 60, 5, 20
_RATES = (0.2, 0.35, 0.5, 0.7, 1.0, 1.4)

# Functions that take a step, give the loss, and count the host's bytes. The loss is the mean over
# hosts of each one's own model on the same mixed examples. It communicates, so it is a barrier too.
Trainer = tuple[Callable[[], None], Callable[[], float], Callable[[], float]]


def address(host: int) -> str:
    return f"10.77.0.{host + 1}"


def throttle(megabits: int) -> None:
    limit = f"rate {megabits}mbit burst {max(16_000, 125 * megabits)} latency 500ms"
    subprocess.run(f"tc qdisc replace dev eth0 root tbf {limit}".split(), check=True)


def transmitted() -> int:
    return int(Path("/sys/class/net/eth0/statistics/tx_bytes").read_text())


def steps_to_target(
    step: Callable[[], None], loss: Callable[[], float]
) -> tuple[int, float] | None:
    """The steps and their seconds. Evaluation is not timed."""
    seconds = 0.0
    for steps in range(_STEPS_BETWEEN_LOOKS, _MOST_STEPS + 1, _STEPS_BETWEEN_LOOKS):
        seconds += sum(_timed(step) for _ in range(_STEPS_BETWEEN_LOOKS))
        if loss() <= TARGET_LOSS:
            return steps, seconds
    return None


def measure(name: str, make: Callable[[float], Trainer]) -> None:
    """Tune the learning rate on a fast link, then time the best on each speed of link."""
    throttle(MEGABITS[-1])
    rate = min(_RATES, key=lambda rate: (steps_to_target(*make(rate)[:2]) or (np.inf,))[0])
    step, loss, counted = make(rate)
    throttle(MEGABITS[0])
    loss()
    target, seconds = steps_to_target(step, loss), []
    for megabits in MEGABITS:
        throttle(megabits)
        step()
        loss()
        before = counted(), transmitted()
        seconds.append(float(np.mean([_timed(step) for _ in range(_TIMED_STEPS)])))
        loss()
        if megabits == MEGABITS[0]:
            wire, own = (np.array([transmitted(), counted()]) - before[::-1]) / _TIMED_STEPS
    name += f", η = {rate}"
    row = {"name": name, "seconds": seconds, "wire": wire, "counted": own, "target": target}
    print(json.dumps(row), flush=True)


def _timed(step: Callable[[], None]) -> float:
    start = time.perf_counter()
    step()
    return time.perf_counter() - start
