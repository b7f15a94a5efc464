"""One block of 512 columns of all agents, through all of a program's stages, in registers.

It uses only what Mosaic GPU can lower, which has no `floor`, no NaN in a maximum and no random
numbers. It is plain JAX too, so its arithmetic is tested without a GPU.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lead_jax._backends.fusion import BLOCK, Pass, Split
from lead_jax._stages.program import Op, Program, Slot, Values

References = dict[tuple[int, int], jax.Array]  # By array and row.

_LARGEST = float(np.finfo(np.float32).max)


class Round(NamedTuple):
    first_row: int  # Of its graph, in a reference.
    held: int  # The device's own rows, and then copies of its remote neighbours'.
    neighbours: tuple[tuple[int, ...], ...]  # For each own row, those it has on any device.


class Encoded(NamedTuple):
    """One row's message. The scale and the gain are the same in every lane."""

    levels: jax.Array  # With no compression, the values.
    scale: jax.Array | None
    gain: jax.Array | None


class Memory(NamedTuple):
    """The kernel's view of its block."""

    load: Callable[[int, int], jax.Array]  # (array, row)
    uniform: Callable[[int, int], jax.Array]  # (row, column of the table)
    word: Callable[[int, int, int], jax.Array]  # (message, row, which of the two)
    weight: Callable[[int, int, int], jax.Array]  # (message, row, neighbour)
    arrived: Callable[[int], Encoded]  # (held row)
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
    kind: Pass

    def encode(self, memory: Memory) -> list[Encoded]:
        rows, references = self._load(memory)
        self._stage(0, rows)
        return [self._encoded(0, row, rows, references, memory) for row in range(len(rows))]

    def run(self, memory: Memory, store: Callable[[int, int, jax.Array], None]) -> list[jax.Array]:
        """`store` takes an output, a row and its values. Returns each lane's squared errors."""
        rows, references = self._load(memory)
        errors = [_masked(jnp.zeros(BLOCK, jnp.float32), memory) for _ in rows]
        for index in range(len(self.rounds)):
            self._stage(index, rows)
            self._exchange(index, rows, references, errors, memory)
        self._stage(len(self.rounds), rows)

        for (k, row), value in references.items():
            store(k - 1, row, value)
        for k, slot in enumerate(self.program.outputs):
            for row in range(len(rows)) if slot not in self.parts.references else ():
                store(k, row, _lanes(rows[row][slot]))
        return errors

    def _load(self, memory: Memory) -> tuple[list[Values], References]:
        """All loads come first, so that they are in flight together."""
        agents, parts = range(len(self.rounds[0].neighbours)), self.parts
        rows: list[Values] = [
            {slot: memory.uniform(row, k) for k, slot in enumerate(parts.uniform)} for row in agents
        ]
        for k, slot in enumerate(parts.arrays):
            for row in agents if slot not in parts.references else ():
                rows[row][slot] = memory.load(k, row).astype(jnp.float32)
        places = [
            self._place(index, row)
            for index, round_ in enumerate(self.rounds)
            if self.program.messages[index].kind != "send"
            for row in range(len(rows) if self.kind == "encode" else round_.held)
        ]
        return rows, {place: memory.load(*place) for place in places}

    def _stage(self, index: int, rows: list[Values]) -> None:
        for values in rows:
            values.update((op.outputs[0], _apply(op, values)) for op in self.parts.stages[index])

    def _place(self, index: int, row: int) -> tuple[int, int]:
        """The array and the row of a message's reference."""
        slot = self.parts.references[self.program.messages[index].inputs[1]]
        return self.parts.arrays.index(slot), self.rounds[index].first_row + row

    def _value(
        self, index: int, row: int, rows: list[Values], references: References, memory: Memory
    ) -> jax.Array:
        message = self.program.messages[index]
        value = _lanes(rows[row][message.inputs[0]])
        if message.kind != "send":
            value = value - references[self._place(index, row)]
        return _masked(value, memory)

    def _encoded(
        self, index: int, row: int, rows: list[Values], references: References, memory: Memory
    ) -> Encoded:
        message, gain = self.program.messages[index], None
        value = self._value(index, row, rows, references, memory)
        for slot in message.inputs[3:]:
            gain = _masked(_lanes(rows[row][slot]), memory)
            gain = jnp.sqrt(_lanes(jnp.sum(gain * gain) / memory.size))
        if not self.top or message.exact:
            return Encoded(value, None, gain)
        size, words = jnp.abs(value), (memory.word(index, row, k) for k in range(2))
        peak = _lanes(jnp.max(jnp.where(size <= _LARGEST, size, jnp.inf)))
        dither = 0.5 if self.nearest else _uniform(next(words), next(words), memory.columns)
        # An infinite peak less itself is the NaN that the block must decode to.
        scale = peak + (peak - peak)
        raised = size / jnp.where(scale > 0, scale, 1.0) * self.top + dither
        level = jnp.where(raised < self.top, raised, self.top).astype(jnp.int32).astype(jnp.float32)
        return Encoded(jnp.where(value < 0, 0.0 - level, level), scale, gain)

    def _exchange(
        self,
        index: int,
        rows: list[Values],
        references: References,
        errors: list[jax.Array],
        memory: Memory,
    ) -> None:
        message, round_ = self.program.messages[index], self.rounds[index]
        tracks, estimates, gains = message.kind != "send", [], list[Any]()
        for row in range(round_.held):
            if self.kind == "absorb":
                q, scale, gain = memory.arrived(row)
            else:
                q, scale, gain = self._encoded(index, row, rows, references, memory)
            if self.top and not message.exact:
                assert scale is not None
                q = q * (1 / self.top) * scale
                if row < len(rows):
                    error = q - self._value(index, row, rows, references, memory)
                    errors[row] += error * error
            if tracks:
                h = references[place := self._place(index, row)]
                references[place] = h + rows[0][message.inputs[2]] * q
                q = references[place] if message.shared else h + q
            elif row < len(rows):
                rows[row][message.outputs[0]] = q
            estimates.append(q)
            gains.append(gain)
        products: Sequence[Slot] = message.outputs[:-1] if tracks else message.outputs[1:]
        for row, values in enumerate(rows):
            terms = {}
            for j in round_.neighbours[row]:
                weight = _lanes(memory.weight(index, row, j))  # Zero on a device without this link.
                terms[j] = jnp.where(weight != 0, weight * (estimates[row] - estimates[j]), 0.0)
                for place in (self._place(index, end) for end in (row, j) if message.shared):
                    midpoint = (estimates[row] + estimates[j]) * 0.5
                    references[place] = jnp.where(weight != 0, midpoint, references[place])
            values[products[0]] = _sum(list(terms.values()))
            for slot in products[1:]:
                values[slot] = _sum([jnp.minimum(gains[row], gains[j]) * terms[j] for j in terms])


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
    """Even with no padding it selects by lane, since Mosaic GPU cannot reduce a constant."""
    return jnp.where(memory.columns >= 0 if memory.real is None else memory.real, value, 0.0)


def _sum(terms: list[jax.Array]) -> jax.Array:
    return functools.reduce(operator.add, terms) if terms else jnp.zeros(BLOCK, jnp.float32)
