"""Run a kernel over the whole blocks of some arrays, with Pallas's Mosaic GPU."""

import concurrent.futures
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import pallas as pl

from lead_jax._backends.fusion import BLOCK, Unpacked, level_type
from lead_jax._backends.gpu.block import Encoded, Kernel, Memory
from lead_jax._backends.task import CannotLower
from lead_jax.base import PyTree, Shape


class Tables(NamedTuple):
    """Small arrays, of which a block reads single numbers."""

    uniform: jax.Array  # (leaves, rows, values)
    words: jax.Array  # (leaves, messages, rows, 2)
    weights: jax.Array  # (messages, rows, held rows)
    blocks: jax.Array  # (blocks, 3): each one's leaf, first column and size. One row: a whole leaf.


_failures: dict[tuple[Any, ...], str | None] = {}


def lowered(function: Any, kernel: Kernel, *arguments: PyTree) -> PyTree:
    """Call `encode` or `finish`, or raise CannotLower.

    JAX lowers a step only after all of it is traced, when it is too late to take another backend.
    So each kernel is lowered once by itself, in a thread, which is outside any trace or mesh.
    """
    key = function, kernel, *(given for given in arguments if isinstance(given, bool | np.dtype))
    if key not in _failures:
        shapes = jax.tree.map(_shape_alone, arguments)
        with concurrent.futures.ThreadPoolExecutor(1) as thread:
            error = thread.submit(lower_for_cuda, function, kernel, *shapes).exception()
        _failures[key] = f"{type(error).__name__}: {error!s:.200}" if error else None
    if failure := _failures[key]:
        raise CannotLower(f"The GPU kernel failed to lower, so the reference runs. {failure}")
    return function(kernel, *arguments)


def lower_for_cuda(function: Any, *arguments: PyTree) -> None:
    function.trace(*arguments).lower(lowering_platforms=("cuda",))


def _shape_alone(leaf: PyTree) -> PyTree:
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if isinstance(leaf, jax.Array) else leaf


@functools.partial(jax.jit, static_argnames=("kernel", "joined"))
def encode(kernel: Kernel, arrays: Sequence[jax.Array], tables: Tables, joined: bool) -> Unpacked:
    """The message. Its levels have no values beyond the whole blocks."""
    x, (message,) = arrays[0], kernel.program.messages
    count = x.shape[1] // BLOCK

    def body(block: jax.Array, _: object, read: tuple, fresh: Unpacked) -> None:
        first = read_lanes(read[1]) == 0
        for row, sent in enumerate(kernel.encode(_memory(block, joined, *read))):
            levels = sent.levels if sent.scale is None else sent.levels.astype(jnp.int32)
            fresh.levels[row, pl.ds(block * BLOCK, BLOCK)] = levels.astype(fresh.levels.dtype)
            for ref, lanes in zip(fresh[1:], sent[1:], strict=True):
                # Only a reduction leads from lanes to a number, and a maximum would drop a NaN.
                number = np.float32(0) if lanes is None else jnp.sum(jnp.where(first, lanes, 0.0))
                ref[row, block] = number

    blocks = jax.ShapeDtypeStruct((len(x), count), jnp.float32)
    wire = level_type(kernel.top) if kernel.top and not message.exact else "float32"
    fresh = Unpacked._make([jax.ShapeDtypeStruct(x.shape, wire), blocks, blocks])
    return over_blocks(body, count, [], (arrays, _lanes(), tables, None), fresh)[1]


@functools.partial(jax.jit, static_argnames=("kernel", "dtype", "joined"))
def finish(
    kernel: Kernel,
    arrays: Sequence[jax.Array],
    tables: Tables,
    joined: bool,
    dtype: jnp.dtype,
    arrived: Unpacked | None,
) -> tuple[list[jax.Array], jax.Array | None]:
    """The outputs, and each agent's squared error in each block if the kernel applies its result.

    Columns beyond the whole blocks keep their values, or in a fresh result have none.
    """
    x, g, *kept = arrays
    count = x.shape[1] // BLOCK

    def body(block: jax.Array, state: list[jax.Ref], read: tuple, fresh: jax.Ref) -> None:
        (x, g), *others = read
        inputs = [state[0] if kernel.applies else x, g, *state[kernel.applies :]]
        outputs = state if kernel.applies else [fresh, *state]

        def store(k: int, row: int, value: jax.Array) -> None:
            outputs[k][row, pl.ds(block * BLOCK, BLOCK)] = value.astype(outputs[k].dtype)

        errors = kernel.run(_memory(block, joined, inputs, *others), store)
        for row, error in enumerate(errors if kernel.applies else ()):
            fresh[row, block] = jnp.sum(error)

    shape, dtype = ((len(x), count), jnp.dtype("float32")) if kernel.applies else (x.shape, dtype)
    read = ((None if kernel.applies else x, g), _lanes(), tables, arrived)
    in_place = [x] * kernel.applies + kept
    written, fresh = over_blocks(body, count, in_place, read, jax.ShapeDtypeStruct(shape, dtype))
    return (written, fresh) if kernel.applies else ([fresh, *written], None)


