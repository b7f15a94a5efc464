"""Four hosts on throttled links: sudo python -m experiments.slow_links MNIST_FOLDER

Each host is a network namespace, joined to the others by a bridge in a fifth, and `tc tbf` limits
what it sends. It needs Linux, root and iproute2. The PyTorch rows need torch.
"""

import argparse
import contextlib
import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from experiments.slow_links import jax_worker, protocol


def shell(command: str) -> None:
    subprocess.run(command.split(), check=True)


@contextlib.contextmanager
def namespaces() -> Iterator[list[str]]:
    switch, *hosts = (f"leadjax{os.getpid()}-{i}" for i in range(protocol.HOSTS + 1))
    with contextlib.ExitStack() as cleanup:
        for name in (switch, *hosts):
            shell(f"ip netns add {name}")
            cleanup.callback(shell, f"ip netns delete {name}")
        shell(f"ip -n {switch} link add bridge0 up type bridge")
        for i, host in enumerate(hosts):
            shell(f"ip -n {switch} link add port{i} type veth peer name eth0 netns {host}")
            shell(f"ip -n {switch} link set port{i} master bridge0 up")
            shell(f"ip -n {host} address add {protocol.address(i)}/24 dev eth0")
            shell(f"ip -n {host} link set eth0 up")
            shell(f"ip -n {host} link set lo up")
        yield hosts


def run_workers(module: str, hosts: list[str], problem: Path) -> list[dict[str, Any]]:
    command = [sys.executable, "-m", f"experiments.slow_links.{module}", str(problem)]
    workers = [
        subprocess.Popen(["ip", "netns", "exec", host, *command, str(i)], stdout=subprocess.PIPE)
        for i, host in enumerate(hosts)
    ]
    try:
        lines = [worker.communicate(timeout=1800)[0].splitlines() for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    if any(worker.returncode for worker in workers):
        raise SystemExit(f"A process of {module} failed.")
    return [json.loads(line) for line in lines[0] if line.startswith(b"{")]


def report(rows: list[dict[str, Any]]) -> None:
    lead, reduce = rows[:2]
    speeds = " | ".join(f"ms a step, {rate:,} Mbit/s" for rate in protocol.MEGABITS)
    print(f"| Method | MB a step from a host | {speeds} | Model's ms | Steps, s to the target |")
    print("|---" * (4 + len(protocol.MEGABITS)) + "|")
    for row in rows:
        times = " | ".join(f"{1e3 * seconds:.0f}" for seconds in row["seconds"])
        model = row["seconds"][-1] + 8 * row["wire"] / 1e6 / protocol.MEGABITS[0]
        target = "{}, {:.1f}".format(*row["target"]) if row["target"] else "not reached"
        print(
            f"| {row['name']} | {row['wire'] / 1e6:.3f} | {times} | {1e3 * model:.0f} | {target} |"
        )
    for row in (lead, reduce):
        print(
            f"{row['name']}: the interface counted {row['wire'] / row['counted']:.3f} × bytes_sent"
        )
    gains = np.divide(reduce["seconds"], lead["seconds"])
    print("All-reduce's time over LEAD's:", ", ".join(f"{gain:.2f}" for gain in gains))
    if (extra := lead["seconds"][-1] - reduce["seconds"][-1]) > 0:
        crossing = 8 * (reduce["wire"] - lead["wire"]) / extra / 1e6
        print(f"By the model, compression stops paying above {crossing:,.0f} Mbit/s.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mnist")
    args = parser.parse_args()
    if os.geteuid():
        parser.error("network namespaces need root")
    with tempfile.TemporaryDirectory() as folder, namespaces() as hosts:
        jax_worker.prepare(args.mnist, problem := Path(folder, "problem.npz"))
        rows = run_workers("jax_worker", hosts, problem)
        if importlib.util.find_spec("torch"):
            rows += run_workers("torch_worker", hosts, problem)
        else:
            print("Skipped PyTorch, which is not installed.")
    report(rows)


main()
