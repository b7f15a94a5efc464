"""Make the final model, as the sites' exact mean or their best one, or hand it over."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import msgspec
import numpy as np

from lead_jax._federation.evaluations import Evaluations
from lead_jax._federation.holdings import Holdings
from lead_jax._federation.meetings import Call, Final, Served
from lead_jax._federation.pool import RemotePool


class Finals:
    """
    Args:
        weight: Gives this site's share of the examples.
        take: Gets the final, its model unless this site has it, and whether it was handed over.
    """

    def __init__(
        self,
        holdings: Holdings,
        evaluations: Evaluations,
        weight: Callable[[], float],
        take: Callable[[Final, list[np.ndarray] | None, bool], None],
    ) -> None:
        self._holdings, self._evaluations = holdings, evaluations
        self._weight, self._take = weight, take

    def describe(self, call: Call) -> Call:
        holdings = self._holdings
        is_stored = holdings.final is None and holdings.stored_final is not None
        if call.kind not in ("finish", "fetch"):
            return msgspec.structs.replace(call, final=holdings.final)
        return msgspec.structs.replace(
            call,
            reached=sorted(holdings.gossip.reached),
            final=holdings.final or holdings.stored_final,
            final_is_stored=is_stored,
        )

    def first_step(self, calls: Sequence[Call]) -> float | None:
        """A final model is handed over at once. A new one waits for all other calls."""
        giver = _giver(calls)
        if _takers(calls, giver) or any(call.kind == "fetch" for call in calls):
            return -math.inf
        return math.inf if any(call.kind == "finish" for call in calls) else None

    def serve(self, pool: RemotePool, calls: Sequence[Call], own: Call) -> Served | None:
        giver = _giver(calls)
        if takers := _takers(calls, giver):
            assert giver
            assert giver.final
            lacking = [call for call in takers if call.final != giver.final]
            model = self._from(pool, own == giver, self._holdings.shares(1)) if lacking else None
            if own in takers:
                self._take(giver.final, model if own in lacking else None, True)
            return Served() if own in takers and own.kind != "end" else None
        if any(call.kind == "fetch" for call in calls):
            return Served() if own.kind == "fetch" else None

        finishing = [call for call in calls if call.kind == "finish"]
        best_step = self._best_step(pool, finishing)
        keeper = next((call for call in finishing if call.kept == best_step), None)
        if best_step is not None and keeper:
            kept = self._evaluations.best.shares if own == keeper else self._holdings.shares(1)
            model = self._from(pool, own == keeper, kept)
        else:
            shares = self._holdings.shares(self._weight())
            model = self._holdings.mean_of(pool, shares, len(finishing), own in finishing)
        if own not in finishing:
            return None
        reached = sorted({name for call in finishing for name in call.reached})
        step = max(call.step for call in finishing)
        names, lost = [c.name for c in finishing], [c.name for c in finishing if c.has_lost_steps]
        privacy = self._weakest_guarantee(finishing, set(reached) <= set(names))
        self._take(Final(names, reached, step, best_step, privacy, lost), model, False)
        return Served()

    def _weakest_guarantee(
        self, finishing: Sequence[Call], all_are_here: bool
    ) -> dict[str, Any] | None:
        """A site that is gone may have spent all that it was allowed to."""
        stated = [call.privacy for call in finishing if call.privacy]
        if not stated:
            return None
        weakest = max(stated, key=lambda own: own["epsilon"])
        if not all_are_here:
            allowed = self._holdings.identity
            weakest = weakest | {"epsilon": allowed["epsilon"], "steps": allowed["steps"]}
        if "honest" in weakest:
            weakest = weakest | {"honest": min(own["honest"] for own in stated)}
        return weakest

    def _best_step(self, pool: RemotePool, finishing: Sequence[Call]) -> int | None:
        """The best of the kept models. A site that was away may have kept an earlier one."""
        kept = {call.kept for call in finishing}
        if kept == {None}:
            return None
        steps = [step for step in self._evaluations.standing.improvements if step in kept]
        best = int(pool.max("the step of the best model", [max(steps, default=-1)]))
        return best if best >= 0 else None

    def _from(
        self, pool: RemotePool, gives: bool, shares: Iterable[np.ndarray]
    ) -> list[np.ndarray]:
        """One site's model, to the bit."""
        return self._holdings.mean_of(pool, shares, 1, gives)


def _giver(calls: Sequence[Call]) -> Call | None:
    """The site with the final model of the most sites. A partition can leave several."""
    latest = max(call.step for call in calls)
    ranked = [
        ((call.final.step, len(call.final.sites)), call)
        for call in calls
        if call.final and not (call.final_is_stored and call.final.step < latest)
    ]
    return max(ranked, key=lambda pair: pair[0])[1] if ranked else None


def _takers(calls: Sequence[Call], giver: Call | None) -> list[Call]:
    if giver is None:
        return []
    return [
        call
        for call in calls
        if call.kind in ("finish", "fetch") or (call.kind == "end" and call.final != giver.final)
    ]
