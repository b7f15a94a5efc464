"""Tell XLA's CPU backend which values to hold in memory, and which to compute where they land."""

import collections
from collections.abc import Callable
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp

_ARITHMETIC = {"add", "sub", "mul", "neg"}
_SHARED = -1


def targets_cpu() -> bool:
    return jax.default_backend() == "cpu"


def materialize(compute: Callable[[], Any]) -> Any:
    """Evaluate into buffers of its own. XLA would repeat the work in each of its consumers."""
    if not targets_cpu():
        return compute()
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()

    def evaluate() -> Any:
        return jax.tree.unflatten(
            jax.tree.structure(shapes), jax.core.eval_jaxpr(traced.jaxpr, traced.consts)
        )

    def blank() -> Any:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate))

    return jax.lax.cond(jax.lax.optimization_barrier(jnp.array(True)), evaluate, blank)


def for_writing_in_place(kernel: Callable[[Any, Any], Any], load: Callable[[], Any]) -> Any:
    """`kernel(*load())`, which maps (written, read) to (written, result).

    The caller writes each new array over the old one. Unless all other reads of the old one come
    first, XLA copies its whole buffer. So the kernel is materialized, except for the last
    arithmetic of each new array, which XLA then fuses with the write.
    """
    inputs = load()
    traced, shapes = jax.make_jaxpr(kernel, return_shape=True)(*inputs)
    jaxpr, written = traced.jaxpr, len(jax.tree.leaves(inputs[0]))

    # For each variable, the new arrays whose last arithmetic needs it.
    users: dict[Any, set[int]] = collections.defaultdict(set)
    for index, output in enumerate(jaxpr.outvars):
        for var in _variables([output]):
            users[var].add(index if index < written else _SHARED)
    early: list[Any] = []
    late: list[Any] = []
    for eqn in reversed(jaxpr.eqns):
        needing = set().union(*(users[var] for var in eqn.outvars))
        alone = len(needing) == 1 and _SHARED not in needing and eqn.primitive.name in _ARITHMETIC
        (late if alone else early).insert(0, eqn)
        for var in _variables(eqn.invars):
            users[var] |= needing if alone else {_SHARED}

    wanted = {*_variables(jaxpr.outvars), *(v for eqn in late for v in _variables(eqn.invars))}
    held = [var for eqn in early for var in eqn.outvars if var in wanted]
    held += [var for i, var in enumerate(jaxpr.invars[:written]) if users[var] - {i, _SHARED}]
    rest = [var for var in jaxpr.invars if var not in held]

    first = jaxpr.replace(eqns=early, outvars=held)
    values = materialize(
        lambda: jax.core.eval_jaxpr(first, traced.consts, *jax.tree.leaves(load()))
    )
    loaded = dict(zip(jaxpr.invars, jax.tree.leaves(inputs), strict=True))
    last = jaxpr.replace(eqns=late, invars=[*held, *rest])
    outputs = jax.core.eval_jaxpr(last, traced.consts, *values, *(loaded[var] for var in rest))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, jax.extend.core.Literal)]
