"""Cut a traced rule at its messages."""

import functools
import itertools
from collections.abc import Iterable
from typing import cast

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from lead_jax._stages.program import MixerCall, Op, Program, Slot
from lead_jax._stages.recorder import Recorder, message_p
from lead_jax.base import TreeDef

_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}
_RELABELLINGS = {"broadcast_in_dim", "copy", "pvary", "stop_gradient"}
_POINTWISE = {
    *[
        "add",
        "sub",
        "mul",
        "div",
        "neg",
        "abs",
        "sign",
        "max",
        "min",
        "clamp",
        "floor",
        "ceil",
        "square",
        "sqrt",
        "rsqrt",
        "pow",
    ],
    *[
        "exp",
        "expm1",
        "log",
        "log1p",
        "tanh",
        "logistic",
        "sin",
        "cos",
        "erf",
        "is_finite",
        "eq",
        "ne",
        "lt",
        "le",
        "gt",
        "ge",
        "select_n",
    ],
}
_RENAMED = {"and": "bitwise_and", "or": "bitwise_or", "not": "bitwise_not"}
_WITH_PARAMS = {
    "integer_pow": ("y",),
    "convert_element_type": ("new_dtype",),
    "reduce_precision": ("exponent_bits", "mantissa_bits"),
}


class NotPointwise(Exception):
    pass


class _Cutter:
    def __init__(self) -> None:
        self.constants: dict[Slot, np.ndarray] = {}
        self.stages: list[list[Op]] = [[]]
        self.messages: list[MixerCall] = []
        self._fresh = itertools.count()

    def name(self, scope: dict[Var, Slot], variables: Iterable[Var]) -> tuple[Slot, ...]:
        return tuple(scope.setdefault(var, next(self._fresh)) for var in variables)

    def read(self, scope: dict[Var, Slot], atoms: Iterable[Var | Literal]) -> tuple[Slot, ...]:
        return tuple(
            self.constant(np.asarray(a.val, _type(a).dtype)) if isinstance(a, Literal) else scope[a]
            for a in atoms
        )

    def constant(self, value: np.ndarray) -> Slot:
        self.constants[slot := next(self._fresh)] = value
        return slot

    def open(self, traced: ClosedJaxpr, inputs: Iterable[Slot]) -> dict[Var, Slot]:
        scope = dict(zip(traced.jaxpr.invars, inputs, strict=True))
        return scope | dict(
            zip(traced.jaxpr.constvars, map(self.constant, traced.consts), strict=True)
        )

    def message(self, scope: dict[Var, Slot], eqn: JaxprEqn) -> None:
        inputs = self.read(scope, eqn.invars[: eqn.params["arguments"]])
        outputs = self.name(scope, eqn.outvars)
        self.messages.append(eqn.params["message"]._replace(inputs=inputs, outputs=outputs))
        self.stages.append([])

    def program(
        self,
        traced: ClosedJaxpr,
        inputs: tuple[Slot, ...],
        outputs: tuple[Slot, ...],
        tree: TreeDef,
        mixer: Recorder,
        pointwise: bool,
    ) -> Program:
        if len(self.messages) != mixer.recorded:
            raise ValueError(
                "A rule called its mixer inside jit, lax.cond or a traced loop. Call it straight"
                " from the rule, and repeat it with `for _ in mixer.rounds(count)`."
            )
        stages, messages = tuple(map(tuple, self.stages)), tuple(self.messages)
        counts = mixer.rounds_used, _waits(traced)
        return Program(inputs, self.constants, stages, messages, outputs, tree, pointwise, *counts)


def _waits(traced: ClosedJaxpr) -> int:
    before: dict[Var, int] = {}  # For each value, the longest chain of messages that it needs.
    for eqn in traced.jaxpr.eqns:
        chain = max((before.get(var, 0) for var in eqn.invars if isinstance(var, Var)), default=0)
        if eqn.primitive is message_p:
            chain += 2 if eqn.params["message"].kind == "average" else 1
        before |= dict.fromkeys(eqn.outvars, chain)
    return max(before.values(), default=0)


