"""One block of 512 columns of all agents, through all of a program's stages, in registers.

It uses only what Mosaic GPU can lower, which has no `floor`, no NaN in a maximum and no random
numbers. It is plain JAX too, so its arithmetic is tested without a GPU.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lead_jax._backends.fusion import BLOCK, Split
from lead_jax._stages.program import Message, Op, Program, Slot, Values

_LARGEST = float(np.finfo(np.float32).max)


class Round(NamedTuple):
    first_row: int  # Of its graph, in a reference.
    neighbours: tuple[tuple[tuple[int, float], ...], ...]  # For each agent, (agent, weight).


class Memory(NamedTuple):
    """The kernel's view of its block."""

    load: Callable[[int, int], jax.Array]  # (array, row)
    store: Callable[[int, int, jax.Array], None]  # (output, row, values)
    uniform: Callable[[int, int], jax.Array]  # (row, column of the table)
    word: Callable[[int, int, int], jax.Array]  # (message, row, which of the two)
    columns: jax.Array  # Each lane's column in its leaf.
    real: jax.Array | None  # Which lanes are no padding. None means all.
    size: jax.Array | int


@dataclasses.dataclass(frozen=True)
class Kernel:
    """`top` is the quantizer's highest level, or 0 for no compression."""

    program: Program
    parts: Split = dataclasses.field(compare=False)
    rounds: tuple[Round, ...]  # One for each message.
    top: int
    nearest: bool
    applies: bool

    def run(self, memory: Memory) -> list[jax.Array]:
        """Returns each agent's squared compression errors, lane by lane."""
        agents, parts = range(len(self.rounds[0].neighbours)), self.parts
        rows: list[Values] = [
            {slot: memory.uniform(row, k) for k, slot in enumerate(parts.uniform)} for row in agents
        ]
        # All loads come first, so that they are in flight together.
        for k, slot in enumerate(parts.arrays):
            for row in agents if slot not in parts.references else ():
                rows[row][slot] = memory.load(k, row).astype(jnp.float32)
        references = {
            (k, round_.first_row + row): memory.load(k, round_.first_row + row)
            for message, round_ in zip(self.program.messages, self.rounds, strict=True)
            if message.kind != "send" and (k := self._array_of(message))
            for row in agents
        }

        errors = [jnp.zeros(BLOCK, jnp.float32) for _ in agents]
        for index, stage in enumerate(parts.stages):
            for values in rows:
                values.update((op.outputs[0], _apply(op, values)) for op in stage)
            if index < len(self.rounds):
                self._exchange(index, rows, references, errors, memory)

        for (k, row), value in references.items():
            memory.store(k - 1, row, value)
        for k, slot in enumerate(self.program.outputs):
            for row in agents if slot not in parts.references else ():
                memory.store(k, row, _lanes(rows[row][slot]))
        return errors

    def _array_of(self, message: Message) -> int:
        return self.parts.arrays.index(self.parts.references[message.inputs[1]])

    def _exchange(
        self,
        index: int,
        rows: list[Values],
        references: dict[tuple[int, int], jax.Array],
        errors: list[jax.Array],
        memory: Memory,
    ) -> None:
        message, (first_row, neighbours) = self.program.messages[index], self.rounds[index]
        estimates, gains = [], []
        for row, values in enumerate(rows):
            value, tracks = _lanes(values[message.inputs[0]]), message.kind != "send"
            if tracks:
                h = references[place := (self._array_of(message), first_row + row)]
                value = value - h
            q = value = _masked(value, memory)
            if self.top and not message.exact:
                q = self._quantized(
                    value, functools.partial(memory.word, index, row), memory.columns
                )
                errors[row] += (q - value) * (q - value)
            if tracks:
                references[place] = h + values[message.inputs[2]] * q
            else:
                values[message.outputs[0]] = q
            estimates.append(h + q if tracks else q)
            for slot in message.inputs[3:]:
                gain = _masked(_lanes(values[slot]), memory)
                gains.append(jnp.sqrt(_lanes(jnp.sum(gain * gain) / memory.size)))
        products: Sequence[Slot] = message.outputs[:-1] if tracks else message.outputs[1:]
        for row, values in enumerate(rows):
            terms = {j: weight * (estimates[row] - estimates[j]) for j, weight in neighbours[row]}
            values[products[0]] = _sum(list(terms.values()))
            for slot in products[1:]:
                values[slot] = _sum([jnp.minimum(gains[row], gains[j]) * terms[j] for j in terms])

    def _quantized(
        self, value: jax.Array, word: Callable[[int], jax.Array], index: jax.Array
    ) -> jax.Array:
        size = jnp.abs(value)
        peak = _lanes(jnp.max(jnp.where(size <= _LARGEST, size, jnp.inf)))
        dither = 0.5 if self.nearest else _uniform(word(0), word(1), index)
        raised = size / jnp.where(peak > 0, peak, 1.0) * self.top + dither
        level = jnp.where(raised < self.top, raised, self.top).astype(jnp.int32).astype(jnp.float32)
        # An infinite peak less itself is the NaN that the block must decode to.
        return jnp.where(value < 0, 0.0 - level, level) * (1 / self.top) * peak + (peak - peak)


def _uniform(first: jax.Array, second: jax.Array, index: jax.Array) -> jax.Array:
    """`hashing.uniform`, in signed integers."""

    def stirred(x: jax.Array, shift: int, factor: int) -> jax.Array:
        return (x ^ _right(x, shift)) * np.uint32(factor).view(np.int32)

    x = stirred(index * np.uint32(0x9E3779B9).view(np.int32) + first, 16, 0x21F0AAAD) ^ second
    x = stirred(stirred(x, 16, 0x7FEB352D), 15, 0x846CA68B)
    return _right(x ^ _right(x, 16), 8).astype(jnp.float32) * 2.0**-24


def _apply(op: Op, values: Values) -> jax.Array:
    first, *rest = (values[slot] for slot in op.inputs)
    if op.name == "select_n":
        return jnp.where(first if first.dtype == bool else _lanes(first) != 0, rest[1], rest[0])
    if op.name == "reduce_precision" or op.dtype == jnp.bfloat16:
        bits = jax.lax.bitcast_convert_type(first, jnp.int32)
        rounded = (bits + 0x7FFF + (_right(bits, 16) & 1)) & -0x10000
        return jnp.where(first == first, jax.lax.bitcast_convert_type(rounded, jnp.float32), first)
    if op.name == "convert_element_type" and first.dtype == bool:
        return jnp.where(first, np.float32(1), np.float32(0))
    return op.apply(first, *rest)[0]


def _right(x: jax.Array, count: int) -> jax.Array:
    return jax.lax.shift_right_logical(x, np.int32(count))


def _lanes(value: jax.Array) -> jax.Array:
    return jnp.broadcast_to(value, (BLOCK,))


def _masked(value: jax.Array, memory: Memory) -> jax.Array:
    return value if memory.real is None else jnp.where(memory.real, value, 0.0)


def _sum(terms: list[jax.Array]) -> jax.Array:
    return functools.reduce(operator.add, terms) if terms else jnp.zeros(BLOCK, jnp.float32)
