"""One device's links in one step: the sparse product with M, and the collectives."""

import functools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lead_jax import _hashing
from lead_jax._engine import staging
from lead_jax._engine.plan import Plan, Terms

Alive = Callable[[jax.Array, jax.Array], jax.Array]

_UNROLL_SLOTS_UP_TO = 16
_UNROLL_TERMS_UP_TO = 32


def fault_schedule(words: jax.Array, absent: jax.Array, link_failure: jax.Array) -> Alive:
    """Whether two agents can talk in this step. Both ends compute the same answer."""

    def draw(first: jax.Array, second: jax.Array) -> jax.Array:
        return (_hashing.derive(words, first, second)[..., 0] >> 8).astype(jnp.float32) * 2.0**-24

    def alive(i: jax.Array, j: jax.Array) -> jax.Array:
        present = (draw(i, i) >= absent) & (draw(j, j) >= absent)
        return present & (draw(jnp.minimum(i, j), jnp.maximum(i, j)) >= link_failure)

    return alive


class Links:
    """A plan's tables for this device, with the failed links' weights set to zero."""

    def __init__(self, plan: Plan, axis_name: Any, alive: Alive | None) -> None:
        self.plan, self.axis_name = plan, axis_name
        held = self._mine(plan.held)
        self.row_ids = held[: plan.block]
        self._slots, self._spill = (self._terms(t, alive) for t in (plan.slots, plan.spill))
        self.row_alive = None
        if alive is not None:
            self.row_alive = alive(held // plan.rows_per_agent, self._mine(plan.row_peer))

    def _mine(self, table: np.ndarray) -> Any:
        table = table.astype(np.int32) if table.dtype.kind == "i" else table
        if self.axis_name is None or (table == table[:1]).all():
            return table[0]
        return jnp.asarray(table)[jax.lax.axis_index(self.axis_name)]

    def _terms(self, tables: Terms, alive: Alive | None) -> Terms:
        terms = Terms(*map(self._mine, tables))
        if alive is None:
            return terms
        agent = self.row_ids[terms.row] // self.plan.rows_per_agent
        return terms._replace(weight=jnp.where(alive(agent, terms.peer), terms.weight, 0))

    def total(self, of_weight: Callable[[Any], Any]) -> jax.Array:
        """For each own row, a function of the weight summed over its links."""
        total = jnp.sum(of_weight(self._slots.weight), axis=0)
        return total.at[self._spill.row].add(of_weight(self._spill.weight).astype(total.dtype))

    def mix(self, values: jax.Array, gains: jax.Array | None = None) -> jax.Array:
        """Σ_j w_ij (v_i - v_j) for the own rows, from the own and halo rows.

        Differences, unlike a product with W, are exactly zero at consensus. With `gains`, each
        term is also scaled by the lesser gain of its two ends.
        """
        own = slice(self.plan.block)
        # In a sum of products, which one is fused with the sum would vary with the placement.
        common = self.plan.common_weight if self.row_alive is None and gains is None else None

        def term(row: Any, source: Any, weight: Any = None) -> jax.Array:
            difference = _rows(values, row) - _rows(values, source)
            if common is not None:
                return difference
            factor = jnp.asarray(weight, values.dtype)[:, None]
            if gains is not None:
                factor = factor * jnp.minimum(_rows(gains, row), _rows(gains, source))
            return factor * difference

        slots = (self._slots.source, self._slots.weight)
        mixed = jnp.zeros_like(values[own])
        if len(slots[0]) > _UNROLL_SLOTS_UP_TO:
            mixed = jax.lax.scan(lambda sum_, t: (sum_ + term(own, *t), None), mixed, slots)[0]
        elif common is not None and _pays_row_by_row(slots[0]):
            by_row = enumerate(slots[0].T.tolist())
            mixed = jnp.concatenate([_sum(term(i, j) for j in sources) for i, sources in by_row])
        elif len(slots[0]):
            mixed = _sum(term(own, *slot) for slot in zip(*slots, strict=True))
        if len(self._spill.row):
            mixed = mixed.at[self._spill.row].add(term(*self._spill[:3]))
        return mixed if common is None else common * mixed

    def exchange(self, payloads: Any) -> Any:
        """Append the halo's rows to every array. All arrays share one buffer on the wire."""
        arrays, tree = jax.tree.flatten(payloads)
        if not self.plan.rounds or not sum(array.size for array in arrays):
            halo = self.plan.held.shape[1] - self.plan.block
            return jax.tree.map(lambda a: jnp.concatenate([a, a[:1].repeat(halo, 0)]), payloads)
        as_bytes = len({array.dtype for array in arrays}) > 1
        pieces = [_flat(_to_bytes(array) if as_bytes else array) for array in arrays]
        buffer = jnp.concatenate(pieces, axis=1)
        received = [
            jax.lax.ppermute(_rows(buffer, self._mine(rows)), self.axis_name, pairs)
            for pairs, rows in self.plan.rounds
        ]
        ends = np.cumsum([piece.shape[1] for piece in pieces])[:-1]
        pieces = jnp.split(jnp.concatenate([buffer, *received]), ends, axis=1)
        return jax.tree.unflatten(tree, map(_restore, pieces, arrays))


def all_reduce_mean(values: jax.Array, agents: int, axis_name: Any) -> jax.Array:
    """The mean of all agents' rows, added in the same order on every placement."""
    size = values.shape[1]
    if axis_name is not None:
        values = jnp.pad(values, ((0, 0), (0, -size % jax.lax.axis_size(axis_name))))
        values = jax.lax.all_to_all(values, axis_name, 1, 0, tiled=True)
    if agents > _UNROLL_SLOTS_UP_TO:
        total = jax.lax.scan(lambda sum_, row: (sum_ + row, None), values[0], values[1:])[0]
    else:
        total = _sum(values)
    if axis_name is not None:
        total = jax.lax.all_gather(total, axis_name, tiled=True)
    return total[:size] / agents


def _sum(terms: Iterable[jax.Array]) -> jax.Array:
    return functools.reduce(operator.add, terms)


def _pays_row_by_row(sources: Any) -> bool:
    """A CPU fuses fixed rows into one pass of vector code, and copies the rows that it gathers."""
    fixed = isinstance(sources, np.ndarray)
    return fixed and staging.targets_cpu() and 0 < sources.size <= _UNROLL_TERMS_UP_TO


def _rows(array: jax.Array, rows: Any) -> jax.Array:
    if isinstance(rows, int):
        return array[rows : rows + 1]
    if isinstance(rows, slice):
        return array[rows]
    return array.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _flat(array: jax.Array) -> jax.Array:
    return array.reshape(len(array), math.prod(array.shape[1:]))


def _to_bytes(array: jax.Array) -> jax.Array:
    if array.dtype == bool:
        return array.astype(jnp.uint8)
    return jax.lax.bitcast_convert_type(array, jnp.uint8)


def _restore(piece: jax.Array, like: jax.Array) -> jax.Array:
    shape = (len(piece), *like.shape[1:])
    if piece.dtype == like.dtype or like.dtype.itemsize == 1:
        return piece.reshape(shape).view(like.dtype)
    return jax.lax.bitcast_convert_type(piece.reshape(*shape, like.dtype.itemsize), like.dtype)