def cut(traced: ClosedJaxpr, tree: TreeDef, mixer: Recorder) -> Program:
    """A program for the traced shapes alone, whose stages are pieces of the jaxpr."""
    cutter, jaxpr = _Cutter(), traced.jaxpr
    inputs = cutter.name({}, jaxpr.invars)
    scope = cutter.open(traced, inputs)
    for sends, group in itertools.groupby(jaxpr.eqns, lambda eqn: eqn.primitive is message_p):
        eqns = list(group)
        for eqn in eqns if sends else ():
            cutter.message(scope, eqn)
        if not sends:
            used = (var for eqn in eqns for var in eqn.invars if isinstance(var, Var))
            free = [var for var in dict.fromkeys(used) if var in scope]
            made = [v for eqn in eqns for v in eqn.outvars if type(v).__name__ != "DropVar"]
            info = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
            piece = jaxpr.replace(
                constvars=[], invars=free, eqns=eqns, outvars=made, debug_info=info
            )
            apply = functools.partial(jax.core.eval_jaxpr, piece, [])
            stage = Op("stage", apply, cutter.read(scope, free), cutter.name(scope, made))
            cutter.stages[-1].append(stage)
    return cutter.program(traced, inputs, cutter.read(scope, jaxpr.outvars), tree, mixer, False)


def cut_pointwise(traced: ClosedJaxpr, tree: TreeDef, mixer: Recorder, full: tuple) -> Program:
    """A program for any shape, from a trace on arrays of the shape `full`, of unknown width."""
    cutter, shapes = _Cutter(), {(), (1, 1), (full[0], 1), full}

    def inline(traced: ClosedJaxpr, inputs: tuple[Slot, ...]) -> tuple[Slot, ...]:
        if any(np.ndim(value) or isinstance(value, jax.core.Tracer) for value in traced.consts):
            raise NotPointwise
        scope = cutter.open(traced, inputs)
        for eqn in traced.jaxpr.eqns:
            name, given = eqn.primitive.name, eqn.invars
            if not {getattr(var.aval, "shape", None) for var in (*given, *eqn.outvars)} <= shapes:
                raise NotPointwise
            if eqn.primitive is message_p:
                if _type(eqn.outvars[0]).shape != full:
                    raise NotPointwise
                cutter.message(scope, eqn)
            elif name in _CALLS:
                results = inline(eqn.params[_CALLS[name]], cutter.read(scope, given))
                scope.update(zip(eqn.outvars, results, strict=True))
            elif name in _RELABELLINGS:
                scope[eqn.outvars[0]] = cutter.read(scope, given[:1])[0]
            elif name in _POINTWISE or name in _RENAMED or name in _WITH_PARAMS:
                params = {key: eqn.params[key] for key in _WITH_PARAMS.get(name, ())}
                apply = functools.partial(_call, _RENAMED.get(name, name), params)
                slots = cutter.read(scope, given), cutter.name(scope, eqn.outvars)
                cutter.stages[-1].append(
                    Op(name, apply, *slots, params, _type(eqn.outvars[0]).dtype)
                )
            else:
                raise NotPointwise
        return cutter.read(scope, traced.jaxpr.outvars)

    if any(_type(var).shape != full for var in traced.jaxpr.outvars):
        raise NotPointwise
    inputs = cutter.name({}, traced.jaxpr.invars)
    return cutter.program(traced, inputs, inline(traced, inputs), tree, mixer, True)


def _type(atom: Var | Literal) -> jax.core.ShapedArray:
    return cast(jax.core.ShapedArray, atom.aval)


def _call(name: str, params: dict[str, object], *operands: jax.Array) -> list[jax.Array]:
    if name in ("select_n", "clamp"):  # These two do not broadcast.
        operands = tuple(jax.numpy.broadcast_arrays(*operands))
    return [getattr(jax.lax, name)(*operands, **params)]
