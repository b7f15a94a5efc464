"""Runs that differ only in numbers. They share one compilation, and go in batches under vmap."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lead_jax._backends.gradients import convolves_on_cpu, pick
from lead_jax._training import metrics
from lead_jax._training.state import Data, Setup, State, init_block
from lead_jax._training.step import Carry, block_step, take_steps
from lead_jax._utils import checks, hashing, memory
from lead_jax.base import PyTree
from lead_jax.compression import payload_bytes

_CPU_BATCH_BYTES = 64 * 2**20  # Larger batches leave the cache, and run no faster.
_STEPS_IN_A_CALL = 250  # Progress and Ctrl-C are noticed only between calls.
_MARKS_IN_A_CALL = 32


class Start(NamedTuple):
    """What the cells of a batch share. One seed lets them share the batches and the dither too."""

    seed: int
    params: PyTree
    data: Data
    optimum: PyTree = None
    model_state: PyTree = None


class Finished(NamedTuple):
    """Each array has the batch's cells on its first axis."""

    curves: dict[str, np.ndarray]  # With the marks on the second.
    healthy: np.ndarray  # At each mark.
    state: State


class Stretch(NamedTuple):
    """What one compiled call does. Each of its first `marks` strides ends in an evaluation."""

    strides: np.ndarray
    marks: np.int32

    @classmethod
    def of(cls, strides: Sequence[int], marks: int) -> "Stretch":
        padded = np.pad(np.array(strides, np.int32), (0, _MARKS_IN_A_CALL - len(strides)))
        return cls(padded, np.int32(marks))

    @property
    def steps(self) -> int:
        return self.strides.sum()


def _stretches(marks: np.ndarray, most_steps: int) -> Iterator[Stretch]:
    strides: list[int] = []
    for stride in np.diff(marks, prepend=0).tolist():
        is_full = len(strides) == min(_MARKS_IN_A_CALL, most_steps)
        if strides and (is_full or sum(strides) + stride > most_steps):
            yield Stretch.of(strides, len(strides))
            strides = []
        while stride > most_steps:
            yield Stretch.of([most_steps], 0)
            stride -= most_steps
        strides.append(stride)
    yield Stretch.of(strides, len(strides))


class CellRunner:
    """`make_optimizer` is called with `seed` and a cell's numbers as keywords, all traced."""

    def __init__(self, setup: Setup, make_optimizer: Callable[..., PyTree], size: int) -> None:
        self._setup, self._make, self.size = setup, make_optimizer, size
        self._init = jax.jit(self._each(self._init_one, 2))
        self._steps = jax.jit(self._each(self._steps_of_one, 4, own=2), donate_argnums=0)
        self._step = jax.jit(self._each(self._step_of_one, 2, own=2), donate_argnums=0)
        self._evaluate = jax.jit(self._each(self._evaluate_one, 3, own=2))

    def run(
        self,
        cells: Sequence[Mapping[str, float]],
        start: Start,
        marks: np.ndarray,
        reached: Callable[[int], object] = lambda steps: None,
        stop_when_lost: bool = False,
    ) -> Finished:
        """`reached` is told the steps taken since its last call."""
        padded = [*cells, *[cells[-1]] * (self.size - len(cells))]
        numbers = {name: np.array([cell[name] for cell in padded], float) for name in cells[0]}
        seed = np.uint32(start.seed)
        carry = self._init(numbers, seed, (start.params, start.model_state))
        given = numbers, seed, start.data, start.optimum
        one_by_one = convolves_on_cpu(self._evaluate, carry, *given)
        records: list[PyTree] = []
        for stretch in _stretches(marks, 1 if one_by_one else _STEPS_IN_A_CALL):
            if one_by_one:
                if stretch.steps:
                    carry = self._step(carry, *given[:3])
                if stretch.marks:
                    record = jax.device_get(self._evaluate(carry, *given))
                    records.append(jax.tree.map(lambda array: array[:, None], record))
            else:
                carry, record = self._steps(carry, *given, stretch)
                if stretch.marks:
                    records.append(
                        {k: np.asarray(v)[:, : stretch.marks] for k, v in record.items()}
                    )
            jax.block_until_ready(carry)
            reached(int(stretch.steps))
            first_loss = records[0]["loss"][:, :1]
            if stop_when_lost and not metrics.healthy(records[-1], first_loss)[:, -1].any():
                break
        found = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1)[: len(cells)], *records)
        healthy = metrics.healthy(found, found["loss"][:, :1])
        return Finished(metrics.curves_of(found), healthy, carry[0])

    def _each(self, function: Callable[..., PyTree], shared: int, own: int = 1) -> PyTree:
        """Over the first `own` arguments. A lone cell keeps the kernels that vmap would replace."""
        if self.size > 1:
            return jax.vmap(function, (*[0] * own, *[None] * shared), axis_size=self.size)

        def alone(*arguments: PyTree) -> PyTree:
            results = function(*pick(arguments[:own], 0), *arguments[own:])
            return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], results)

        return alone

    def _init_one(self, numbers: PyTree, seed: jax.Array, model: PyTree) -> Carry:
        agents = jnp.arange(self._setup.agents, dtype=jnp.int32)
        params, model_state = model
        state = init_block(self._setup_for(numbers, seed), params, model_state, agents)
        return dataclasses.replace(state, _setup=self._setup), metrics.no_info(state.step)

    def _steps_of_one(
        self,
        carry: Carry,
        numbers: PyTree,
        seed: jax.Array,
        data: Data,
        optimum: PyTree,
        stretch: Stretch,
    ) -> tuple[Carry, metrics.Record]:
        """Evaluations stay inside the compiled loop, where one after every step costs little."""

        def evaluate(carry: Carry) -> metrics.Record:
            return self._evaluate_one(carry, numbers, seed, data, optimum)

        def leg(index: jax.Array, old: tuple[Carry, metrics.Record]) -> PyTree:
            count = jnp.asarray(stretch.strides)[index]
            carry = self._with(
                old[0], numbers, seed, lambda c, key: take_steps(c, data, key, count)
            )
            record = jax.lax.cond(index < stretch.marks, evaluate, lambda _: blank, carry)
            return carry, jax.tree.map(lambda rows, new: rows.at[index].set(new), old[1], record)

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, carry))
        rows = jax.tree.map(lambda zero: zero[None].repeat(_MARKS_IN_A_CALL, 0), blank)
        return jax.lax.fori_loop(0, jnp.maximum(stretch.marks, 1), leg, (carry, rows))

    def _evaluate_one(
        self, carry: Carry, numbers: PyTree, seed: jax.Array, data: Data, optimum: PyTree
    ) -> metrics.Record:
        """With the cell's own optimizer, whose prox may have a penalty of its own."""
        state = dataclasses.replace(carry[0], _setup=self._setup_for(numbers, seed))
        return metrics.evaluate((state, carry[1]), data, optimum)

    def _step_of_one(self, carry: Carry, numbers: PyTree, seed: jax.Array, data: Data) -> Carry:
        return self._with(carry, numbers, seed, lambda own, key: block_step(own[0], data, key))

    def _with(
        self, carry: Carry, numbers: PyTree, seed: jax.Array, advance: Callable[..., Carry]
    ) -> Carry:
        """The cell's optimizer holds tracers, so it must not leave the trace in the state."""
        state, info = carry
        state = dataclasses.replace(state, _setup=self._setup_for(numbers, seed))
        state, info = advance((state, info), hashing.words_of(jax.random.key(seed)))
        return dataclasses.replace(state, _setup=self._setup), info

    def _setup_for(self, numbers: PyTree, seed: jax.Array) -> Setup:
        return dataclasses.replace(self._setup, optimizer=self._make(**numbers, seed=seed))


