"""Turn an update rule into an optax transformation."""

import sys
import warnings
from types import FrameType
from typing import Any

import jax
import numpy as np
import optax

from lead_jax import _checks
from lead_jax._engine import update as engine
from lead_jax._engine.method import Method, OptState, Rule, join_digits, sent_digits
from lead_jax.compression import Compressor, quantize
from lead_jax.topology import Topology

_ADAPTIVE_STATES = {
    f"ScaleBy{name}State"
    for name in ("Adam", "Amsgrad", "Belief", "Rms", "RmsWithCount", "RStdDev", "Rss", "Lion")
}


class Optimizer(optax.GradientTransformationExtraArgs):
    """An optax transformation that keeps its description, so that options can be added to it."""

    _method: Method
    _hyper: dict[str, optax.ScalarOrSchedule]
    _seed: Any

    def _advance(self, grads: Any, state: OptState, params: Any) -> tuple[Any, OptState, Any]:
        """`update` and `apply_updates` in one pass, with the squared compression errors."""
        return engine.update(self._method, _now(self._hyper, state), grads, state, params, True)


def decentralized(
    rule: Rule,
    topology: Topology,
    *,
    compressor: Compressor | None = None,
    seed: int = 0,
    axis_name: str | None = None,
    **hyper: optax.ScalarOrSchedule,
) -> Optimizer:
    """The optax transformation for an update rule, on every placement.

    Args:
        rule: The algorithm.
        topology: The agents' graph.
        compressor: What makes the messages. By default `compression.quantize()`.
        seed: Fixes the dither, and the schedule of failures if there is one.
        axis_name: The mapped axis, inside `jax.pmap` or `jax.shard_map`.
        **hyper: Numbers or schedules, which the rule receives by name.
    """
    if not isinstance(topology, Topology):
        raise TypeError(
            f"Expected a topology, got {type(topology).__name__}. Use lead_jax.topology.ring(8),"
            " or from_matrix, from_edges or from_networkx in the same module."
        )
    compressor = quantize() if compressor is None else compressor
    if not isinstance(compressor, Compressor):
        raise TypeError(
            f"Expected a compressor, got {compressor!r}. Use lead_jax.compression.quantize(), or"
            " subclass lead_jax.compression.Compressor."
        )
    words: Any = seed
    if not isinstance(seed, jax.core.Tracer):
        words = np.uint32(_checks.integer("seed", seed, 0, 2**32 - 1))
    if "learning_rate" in hyper:
        _checks.number_or_schedule("learning_rate", hyper["learning_rate"], 0)
    return build(Method(rule, topology, compressor, axis_name), hyper, words)


def build(method: Method, hyper: dict[str, optax.ScalarOrSchedule], seed: Any) -> Optimizer:
    def init(params: Any) -> OptState:
        engine.check_params(params)
        # flax users make one state outside pmap, and then replicate it.
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(params))
        return engine.init(method, seed, params, method.axis_name is not None and not traced)

    def update(updates: Any, state: OptState, params: Any = None, **_: Any) -> tuple[Any, OptState]:
        engine.check_params(params)
        engine.check_grads(updates, params)
        warn_if_adaptive(_earlier_states_in_optax_chain())
        return engine.update(method, _now(hyper, state), updates, state, params, False)[:2]

    optimizer = Optimizer(init, update)  # type: ignore[arg-type]
    optimizer._method, optimizer._hyper, optimizer._seed = method, hyper, seed
    return optimizer


def bytes_sent(opt_state: Any) -> int:
    """The bytes that all agents have sent so far, over all links. Call it outside jit."""
    return int(join_digits(jax.jit(sent_digits)(opt_state)))


def warn_if_adaptive(states: Any) -> None:
    def adaptive(node: Any) -> bool:
        return type(node).__name__ in _ADAPTIVE_STATES

    if any(map(adaptive, jax.tree.leaves(states, is_leaf=adaptive))):
        warnings.warn(
            "An adaptive transformation such as Adam comes before a decentralized method. Each"
            " agent then rescales its gradient differently, and they converge to a point that is"
            " not the optimum. Use lead_jax.lead_adam instead.",
            stacklevel=3,
        )


def _earlier_states_in_optax_chain() -> list[Any]:
    """optax tells a transformation nothing of its chain, so look in the calling frames."""
    states = []
    frame: FrameType | None = sys._getframe(2)
    while frame is not None and frame.f_globals.get("__name__", "").startswith("optax."):
        if isinstance(earlier := frame.f_locals.get("new_state"), list):
            states += earlier
        frame = frame.f_back
    return states


def _now(hyper: dict[str, optax.ScalarOrSchedule], state: OptState) -> dict[str, Any]:
    step = state.step.reshape(-1)[0]
    return {name: value(step) if callable(value) else value for name, value in hyper.items()}
