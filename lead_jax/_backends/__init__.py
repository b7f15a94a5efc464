"""What computes a rule's stages. Each device has a default, and the reference takes the rest."""

import collections
import importlib
import logging
import os
import warnings
from collections.abc import Sequence

import jax

from lead_jax._backends import reference, verdicts
from lead_jax._backends.task import Backend, CannotLower, Done, Task, carry_out, together
from lead_jax._mixing.network import Network
from lead_jax._utils import checks

NAMES = ("reference", "cpu", "gpu")
VARIABLE = "LEAD_JAX_BACKEND"

_log = logging.getLogger("lead_jax")


def choose(task: Task, network: Network, name: str | None) -> tuple[str, str | None]:
    """The backend that runs a task, and why not the preferred one, if it is another."""
    return _unless_declined(task, network, *preferred(name))


def _unless_declined(
    task: Task, network: Network, name: str, reason: str | None
) -> tuple[str, str | None]:
    reason = reason or _backend(name).declines(task, network)
    return "reference" if reason else name, reason


def preferred(name: str | None) -> tuple[str, str | None]:
    """The backend for the tasks that it takes, and why the reference, if that was not asked for."""
    name = checks.choice("backend", name or os.environ.get(VARIABLE) or "auto", [*NAMES, "auto"])
    device = _device()
    if name == "reference":
        return name, None
    if device not in NAMES or name not in ("auto", device):
        return "reference", f"JAX runs on a {device}, and the backend is {name}"
    if name != "auto":
        return device, None
    if device == "gpu" and jax.process_count() > 1:  # Their verdicts could differ.
        return "reference", f"all hosts must choose alike: check each, and set {VARIABLE}=gpu"
    is_used, why = verdicts.ruling(device, verdicts.read())
    return (device, None) if is_used else ("reference", why)


def grounds(chosen: str, name: str | None) -> str | None:
    """Why a kernel that is not the default everywhere was chosen."""
    by_verdict = chosen == "gpu" and (name or os.environ.get(VARIABLE) or "auto") == "auto"
    return verdicts.ruling(chosen, verdicts.read())[1] if by_verdict else None


def run(tasks: Sequence[Task], network: Network, name: str | None) -> list[Done]:
    try:
        return _run(tasks, network, name)
    except CannotLower as failure:  # What was traced before it is never used, so it never runs.
        warnings.warn(failure, stacklevel=1)
        return _run(tasks, network, "reference")


def _run(tasks: Sequence[Task], network: Network, name: str | None) -> list[Done]:
    shares = collections.defaultdict(list)
    wanted = preferred(name)  # Once for all leaves, as it reads the verdict's file.
    for index, task in enumerate(tasks):
        shares[_unless_declined(task, network, *wanted)].append(index)
    for (chosen, reason), own in shares.items():
        _log.debug("The %s backend runs %d leaves. %s", chosen, len(own), reason or "")
    talks = [
        _runner(*choice).run([tasks[i] for i in own], network) for choice, own in shares.items()
    ]
    done: dict[int, Done] = {}
    for own, results in zip(shares.values(), carry_out(together(talks), network), strict=True):
        done |= dict(zip(own, results, strict=True))
    return [done[index] for index in range(len(tasks))]


def _runner(name: str, reason: str | None) -> Backend:
    return _backend("cpu.plain" if reason and _device() == "cpu" else name)


def _backend(name: str) -> Backend:
    return reference if name == "reference" else importlib.import_module(f"{__name__}.{name}")  # type: ignore[return-value]


def _device() -> str:
    return jax.default_backend()
