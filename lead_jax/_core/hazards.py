"""Wrappers of optax that are right for one model, and wrong for agents.

optax tells a transformation nothing of what wraps it, so this looks among the calls in progress.
The tests of each wrapper fail if optax renames what is looked for here.
"""

import contextlib
import contextvars
import inspect
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal

import jax
import optax

from lead_jax._core.linearity import require_linear
from lead_jax.base import PyTree

all_agents_skip_together = contextvars.ContextVar("all_agents_skip_together", default=False)
_chained = contextvars.ContextVar[list[object] | None]("chained", default=None)
# By the identity of an injector's arguments: those arguments, and what is yet to be checked.
_injected: dict[int, tuple[object, list[Any]]] = {}
_MOST_INJECTED = 64


def optax_calls(function: str) -> list[Mapping[str, Any]]:
    """The variables of each call of one of optax's functions, with the innermost first."""
    return [variables for name, variables in _calls() if name.endswith(function)]


def _calls() -> Iterator[tuple[str, Mapping[str, Any]]]:
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_globals.get("__name__", "").startswith("optax."):
            yield frame.f_code.co_qualname.replace(".<locals>", ""), frame.f_locals


def guarded(
    init: Callable[..., PyTree], update: Callable[..., PyTree]
) -> tuple[Callable[..., PyTree], Callable[..., PyTree]]:
    """A method's two functions, made safe inside optax's chains and `optax.MultiSteps`."""
    own_unchecked: list[Callable[..., PyTree]] = []

    def guarded_init(params: PyTree) -> PyTree:
        unchecked = _kept_across_injections("init_fn", own_unchecked)
        unchecked[:] = _earlier("init")
        if (noted := _chained.get()) is not None:
            noted += unchecked
        return init(params)

    def guarded_update(grads: PyTree, state: PyTree, params: PyTree = None, **extra: Any) -> PyTree:
        unchecked = _kept_across_injections("update_fn", own_unchecked)
        if unchecked and len(earlier := _earlier("update")) == len(unchecked):
            require_linear(unchecked, earlier, params)
            unchecked.clear()
        if not (calls := optax_calls("MultiSteps.update._do_update")):
            return update(grads, state, params, **extra)

        # MultiSteps updates in every mini-step, and keeps only the last. The others must not send.
        def emit() -> PyTree:
            moves, new = update(grads, state, params, **extra)
            return optax.tree.cast_like(moves, grads), new

        is_last = calls[0]["state"].mini_step == calls[0]["k_steps"] - 1
        return jax.lax.cond(is_last, emit, lambda: (optax.tree.scale(0, grads), state))

    return guarded_init, guarded_update


def checked_init(optimizer: optax.GradientTransformation, params: PyTree) -> PyTree:
    """`init`, which also refuses at once what the first update would refuse in a chain."""
    tokens = _chained.set(earlier := list[object]()), all_agents_skip_together.set(True)
    try:
        state = optimizer.init(params)
        with contextlib.suppress(TypeError):  # It may need further arguments.
            if earlier:
                jax.eval_shape(optimizer.update, params, state, params)
    finally:
        for token in tokens:
            token.var.reset(token)  # type: ignore[arg-type]
    return state


def _kept_across_injections(function: str, usual: list[Any]) -> list[Any]:
    """`inject_hyperparams` makes its optimizer anew in each call. Its own arguments stay."""
    if not (calls := optax_calls(f"wrapped_transform.{function}")):
        return usual
    arguments = calls[-1]["other_hps"]
    if id(arguments) not in _injected and len(_injected) >= _MOST_INJECTED:
        del _injected[next(iter(_injected))]
    return _injected.setdefault(id(arguments), (arguments, []))[1]


def _earlier(kind: Literal["init", "update"]) -> list[Callable[..., PyTree]]:
    """These functions of the transformations that come first, in all chains round the caller."""
    found: list[Callable[..., PyTree]] = []
    running = None
    for name, variables in _calls():
        if name.startswith(f"chain.{kind}_fn"):
            # In `init` the loop is a generator, whose frame comes before that with the list.
            running = variables.get("fn", running)
            functions = list(variables.get(f"{kind}_fns", ())) if name.endswith("_fn") else []
        elif name == f"named_chain.{kind}_fn":
            running = getattr(variables["tx"], kind)
            functions = [getattr(tx, kind) for _, tx in variables["transforms"]]
        else:
            continue
        found[:0] = itertools.takewhile(lambda one, last=running: one is not last, functions)  # type: ignore[misc]
    return found


def refuse_a_skip_on_one_device() -> None:
    """`optax.apply_if_finite` calls its inner update in a branch that each device picks alone."""
    if not all_agents_skip_together.get() and optax_calls("apply_if_finite.update.do_update"):
        raise ValueError(
            "Under pmap or shard_map, optax.apply_if_finite lets one device skip a step while its"
            " neighbours wait for its message for ever. Use lead_jax.apply_if_finite, with which"
            " all agents skip together."
        )
