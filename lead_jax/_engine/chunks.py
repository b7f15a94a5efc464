"""Run a kernel over columns in pieces that stay in a CPU's cache.

XLA's CPU backend writes every intermediate to memory, so on whole arrays the update is bound by
temporaries. Accelerators fuse well and pay for loops, and they take each array whole.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from lead_jax._engine import staging

GAIN_BLOCK = 512
_CHUNK_ELEMENTS = 36_000  # So that a chunk's arrays fit a level-2 cache.
_WHOLE_BELOW_ELEMENTS = 240_000


class Cuts(NamedTuple):
    """`number` chunks of `width` columns, then a tail of whatever is left."""

    number: int
    width: int


class Pieces(NamedTuple):
    """A value for each piece. The chunks' values are stacked on axis 1, after the rows."""

    chunks: Any = None
    tail: Any = None


def cuts(rows: int, columns: int, alignment: int | None) -> Cuts:
    if alignment is None or not staging.targets_cpu():
        return Cuts(0, 0)
    unit = math.lcm(alignment, GAIN_BLOCK)
    units = max(1, round(_CHUNK_ELEMENTS / rows / unit))
    if columns < 2 * units * unit or rows * columns < _WHOLE_BELOW_ELEMENTS:
        return Cuts(0, 0)
    # A width that divides the array saves compiling the kernel again for a tail.
    exact = (u for u in range(units, units // 2, -1) if columns % (u * unit) == 0)
    width = next(exact, units) * unit
    count, left = divmod(columns, width)
    # A message of a few bytes is packed differently, so a tiny tail joins the last chunk.
    return Cuts(count - (0 < left < 64), width)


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

        new, result = staging.for_writing_in_place(
            lambda written, read: kernel(start, written, read, extra),
            lambda: jax.tree.map(cut, (buffers, read)),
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
        # With a constant start, XLA would read by a plain slice, and then not write in place.
        start = staging.materialize(lambda: jnp.int32(done))
        written, tail = piece(written, start, left, extras.tail)
    return written, Pieces(swap(results), tail)
