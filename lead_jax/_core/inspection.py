"""What an optimizer would do with some parameters, found by tracing it."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import optax

from lead_jax import _backends
from lead_jax._backends.task import Task
from lead_jax._core import update as engine
from lead_jax._core.agents import replicate
from lead_jax._core.inner import WithInner
from lead_jax._core.lengths import Lengths
from lead_jax._core.optimizer import Optimizer, Settings, survey
from lead_jax._core.step import Step
from lead_jax._core.trees import widened
from lead_jax.base import PyTree

T = TypeVar("T")


def backends(optimizer: Optimizer | WithInner, params: PyTree) -> dict[str, str]:
    """Which backend updates each leaf, and why if it is not the CPU's kernel.

    Set `LEAD_JAX_BACKEND=reference` to use plain JAX everywhere. On a GPU, the kernel becomes the
    default once `lead-jax check` has found it right and faster.

    Args:
        optimizer: One of this library's methods.
        params: The parameters, with the agent axis first.

    Returns:
        For each leaf's path, the backend's name, and any reason.

    Examples:
        >>> tx = lead_jax.centralized(0.1, lead_jax.topology.ring(4))
        >>> lead_jax.backends(tx, {"w": jnp.zeros((4, 9))})
        {"['w']": 'reference, because ...'}
    """

    def choice(task: Task, step: Step) -> str:
        name, reason = _backends.choose(task, step.network, step.backend)
        reason = reason or _backends.grounds(name, step.backend)
        return f"{name}, because {reason}" if reason else name

    seen = widened if isinstance(optimizer, WithInner) else lambda same: same
    found = _described(choice, optimizer._settings, seen, params)
    paths = (jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(params))
    return dict(zip(paths, found, strict=True))


def exchanges(optimizer: optax.GradientTransformation, params: PyTree) -> Callable[[int], float]:
    """From a number of steps to their messages that wait for one another. An all-reduce is two."""
    found = []
    for settings, model in survey(optimizer, params):
        agents = settings.method.topology.agents
        stacked = jax.eval_shape(lambda own, agents=agents: replicate(own, agents), model)
        waits = max(_described(lambda task, _: task.program.waits, settings, lambda x: x, stacked))
        every: PyTree = settings.hyper.get("every", settings.method.local_steps)
        is_streamed = settings.hyper.get("parts", 1) != 1
        lengths = every if isinstance(every, Lengths) else Lengths(1 if is_streamed else int(every))
        found.append((waits, lengths))
    return lambda steps: float(sum(waits * lengths.ended_by(steps) for waits, lengths in found))


def _described(
    describe: Callable[[Task, Step], T],
    settings: Settings,
    seen: Callable[[PyTree], PyTree],
    params: PyTree,
) -> list[T]:
    method, found = dataclasses.replace(settings.method, axis_name=None), list[T]()

    def look(params: PyTree) -> None:
        state = engine.init(method, settings.seed, params := seen(params), False)
        found.extend(engine.describe_tasks(describe, method, settings.now(state), state, params))

    jax.eval_shape(look, params)
    return found
