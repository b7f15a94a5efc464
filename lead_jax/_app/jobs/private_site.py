"""A site's own data with `--epsilon`. What the sites agree on comes from masked and noised sums."""

import dataclasses
import hashlib
import json
import math
import secrets
from collections.abc import Callable
from typing import Any

import numpy as np

from lead_jax._app.jobs import earlier_privacy, privacy
from lead_jax._app.jobs.own_data import OwnData, impersonal
from lead_jax._app.jobs.spec import Spec
from lead_jax._federation import noise
from lead_jax._federation.journal import Journal
from lead_jax._federation.masking import MaskedPool
from lead_jax._pooling.contract import Pool
from lead_jax._privacy import mechanism
from lead_jax._privacy.accounting import Release, epsilon_of
from lead_jax._privacy.ledger import Accounts
from lead_jax._problems import private_data
from lead_jax._problems.description import as_targets
from lead_jax._tables import private_table, training
from lead_jax._tables.policy import Policy, Refusal
from lead_jax.data._choices import READING_VERSION
from lead_jax.data._dataset import Dataset, subsample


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
        self._accounts, self._name = accounts, name
        if self._table:
            frame = self._table.frame_of(READING_VERSION)
            self._dataset = self._table_with(frame.target, list(frame.columns))
        self._count = privacy.protected_count(spec, self._dataset)
        delta = privacy.delta_of(spec, self._count)
        mechanism.require_small(delta, self._count)
        # The other sites' rows may change the noise a little, so the exact check comes later.
        guess = privacy.planned(spec, {"rows": self._count, "delta": delta, "paid": []}, 1)
        if not (own := accounts(delta)).spent:
            own.plan([guess.release(guess.steps)])

    @property
    def policy(self) -> Policy:
        return Policy.private()

    def surveyed(self, pool: MaskedPool, journal: Journal) -> dict[str, Any]:
        """The same at all sites of the pool."""
        dataset, spec = self._dataset, self._spec
        if self._table:
            frames = [self._table.frame_of(READING_VERSION)]
            dataset = self._table_with(*training.agreed_header(frames, pool, self.policy))
        rows = int(pool.sum("the number of rows, or of units", [self._count]))
        try:
            accounts = self._accounts(privacy.delta_of(spec, rows))
            holder = _SiteHolder(spec, rows, pool, accounts, journal)
            return impersonal(privacy.described(spec, dataset, rows, holder))
        except Refusal:
            raise
        except ValueError as error:
            raise Refusal(f"{self._name} cannot go on. Its log says why.", str(error)) from None

    def dataset(self, description: dict[str, Any]) -> Dataset:
        """A row of a class that is not on the list adds nothing, and nobody else is told."""
        if "paid" not in description:
            dataset = earlier_privacy.of_known_classes(self._examples(description), description)
        else:
            dataset = private_data.settled(self._dataset, description)
            if self._table and (test := self._table.test_set(description)):
                dataset = dataclasses.replace(dataset, test=test)
        labels = as_targets(dataset.labels, description, float)
        if void := int((labels < 0 if "classes" in description else np.isnan(labels)).sum()):
            self._say(
                f"{void:,} of this site's {len(labels):,} rows have no target, or one that is none"
                " of the model's classes. They add nothing. See --classes."
            )
        return dataclasses.replace(dataset, sites=np.zeros(len(dataset.labels), int))

    def _table_with(self, target: str, names: list[str]) -> Dataset:
        assert self._table
        frame = self._table.frame_of(READING_VERSION)
        dataset = private_table.read([frame], target, names, frame.path)
        list(map(self._say, dataset.notes))
        return subsample(dataset, None, self._spec.holdout)

    def _has_no_classes(self, dataset: Dataset) -> bool:
        return False


class _SiteHolder:
    """Under the masks only the total is seen, so the honest sites split the noise.

    A survey that was broken off is made again with the same noise, which tells nothing new. The
    noise follows from a secret and from all answers so far. If an answer is another than before,
    the noise is new from there on, and the survey is paid for again.
    """

    def __init__(
        self, spec: Spec, rows: int, pool: MaskedPool, accounts: Accounts, journal: Journal
    ) -> None:
        self.pool: Pool = pool
        self.holders, honest = len(pool.view.sites), privacy.honest(spec, len(pool.view.sites))
        self.own_noise, self.total_noise = 1 / math.sqrt(honest), math.sqrt(self.holders / honest)
        self._spec, self._accounts, self._journal = spec, accounts, journal
        self._delta, self._cost = privacy.delta_of(spec, rows), list[Release]()
        new = {"secret": secrets.token_hex(32), "draws": []}
        self._stored = journal.entries.progress.setdefault("survey", new)
        self._history, self._draws, self._is_paid = "", 0, False
        self.heard([pool.view.sites, rows])

    def pay(self, cost: list[Release]) -> None:
        """It is paid before the first draw that repeats no earlier one."""
        self._cost = cost
        self.heard(cost)

    def heard(self, answer: object) -> None:
        self._history = hashlib.sha256(json.dumps([self._history, answer]).encode()).hexdigest()

    def normal(self, size: int) -> np.ndarray:
        self.heard(size)
        if not self._cost:  # This draw only picks each unit's row, before anything is asked.
            return self._drawn(size)
        earlier = self._stored["draws"]
        if earlier[self._draws : self._draws + 1] != [self._history]:
            if not self._is_paid and (not earlier or self._draws < len(earlier)):
                self._pay_now()
            earlier[self._draws :] = [self._history]
            self._journal.save()
        self._draws += 1
        return self._drawn(size)

    def _drawn(self, size: int) -> np.ndarray:
        key = hashlib.sha256(f"{self._stored['secret']} {self._history}".encode()).digest()
        return noise.normal(key, 0, size)

    def _pay_now(self) -> None:
        accounts, epsilon = self._accounts, self._spec.epsilon
        assert epsilon
        if epsilon_of([*accounts.spent, *self._cost], self._delta, epsilon) > epsilon:
            raise ValueError(
                "Earlier attempts at this run have spent its epsilon. Start a new run."
            )
        accounts.plan(self._cost)
        for release in self._cost:
            accounts.spend(release)
        self._is_paid = True