def _memory(
    block: jax.Array,
    joined: bool,
    arrays: Sequence[jax.Ref],
    lanes: jax.Ref,
    tables: Tables,
    arrived: PyTree,
) -> Memory:
    blocks, columns = tables.blocks, pl.ds(block * BLOCK, BLOCK)
    leaf, lane = blocks[block if joined else 0, 0], read_lanes(lanes)

    def message_of(row: int) -> Encoded:
        levels = read_lanes(arrived.levels.at[row, columns])
        levels = levels if levels.dtype == jnp.float32 else levels.astype(jnp.int32)
        scale, gain = (jnp.broadcast_to(ref[row, block], (BLOCK,)) for ref in arrived[1:])
        return Encoded(levels.astype(jnp.float32), scale, gain)

    return Memory(
        load=lambda k, row: read_lanes(arrays[k].at[row, columns]),
        uniform=lambda row, k: tables.uniform[leaf, row, k],
        word=lambda message, row, k: tables.words[leaf, message, row, k],
        weight=lambda message, row, neighbour: tables.weights[message, row, neighbour],
        arrived=message_of,
        columns=lane + (blocks[block, 1] if joined else block * BLOCK),
        real=lane < blocks[block, 2] if joined else None,
        size=blocks[block, 2].astype(jnp.float32) if joined else BLOCK,
    )


def _lanes() -> jax.Array:
    return jnp.arange(BLOCK, dtype=jnp.int32)


def read_lanes(ref: jax.Ref) -> jax.Array:
    """Four entries for each thread whatever the dtype, since all values must share one layout."""
    from jax.experimental.pallas import mosaic_gpu

    layout = mosaic_gpu.Layout.WG_STRIDED((BLOCK,), vec_size=4)
    return mosaic_gpu.load(ref, layout=layout, optimized=False)  # type: ignore[arg-type]


def over_blocks(
    body: Callable[..., None], count: int, in_place: list[jax.Array], read: PyTree, fresh: PyTree
) -> tuple[list[jax.Array], PyTree]:
    """Call `body(block, in_place, read, fresh)` on references. `fresh` is given as shapes.

    Under `vmap` it is still one launch, whose grid also runs over the cells.
    """

    def over(cells: Shape) -> Callable[..., tuple[list[jax.Array], PyTree]]:
        def one(index: jax.Array, *refs: PyTree) -> None:
            cell = list[jax.Array]()
            for size in (count, *cells[::-1]) if cells else ():
                cell.insert(0, jax.lax.rem(index, size))
                index = jax.lax.div(index, size)
            if cells:
                index, refs = cell.pop(), jax.tree.map(lambda ref: ref.at[*cell], refs)
            body(index, *refs)

        @jax.custom_batching.custom_vmap
        def launch(in_place: list[jax.Array], read: PyTree) -> tuple[list[jax.Array], PyTree]:
            empty = jax.tree.map(lambda a: jax.lax.empty((*cells, *a.shape), a.dtype), fresh)
            return on_grid(one, math.prod(cells) * count, in_place, read, empty)

        @launch.def_vmap
        def mapped(size: int, batched: PyTree, *given: PyTree) -> tuple[PyTree, PyTree]:
            def whole(array: jax.Array, has_axis: bool) -> jax.Array:
                return array if has_axis else jnp.broadcast_to(array, (size, *array.shape))

            done = over((size, *cells))(*jax.tree.map(whole, given, tuple(batched)))
            return done, jax.tree.map(lambda _: True, done)

        return launch

    return over(())(in_place, read)


def on_grid(
    body: Callable[..., None], count: int, in_place: list[jax.Array], read: PyTree, empty: PyTree
) -> tuple[list[jax.Array], PyTree]:
    from jax.experimental.pallas import mosaic_gpu

    leaves, tree = jax.tree.flatten(read)
    # The default semantics infer layouts, which takes minutes for a kernel of this length.
    by_lane = mosaic_gpu.CompilerParams(lowering_semantics=mosaic_gpu.LoweringSemantics.Lane)

    def stateful(written: tuple[list[jax.Ref], PyTree]) -> None:
        def one(*refs: jax.Ref) -> None:
            given = jax.tree.unflatten(tree, refs)
            body(jax.lax.axis_index("block"), written[0], given, written[1])

        mosaic_gpu.kernel(one, grid=(count,), grid_names=("block",), compiler_params=by_lane)(
            *leaves
        )

    return pl.run_state(stateful)((in_place, empty))