def run_all(
    setup: Setup,
    make_optimizer: Callable[..., PyTree],
    cells: Sequence[Mapping[str, float]],
    start: Start,
    seeds: Iterable[int],
    marks: np.ndarray,
    at_once: int | None = None,
    progress: Callable[[int], object] | None = None,
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The curves and their health, with axes for the cells, the seeds and the marks."""
    if at_once is None:
        at_once = most_at_once(setup, start.params, start.model_state, start.data)
    size, batches = even_size(len(cells), checks.integer("cells_at_once", at_once, 1)), []
    runner = CellRunner(setup, make_optimizer, size)
    for batch in (cells[first : first + size] for first in range(0, len(cells), size)):
        by_seed = []
        for seed in seeds:
            by_seed.append(runner.run(batch, start._replace(seed=seed), marks)[:2])
            if progress:
                progress(len(batch))
        batches.append(jax.tree.map(lambda *runs: np.stack(runs, axis=1), *by_seed))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *batches)


def most_at_once(setup: Setup, params: PyTree, model_state: PyTree, data: Data) -> int:
    agent = np.arange(setup.agents, dtype=np.int32)
    state = jax.eval_shape(functools.partial(init_block, setup), params, model_state, agent)
    step = jax.make_jaxpr(block_step)(state, data, words := np.zeros(2, np.uint32))
    # Without compiling, the best guide to a cell's memory is its state and its largest array.
    cell = 3 * payload_bytes(state) + 3 * _largest_intermediate(step.jaxpr, data)
    available = memory.device_bytes() - payload_bytes(data)
    memory.require(cell, available, "One cell", "Use a smaller model or batch.")
    room = min(available / 4, _CPU_BATCH_BYTES if jax.default_backend() == "cpu" else math.inf)
    if convolves_on_cpu(block_step, state, data, words):
        return 1
    # Cells that run together read the data once, which pays for leaving the cache.
    return max(1, int(max(room, min(available / 4, 8 * payload_bytes(data))) // cell))


def even_size(cells: int, most: int) -> int:
    """The size that spreads the cells evenly over the fewest batches."""
    return -(-cells // -(-cells // most))


def _largest_intermediate(jaxpr: PyTree, data: Data) -> int:
    shared = {leaf.shape[2:] for leaf in jax.tree.leaves(data) if leaf.ndim > 2}
    arrays = [v.aval for eqn in jaxpr.eqns for v in eqn.outvars if hasattr(v.aval, "shape")]
    sizes = [payload_bytes(array) for array in arrays if array.shape[2:] not in shared]
    inner = [_largest_intermediate(sub, data) for sub in jax.extend.core.subjaxprs(jaxpr)]
    return max(sizes + inner, default=0)
