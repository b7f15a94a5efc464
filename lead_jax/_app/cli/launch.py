"""Start and supervise several processes on this machine, on loopback."""

import argparse
import importlib.metadata
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from typing import Any

from lead_jax._app.jobs.convergence import FELL_SHORT
from lead_jax._utils import checks
from lead_jax._utils.ports import loopback_addresses
from lead_jax.distributed import LAUNCH_VARIABLE

_GRACE_SECONDS = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-n", "--processes", type=int, required=True, metavar="N")
    parser.add_argument(
        "command",
        nargs=argparse.REMAINDER,
        help="`run` or `study` and its flags, or a script that calls distributed.initialize()",
    )


def main(args: argparse.Namespace) -> int:
    if os.name != "posix":
        raise OSError("jaxlib cannot join processes on Windows. Use --devices, or WSL.")
    count, command = checks.integer("-n", args.processes, 1, 256), _command(args.command)
    gpus = _gpus_of_each(count)
    (address,) = loopback_addresses(1)
    # The children watch this pipe, so they end even if the launcher is killed.
    lifeline, held = os.pipe()
    children: list[subprocess.Popen] = []

    def forward(number: int, _: Any) -> None:
        for child in children:
            child.send_signal(number)

    previous = {n: signal.signal(n, forward) for n in (signal.SIGINT, signal.SIGTERM)}
    try:
        for index in range(count):
            place = {LAUNCH_VARIABLE: json.dumps([address, count, index, lifeline])}
            # A session each, so that Ctrl-C reaches a child once, through `forward`.
            options: dict[str, Any] = {"pass_fds": [lifeline], "start_new_session": True}
            children.append(
                subprocess.Popen(command, env=os.environ | place | gpus[index], **options)
            )
        return _supervise(children)
    finally:
        for child in children:
            child.kill()
            child.wait()
        os.close(held)
        os.close(lifeline)
        for number, handler in previous.items():
            signal.signal(number, handler)


def _gpus_of_each(count: int) -> list[dict[str, str]]:
    """Each process's environment. Two that opened one GPU would each claim most of its memory."""
    plugins = importlib.metadata.entry_points(group="jax_plugins")
    if os.environ.get("JAX_PLATFORMS") == "cpu" or not any("cuda" in p.name for p in plugins):
        return [{}] * count
    if "CUDA_VISIBLE_DEVICES" in os.environ:
        gpus = [
            gpu for gpu in os.environ["CUDA_VISIBLE_DEVICES"].split(",") if gpu not in ("", "-1")
        ]
    else:
        query = ["nvidia-smi", "--query-gpu=uuid", "--format=csv,noheader"]
        found = shutil.which(query[0]) and subprocess.run(query, capture_output=True, text=True)
        gpus = found.stdout.split() if found and not found.returncode else []
    if 0 < len(gpus) < count:
        raise ValueError(
            f"{count} processes cannot share {len(gpus)} GPUs. Lower -n, or set JAX_PLATFORMS=cpu."
        )
    each = len(gpus) // count
    return [
        {"CUDA_VISIBLE_DEVICES": ",".join(gpus[i * each : (i + 1) * each])} for i in range(count)
    ]


def _command(words: list[str]) -> list[str]:
    words = words[1:] if words[:1] == ["--"] else words
    words = words[1:] if words[:1] in (["lead-jax"], ["python"]) else words
    if words and words[0].endswith(".py"):
        return [sys.executable, *words]
    if words and words[0] not in ("run", "study") and not words[0].startswith("-"):
        raise ValueError(f"Cannot launch {words[0]!r}. Give `run`, `study` or a .py file.")
    return [
        sys.executable,
        "-m",
        "lead_jax",
        *["run"] * (words[:1] not in (["run"], ["study"])),
        *words,
    ]


def _supervise(children: list[subprocess.Popen]) -> int:
    while None in (codes := [child.poll() for child in children]) and not any(codes):
        time.sleep(0.05)
    failed = next((index for index, code in enumerate(codes) if code), None)
    if failed is None:
        return 0
    deadline = time.monotonic() + _GRACE_SECONDS  # The others may be about to say why.
    while time.monotonic() < deadline and any(child.poll() is None for child in children):
        time.sleep(0.05)
    code = children[failed].returncode
    if code not in (FELL_SHORT, 128 + signal.SIGINT, 128 + signal.SIGTERM):
        how = f"was killed by signal {-code}" if code < 0 else f"ended with status {code}"
        print(f"lead-jax: process {failed} {how}, so all were stopped.", file=sys.stderr)
    return code if code > 0 else 128 - code
