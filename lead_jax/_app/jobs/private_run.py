"""`run --epsilon` without `--seed`: its noise is secret, and its model states a guarantee."""

import json
from typing import Any

import msgspec

from lead_jax._app.jobs import privacy
from lead_jax._app.jobs.folder import Folder, Row
from lead_jax._app.jobs.output import say
from lead_jax._app.jobs.spec import Spec
from lead_jax._privacy import randomness
from lead_jax._privacy.accounting import Release
from lead_jax._privacy.ledger import Accounts, default_ledger
from lead_jax._privacy.mechanism import Private
from lead_jax._utils import files
from lead_jax.data._dataset import Dataset

FORMAT_VERSION = 1


class _Stored(msgspec.Struct):
    """survey.json. A resume must not draw the survey again."""

    format_version: int
    description: dict[str, Any]


class PrivateRun:
    """Only the final model leaves this machine, so steps that a resume repeats cost nothing."""

    def __init__(
        self, spec: Spec, out: Folder | None, ledger: str | None, budget: float | None
    ) -> None:
        self._spec, self._out, self._ledger, self._budget = spec, out, ledger, budget
        self._survey = out.path / "survey.json" if out else None
        self._unpaid = list[Release]()
        if spec.split not in (None, "shuffled"):
            raise ValueError(
                f"--split {spec.split} deals the rows by their labels, so one row could move"
                " others. Leave it out, or add --seed for a simulation that states no guarantee."
            )

    def described(self, dataset: Dataset, agents: int) -> dict[str, Any]:
        if dataset.feature_names and not dataset.encoding:
            raise ValueError(
                "The columns of a LIBSVM file are those that its rows happen to use, which would"
                " void the guarantee. Save it as CSV, or add --seed for a simulation."
            )
        if self._survey and self._survey.exists():
            advice = "Restore it, or start in a new folder."
            self._description = files.read_struct(
                self._survey, _Stored, FORMAT_VERSION, advice
            ).description
        else:
            holder = privacy.AllRows(self._spec, agents, randomness.normal, self._unpaid.extend)
            rows = privacy.protected_count(self._spec, dataset)
            self._description = privacy.described(self._spec, dataset, rows, holder)
        return self._description

    def require_room(self, private: Private) -> None:
        """Before the folder is claimed, so that a refusal leaves it unused."""
        folders, default = (
            [self._out.path] if self._out else [],
            default_ledger(self._spec.data or ""),
        )
        self._accounts = Accounts(folders, self._ledger, self._budget, private.delta, default)
        has_checkpoints = self._out and any(self._out.path.glob("checkpoints/*/step-*"))
        if not (has_checkpoints or (self._out and self._out.results())):
            self._unpaid.append(private.release(private.steps))
        if self._unpaid:
            self._accounts.plan(self._unpaid)

    def pay(self) -> None:
        for release in self._unpaid:
            self._accounts.spend(release)
        if self._survey and not self._survey.exists():
            stored = _Stored(FORMAT_VERSION, self._description)
            files.write_text(self._survey, json.dumps(msgspec.to_builtins(stored)))
        say(f"The ledger of this data is {self._accounts.path}.")

    def of_the_ledger(self) -> Row:
        return self._accounts.summary()
