"""A site's own data with `--epsilon`. What the sites agree on comes from masked and noised sums."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from lead_jax._app.jobs import privacy
from lead_jax._app.jobs.own_data import OwnData, impersonal
from lead_jax._app.jobs.spec import Spec
from lead_jax._federation import noise
from lead_jax._federation.masking import MaskedPool
from lead_jax._pooling.memory import RehearsalPool
from lead_jax._privacy import mechanism
from lead_jax._privacy.accounting import Release, epsilon_of
from lead_jax._privacy.ledger import Accounts
from lead_jax._problems.description import as_targets
from lead_jax._problems.private_data import Noised
from lead_jax._tables import training
from lead_jax._tables.policy import Policy, Refusal
from lead_jax.data._dataset import Dataset


class PrivateData(OwnData):
    """Making one checks that the site's budget has room for the run."""

    def __init__(
        self,
        spec: Spec,
        name: str,
        say: Callable[[str], None],
        version: int,
        accounts: Callable[[float], Accounts],
    ) -> None:
        super().__init__(spec, name, say, version)
        self._accounts, delta = accounts, privacy.delta_of(spec, self.count)
        mechanism.require_small(delta, self.count)
        if self._table:
            if spec.holdout:
                raise ValueError(
                    "One row with no target would change which rows --holdout keeps back, and void"
                    " the guarantee. Give --test a file."
                )
            # On its own rows alone, so that a bad cell shows before anything leaves.
            frame = self._table.frame
            training.agree([frame], RehearsalPool(), self.policy, frame.path)
        # The other sites' rows may change the noise a little, so the exact check comes later.
        guess = privacy.planned(spec, {"rows": self.count, "delta": delta}, 1)
        if not (own := accounts(delta)).spent:
            own.plan([guess.release(guess.steps)])

    @property
    def policy(self) -> Policy:
        return Policy.private()

    def described(self, pool: Any) -> dict[str, Any]:
        dataset = self._table.agreed(pool, self.policy) if self._table else self._dataset
        rows, spec = int(pool.sum("the number of rows", [self.count])), self._spec

        def noised(cost: Release) -> Noised:
            return self._noised(pool, cost, privacy.delta_of(spec, rows))

        try:
            return impersonal(privacy.described(spec, dataset, rows, pool, self._min_cell, noised))
        except Refusal:
            raise
        except ValueError as error:
            raise Refusal(
                f"{pool.node.kit.name} cannot go on. Its log says why.", str(error)
            ) from None

    def dataset(self, description: dict[str, Any]) -> Dataset:
        """A row of a class that is not on the list is left out, and nobody else is told."""
        dataset = self._examples(description)
        if "classes" in description:
            known = as_targets(dataset.labels, description, float) >= 0
            if not known.any():
                raise ValueError(
                    f"This site has none of the classes {description['classes'][:12]}."
                )
            dropped = dataset.rows_dropped + int((~known).sum())
            kept: dict[str, Any] = {
                "features": dataset.features[known],
                "labels": dataset.labels[known],
            }
            dataset = dataclasses.replace(dataset, **kept, rows_dropped=dropped)
        return dataclasses.replace(dataset, sites=np.zeros(len(dataset.labels), int))

    def _noised(self, pool: MaskedPool, cost: Release, delta: float) -> Noised:
        """Under the masks only the total is seen, so the honest sites split the noise."""
        spec, sites, accounts = self._spec, len(pool.view.sites), self._accounts(delta)
        assert spec.epsilon
        if epsilon_of([*accounts.spent, cost], delta, spec.epsilon) > spec.epsilon:
            raise ValueError(
                "Earlier attempts at this run have spent its epsilon. Start a new run."
            )
        accounts.plan([cost])
        size = cost.noise_multiplier / math.sqrt(privacy.honest(spec, sites))

        def release(total: np.ndarray) -> np.ndarray:
            pool.check()
            accounts.spend(cost._replace(steps=1))
            draws = noise.normal(noise.fresh_key(), 0, total.size).reshape(total.shape)
            return pool.sum("noised sums for the scaling", [total + size * draws])

        return Noised(size * math.sqrt(sites), release)

    def _has_no_classes(self, dataset: Dataset) -> bool:
        return False
