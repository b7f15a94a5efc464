"""A private site's gradients. Each is paid for in the ledger before it exists."""

import bisect
import dataclasses
import functools
import math
import secrets
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lead_jax._federation import noise, vectors
from lead_jax._federation.net.node import Node, log
from lead_jax._privacy import accounting, randomness
from lead_jax._privacy.gradients import clipped_scores, clipped_sum
from lead_jax._privacy.ledger import Accounts
from lead_jax._privacy.mechanism import Private, require_small
from lead_jax.base import PyTree
from lead_jax.data._shares import leading_size

_RESERVATIONS = 100  # Steps are paid for in blocks, so a kill wastes at most one of so many.
_STEPS_MADE_UP = 10  # A site this near takes them, so that its pairs' noise cancels.


class PrivateSteps:
    """Making one checks the settings and the budget. `progress` is that of the site's journal."""

    def __init__(
        self,
        private: Private,
        data: PyTree,
        params: PyTree,
        buffers: PyTree,
        accounts: Accounts,
        progress: dict[str, Any] | None = None,
    ) -> None:
        if private.noise == "central":
            raise ValueError('Sites have no centre to add the noise. Use "shared" or "local".')
        if data is None:
            raise ValueError(
                "A private site draws its own batches. Give it its examples as `data`."
            )
        data = private.prepared(data)
        self._rows = leading_size(data, "examples")
        private.require_fit(
            params, buffers, int(np.count_nonzero(data.lengths)) if private.unit else self._rows
        )
        for own in accounts.spent:  # An earlier release's accountant may have asked for more noise.
            is_of_steps = own.sampling_rate == private.sampling_rate < 1
            if is_of_steps and own.noise_multiplier > private.multiplier:
                private = dataclasses.replace(private, stored_multiplier=own.noise_multiplier)
        self.private, self._data, self._accounts = private, jax.device_put(data), accounts
        self._frozen = jax.device_put(private.frozen.weights) if private.frozen else None
        self._sum = jax.jit(functools.partial(clipped_sum, private))
        self._paid, others = private.steps_and_others(accounts.spent)
        self._used, self._allowed = self._paid, self._steps_within_epsilon(others)
        self.block = math.ceil(private.steps / _RESERVATIONS)
        remaining = private.release(max(0, self._allowed - self._paid))
        accounts.plan([remaining, private.validation._replace(steps=self._validations_left())])
        self._noise: noise.Noise | None = None
        # From each step to which the run was rewound, the step at which it went on.
        self._gaps: dict[str, int] = ({} if progress is None else progress).setdefault("gaps", {})

    @property
    def lost_steps(self) -> int:
        """Those that are in no site's model, and those for which no epsilon was left."""
        rewound = sum(end - int(start) for start, end in self._gaps.items())
        return rewound + self.private.steps - self._allowed

    def begin(self, node: Node) -> None:
        require_small(self.private.delta, self.private.examples * len(node.links.members))
        self._noise = noise.Noise(self.private, node)

    def first_step(self, saved: int, of_the_others: int) -> int:
        """What was paid for and lost is not taken again, nor what the others are long past."""
        if self._paid > saved:
            log.warning("%d steps were paid for and not saved. They count.", self._paid - saved)
        if (
            of_the_others > _STEPS_MADE_UP and not self._paid
        ):  # It may have taken those steps from another folder.
            self._paid = self._used = min(of_the_others, self.private.steps)
            self._accounts.count_for_this_run(self.private.release(self._paid))
        is_far_behind = of_the_others > saved + _STEPS_MADE_UP
        first = max(saved, min(self.private.steps, max(self._paid, of_the_others * is_far_behind)))
        if first > (in_the_model := max(saved, of_the_others)):
            self._gaps[str(in_the_model)] = first
        return first

    def gradient(self, params: PyTree, step: int) -> PyTree:
        private, (leaves, tree) = self.private, jax.tree.flatten(params)
        assert self._noise
        size = sum(map(np.size, leaves))
        total = np.zeros(size)
        if step < private.steps:  # With nothing left to spend, its noise still cancels the others'.
            total = private.clip * self._noise.draw(step, size)
        if step < private.steps and self._used < self._allowed:
            self._pay()
            chosen = randomness.uniform(self._rows) < private.sampling_rate
            key = jax.random.key(secrets.randbits(31)) if private.dropout else None
            sums = jax.tree.leaves(self._sum(params, self._data, chosen, key, self._frozen)[0])
            total += np.concatenate(list(map(np.ravel, sums)))
        parts = vectors.split(total / private.batch_size, leaves)
        return jax.tree.unflatten(tree, map(vectors.placed_like, parts, leaves))

    def settle(self) -> None:
        """Give back the steps that were reserved and not taken."""
        unused, self._paid = self._paid - self._used, self._used
        if unused:
            self._accounts.spend(self.private.release(-unused))

    def guarantee(self) -> dict[str, Any]:
        found = self.private.guarantee(
            self._noise.members if self._noise else 1, self._accounts.spent
        )
        if self._noise and self._noise.most_own and "honest" in found:
            found |= {"honest": self._noise.least_honest, "own_multiplier": self._noise.most_own}
        return found

    def of_the_ledger(self) -> dict[str, Any]:
        return self._accounts.summary()

    def noised_scores(
        self, score: Callable[..., Any], params: PyTree, examples: PyTree
    ) -> np.ndarray:
        """The sum of scores within 0 and 1, and their number. They are zeros if nothing is left."""
        if not self._validations_left():
            log.warning("This site has spent its validations, so its examples are not scored.")
            return np.zeros(2)
        exact = clipped_scores(self.private, score, params, self.private.prepared(examples))
        self._accounts.spend(cost := self.private.validation._replace(steps=1))
        return exact + math.sqrt(2) * cost.noise_multiplier * randomness.normal(2)

    def _validations_left(self) -> int:
        planned = self.private.validation
        spent = sum(own.steps for own in self._accounts.spent if own.kind == planned.kind)
        return max(0, planned.steps - spent)

    def _pay(self) -> None:
        if self._used == self._paid:
            block = min(self.block, self._allowed - self._paid)
            self._accounts.spend(self.private.release(block))
            self._paid += block
        self._used += 1

    def _steps_within_epsilon(self, others: list[accounting.Release]) -> int:
        """Fewer than planned, if a survey was broken off and had to be made again."""
        private = self.private

        def is_too_many(steps: int) -> bool:
            releases = [
                *accounting.at_least(others, private.planned_beside),
                private.release(steps),
            ]
            return accounting.epsilon_of(releases, private.delta, private.epsilon) > private.epsilon

        if not is_too_many(private.steps):
            return private.steps
        steps = bisect.bisect_left(range(1, private.steps + 1), True, key=is_too_many)
        log.warning("Earlier attempts leave enough of epsilon for %d of the steps.", steps)
        return steps
