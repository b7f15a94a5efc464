"""What every host's process does, whatever its framework."""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

HOSTS, MEGABITS, DELAY_SECONDS = 4, 100, 0.05


def address(host: int) -> str:
    return f"10.77.0.{host + 1}"


def orders() -> tuple[Path, int, list[dict[str, Any]]]:
    """The race's folder, this host's number, and the contenders to run."""
    return Path(sys.argv[1]), int(sys.argv[2]), json.loads(sys.argv[3])


def meet(folder: Path, name: str, host: int) -> None:
    """Wait for all hosts, without using the links."""
    (folder / f"{name}.{host}").touch()
    deadline = time.monotonic() + 300
    while len(list(folder.glob(f"{name}.*"))) < HOSTS:
        if time.monotonic() > deadline:
            raise TimeoutError(name)
        time.sleep(0.005)


class Record:
    """Keeps copies of the model on the way, so that no evaluation disturbs the race."""

    def __init__(self, head_start: float = 0.0) -> None:
        """`head_start` is the bytes that were sent in setting up. They count as if sent now."""
        self._wire, self._points = _transmitted() - head_start, list[tuple[Any, ...]]()
        self._began = time.perf_counter() - 8 * head_start / (1e6 * MEGABITS)

    def add(self, step: int, model: Any, counted: float = 0.0) -> None:
        seconds = time.perf_counter() - self._began
        self._points.append((step, seconds, _transmitted() - self._wire, counted, model))

    def report(self, loss: Callable[[Any], Any]) -> None:
        *columns, models = zip(*self._points, strict=True)
        record = dict(zip(("step", "seconds", "wire", "counted"), columns, strict=True))
        print(json.dumps({**record, "loss": [float(loss(model)) for model in models]}), flush=True)


def _transmitted() -> int:
    """From the link's throttle, which counts each packet's headers, offloaded or not."""
    command = ["tc", "-s", "-j", "qdisc", "show", "dev", "eth0"]
    return json.loads(subprocess.check_output(command))[0]["bytes"]
