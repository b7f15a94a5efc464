"""A site's own data with `--epsilon`. What the sites agree on comes from masked and noised sums."""

import dataclasses
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from lead_jax._app.jobs import privacy
from lead_jax._app.jobs.own_data import OwnData, impersonal
from lead_jax._app.jobs.spec import Spec
from lead_jax._federation import noise
from lead_jax._federation.masking import MaskedPool
from lead_jax._glm.design import later, targets
from lead_jax._glm.design.shares import Refusal, TableShare
from lead_jax._privacy import mechanism
from lead_jax._privacy.accounting import Release, epsilon_of
from lead_jax._privacy.ledger import Accounts
from lead_jax._problems import private_data
from lead_jax._problems.private_data import Noised
from lead_jax._problems.supervised import as_dense
from lead_jax.data._dataset import Dataset


class PrivateData(OwnData):
    """Making one checks that the site's budget has room for the run."""

    def __init__(
        self,
        spec: Spec,
        name: str,
        say: Callable[[str], None],
        accounts: Callable[[float], Accounts],
    ) -> None:
        super().__init__(spec, name, say)
        self._accounts, delta = accounts, privacy.delta_of(spec, self.count)
        mechanism.require_small(delta, self.count)
        if self._share:
            if spec.holdout:
                raise ValueError(
                    "One row with no target would change which rows --holdout keeps back, and void"
                    " the guarantee. Give --test a file."
                )
            private_data.own_kinds(self._share)
        # The other sites' rows may change the noise a little, so the exact check comes later.
        guess = privacy.planned(spec, {"rows": self.count, "delta": delta}, 1)
        if not (own := accounts(delta)).spent:
            own.plan([guess.release(guess.steps)])

    def described(self, pool: Any) -> dict[str, Any]:
        dataset = self._dataset if self._share is None else None
        if self._share:
            features = private_data.features_of([self._share], pool)
            dataset = private_data.dataset_of([self._share], features)
        assert dataset
        rows, spec = int(pool.about("the number of rows").sum([self.count])), self._spec

        def noised(cost: Release) -> Noised:
            return self._noised(pool, cost, privacy.delta_of(spec, rows))

        try:
            return impersonal(
                privacy.described(spec, dataset, rows, pool, self._choices.min_cell, noised)
            )
        except Refusal:
            raise
        except ValueError as error:
            raise Refusal(
                f"{pool.node.kit.name} cannot go on. Its log says why.", str(error)
            ) from None

    def dataset(self, description: dict[str, Any]) -> Dataset:
        """A row of a class that is not on the list is left out, and nobody else is told."""
        dataset = self._encoded(self._share, description) if self._share else self._dataset
        if "classes" in description:
            known = targets.as_targets(dataset.labels, description, float) >= 0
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
            return pool.about("noised sums for the scaling").sum([total + size * draws])

        return Noised(size * math.sqrt(sites), release)

    def _has_no_classes(self, dataset: Dataset) -> bool:
        return False

    def _encoded(self, share: TableShare, description: dict[str, Any]) -> Dataset:
        dataset = private_data.dataset_of([share], description["encoding"]["features"])
        assert dataset.encoding
        if self._spec.test:
            numeric, notes = dataset.labels.dtype.kind != "U", list[str]()
            given = Path(self._spec.test).expanduser(), dataset.encoding, numeric, self._choices
            dataset = dataclasses.replace(dataset, test=later.read_test(*given, notes))
            list(map(self._say, notes))
        return as_dense(dataset)
