"""`Site.average`: the weighted mean of any values, over the sites that ask for it."""

import collections
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import msgspec
import numpy as np

from lead_jax._federation import vectors
from lead_jax._federation.meetings import Call, Served
from lead_jax._federation.net.node import log
from lead_jax._federation.pool import RemotePool
from lead_jax.base import PyTree

# So many answers of so many entries are kept, for a site that returns and repeats its steps.
_MOST_REMEMBERED, _MOST_ENTRIES = 10_000, 100


class Averaged(NamedTuple):
    """`losses` has each site's own loss and weight, where the values were such scores."""

    mean: PyTree
    losses: dict[str, tuple[float, float]]


class Averages:
    def __init__(self) -> None:
        self._done = self._begun = 0
        self._last = self._vector = np.zeros(0)
        self._values: PyTree = None
        self._remembered = collections.OrderedDict[tuple[int, int, str], np.ndarray]()

    def ask(self, call: Call, values: PyTree, weight: float, is_final: bool) -> Call:
        """Prepare this site's own call."""
        self._values, self._begun = values, 0
        self._vector = vectors.weighted(jax.tree.leaves(values), weight, np.float64)
        loss = loss_in(values) if is_final and weight else None
        return msgspec.structs.replace(
            call,
            layout=vectors.layout_of(values),
            size=self._vector.size,
            loss=None if loss is None else (loss, weight),
        )

    def describe(self, call: Call) -> Call:
        return msgspec.structs.replace(call, done=self._done, begun=self._begun)

    def first_step(self, calls: Sequence[Call]) -> float | None:
        return min((call.step for call in calls if call.kind == "average"), default=None)

    def serve(self, pool: RemotePool, calls: Sequence[Call], own: Call) -> Served | None:
        asking = [call for call in calls if call.kind == "average"]
        for giver in calls:  # It got an average whose way to others a death broke off.
            if missed := [call for call in asking if call.begun == giver.done > call.done]:
                given = self._last if own == giver else np.zeros(missed[0].size)
                total = pool.sum("the values to average", [given])
                return self._answered(own, total, []) if own in missed else None

        newest = max(call.done for call in calls)
        current_step = min((call.step for call in asking if call.done == newest), default=math.inf)
        if late := [call for call in asking if call.done < newest and call.step < current_step]:
            return self._serve_from_memory(pool, late[0], own)

        if other := next((call for call in asking if call.layout != asking[0].layout), None):
            if own in asking:
                raise ValueError(
                    f"{asking[0].name} averages {asking[0].layout:.300}, and {other.name}"
                    f" {other.layout:.300}. Call `average` alike at all sites."
                )
            return None
        number = 1 + max(max(call.done, call.begun) for call in calls)
        if own in asking:
            self._begun = number
        given = self._vector if own in asking else np.zeros(asking[0].size)
        total = pool.sum("the values to average", [given])
        return self._answered(own, total, asking) if own in asking else None

    def _serve_from_memory(self, pool: RemotePool, late: Call, own: Call) -> Served | None:
        """A site has returned, and repeats a step that the others are past."""
        known = self._remembered.get((late.step, late.turn, late.layout))
        texts = [] if known is None else [known.tobytes().hex()]
        told = pool.announce("an earlier average", [texts])
        if own != late:
            return None
        if told:
            return Served(Averaged(self._mean(np.frombuffer(bytes.fromhex(told[0]))), {}))
        log.warning("The others are past step %d, so this average is NaN.", own.step)
        return Served(Averaged(self._mean(np.full(own.size, np.nan)), {}))

    def _answered(self, own: Call, total: np.ndarray, asking: Sequence[Call]) -> Served:
        self._done, self._last = self._begun, total
        if total.size <= _MOST_ENTRIES:
            self._remembered[own.step, own.turn, own.layout] = total
            if len(self._remembered) > _MOST_REMEMBERED:
                self._remembered.popitem(last=False)
        losses = {call.name: call.loss for call in asking if call.loss}
        return Served(Averaged(self._mean(total), losses))

    def _mean(self, total: np.ndarray) -> PyTree:
        values, self._values, self._vector = self._values, None, np.zeros(0)
        if total[-1] == 0:
            raise ValueError("All sites gave a weight of 0. Give one a positive weight.")
        leaves, tree = jax.tree.flatten(values)
        return jax.tree.unflatten(tree, [a[()] for a in vectors.split(total / total[-1], leaves)])


def loss_in(scores: PyTree) -> float | None:
    """The entry `loss` of a dictionary, if that is one finite number."""
    if not isinstance(scores, Mapping) or "loss" not in scores:
        return None
    is_a_number = jax.tree_util.all_leaves([scores["loss"]]) and np.ndim(scores["loss"]) == 0
    return float(scores["loss"]) if is_a_number and np.isfinite(scores["loss"]) else None
