"""Run a kernel over columns in pieces that stay in a CPU's cache.

XLA's CPU backend writes every intermediate to memory, so on whole arrays the update is bound by
temporaries. Accelerators fuse well and pay for loops, and they take each array whole.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

GAIN_BLOCK = 512
_CHUNK_ELEMENTS = 120_000


class Cuts(NamedTuple):
    """`number` chunks of `width` columns, then a tail of whatever is left."""

    number: int
    width: int


class Pieces(NamedTuple):
    """A value for each piece. The chunks' values are stacked on axis 1, after the rows."""

    chunks: Any = None
    tail: Any = None


def targets_cpu() -> bool:
    return jax.default_backend() == "cpu"


def cuts(rows: int, columns: int, alignment: int | None) -> Cuts:
    if alignment is None or not targets_cpu():
        return Cuts(0, 0)
    unit = math.lcm(alignment, GAIN_BLOCK)
    units = max(1, round(_CHUNK_ELEMENTS / rows / unit))
    if columns < 2 * units * unit:
        return Cuts(0, 0)
    # A width that divides the array saves compiling the kernel again for a tail.
    exact = (u for u in range(units, units // 2, -1) if columns % (u * unit) == 0)
    width = next(exact, units) * unit
    count, left = divmod(columns, width)
    # A message of a few bytes is packed differently, so a tiny tail joins the last chunk.
    return Cuts(count - (0 < left < 64), width)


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


def over_columns(
    kernel: Callable[[Any, Any, Any, Any], tuple[Any, Any]],
    written: Any,
    read: Any,
    extras: Pieces,
    where: Cuts,
) -> tuple[Any, Pieces]:
    """Apply `kernel(start, written, read, extra) -> (written, result)` to each piece, in place."""
    if not where.number:
        written, result = kernel(0, written, read, extras.tail)
        return written, Pieces(tail=result)

    def piece(buffers: Any, start: Any, width: int, extra: Any) -> tuple[Any, Any]:
        def cut(array: jax.Array) -> jax.Array:
            return jax.lax.dynamic_slice_in_dim(
                array, start, width, 1, allow_negative_indices=False
            )

        def paste(array: jax.Array, new: jax.Array) -> jax.Array:
            return jax.lax.dynamic_update_slice_in_dim(
                array, new, start, 1, allow_negative_indices=False
            )

        # Unless all reads finish before any write, XLA copies the whole arrays in each turn.
        new, result = materialize(
            lambda: kernel(start, jax.tree.map(cut, buffers), jax.tree.map(cut, read), extra)
        )
        return jax.tree.map(paste, buffers, new), result

    def swap(tree: Any) -> Any:
        return jax.tree.map(lambda array: array.swapaxes(0, 1), tree)

    written, results = jax.lax.scan(
        lambda buffers, turn: piece(buffers, turn[0], where.width, turn[1]),
        written,
        (jnp.arange(where.number, dtype=jnp.int32) * where.width, swap(extras.chunks)),
    )
    done, tail = where.number * where.width, None
    if left := jax.tree.leaves((written, read))[0].shape[1] - done:
        written, tail = piece(written, done, left, extras.tail)
    return written, Pieces(swap(results), tail)
