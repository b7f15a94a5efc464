"""Run a kernel over the whole blocks of some arrays, with Pallas's Mosaic GPU."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.experimental import pallas as pl

from lead_jax._backends.fusion import BLOCK
from lead_jax._backends.gpu.block import Kernel, Memory


class Tables(NamedTuple):
    """Small arrays, of which a block reads single numbers."""

    uniform: jax.Array  # (leaves, rows, values)
    words: jax.Array  # (leaves, messages, rows, 2)
    blocks: jax.Array  # (blocks, 3): each one's leaf, first column and size. One row: a whole leaf.


@functools.partial(jax.jit, static_argnames=("kernel", "dtype", "joined"))
def launch(
    kernel: Kernel, arrays: Sequence[jax.Array], tables: Tables, dtype: jnp.dtype, joined: bool
) -> tuple[list[jax.Array], jax.Array | None]:
    """The outputs, and each agent's squared error in each block if the kernel applies its result.

    Columns beyond the whole blocks keep their values, or in a fresh result have none.
    """
    x, g, *kept = arrays
    count = x.shape[1] // BLOCK

    def body(block: jax.Array, state: list[jax.Ref], *refs: jax.Ref) -> None:
        (x, g, lanes, uniform, words, blocks, fresh), columns = refs, pl.ds(block * BLOCK, BLOCK)
        inputs = [state[0] if kernel.applies else x, g, *state[kernel.applies :]]
        outputs = state if kernel.applies else [fresh, *state]
        leaf, lane = blocks[block if joined else 0, 0], read_lanes(lanes)

        def store(k: int, row: int, value: jax.Array) -> None:
            outputs[k][row, columns] = value.astype(outputs[k].dtype)

        memory = Memory(
            load=lambda k, row: read_lanes(inputs[k].at[row, columns]),
            store=store,
            uniform=lambda row, k: uniform[leaf, row, k],
            word=lambda message, row, k: words[leaf, message, row, k],
            columns=lane + (blocks[block, 1] if joined else block * BLOCK),
            real=lane < blocks[block, 2] if joined else None,
            size=blocks[block, 2].astype(jnp.float32) if joined else BLOCK,
        )
        errors = kernel.run(memory)
        for row, error in enumerate(errors if kernel.applies else ()):
            fresh[row, block] = jnp.sum(error)

    lanes = jnp.arange(BLOCK, dtype=jnp.int32)
    shape, dtype = ((len(x), count), jnp.dtype("float32")) if kernel.applies else (x.shape, dtype)
    read = (lanes if kernel.applies else x, g, lanes, *tables)
    in_place = [x] * kernel.applies + kept
    written, fresh = over_blocks(body, count, in_place, read, jax.ShapeDtypeStruct(shape, dtype))
    return (written, fresh) if kernel.applies else ([fresh, *written], None)


def read_lanes(ref: jax.Ref) -> jax.Array:
    """Four entries for each thread whatever the dtype, since all values must share one layout."""
    from jax.experimental.pallas import mosaic_gpu

    layout = mosaic_gpu.Layout.WG_STRIDED((BLOCK,), vec_size=4)
    return mosaic_gpu.load(ref, layout=layout, optimized=False)  # type: ignore[arg-type]


def over_blocks(
    body: Callable[..., None],
    count: int,
    in_place: list[jax.Array],
    read: Sequence[jax.Array],
    fresh: jax.ShapeDtypeStruct,
) -> tuple[list[jax.Array], jax.Array]:
    from jax.experimental.pallas import mosaic_gpu

    def stateful(refs: tuple[list[jax.Ref], jax.Ref]) -> None:
        def one(*given: jax.Ref) -> None:
            body(jax.lax.axis_index("block"), refs[0], *given, refs[1])

        # The default semantics infer layouts, which takes minutes for a kernel of this length.
        by_lane = mosaic_gpu.CompilerParams(lowering_semantics=mosaic_gpu.LoweringSemantics.Lane)
        mosaic_gpu.kernel(one, grid=(count,), grid_names=("block",), compiler_params=by_lane)(*read)

    return pl.run_state(stateful)((in_place, jax.lax.empty(fresh.shape, fresh.dtype)))
