"""What a site has spent of its rows' privacy, on disk before anything leaves."""

import collections
import contextlib
import json
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import filelock
import msgspec

from lead_jax._privacy.accounting import Release, epsilon_of
from lead_jax._privacy.mechanism import LEAST_EPSILON, MOST_EPSILON
from lead_jax._utils import checks, files

FORMAT_VERSION = 1
OF_A_RUN = "spent.json"


class Ledger(msgspec.Struct):
    """`delta` is the least that any run has used, and is that of the budget."""

    format_version: int
    releases: list[Release] = []
    delta: float = 1.0
    budget: float | None = None

    def add(self, more: Iterable[Release]) -> list[Release]:
        steps = collections.Counter[tuple[float, float]]()
        for release in (*self.releases, *more):
            steps[release.kind] += release.steps
        return [Release(*kind, count) for kind, count in steps.items() if count]


class Accounts:
    """The run's own ledger, in its folder, and the data set's, which all its runs share.

    Without a folder, the run's lasts as long as this object.
    """

    def __init__(
        self,
        folder: Path | None,
        ledger: str | os.PathLike[str] | None,
        budget: float | None,
        delta: float,
    ) -> None:
        if budget is not None:
            checks.number("The budget", budget, LEAST_EPSILON, 10 * MOST_EPSILON, "[]")
            if ledger is None:
                raise ValueError("A budget is for all runs on a data set. Give their ledger too.")
        self._own_path, self._budget, self._delta = folder and folder / OF_A_RUN, budget, delta
        self._path = None if ledger is None else files.local_folder(ledger).expanduser().resolve()
        if self._own_path and self._path == self._own_path.resolve():
            raise ValueError(f"{ledger} is this run's own count. Give the ledger another name.")
        self._own, self._seen = _read(self._own_path), _read(self._path)
        self._planned = Ledger(FORMAT_VERSION)

    @property
    def spent(self) -> list[Release]:
        """By this run, with its earlier attempts."""
        return self._own.releases

    def total(self) -> float | None:
        """The ε of all runs in the data set's ledger."""
        return self._epsilon(_read(self._path), []) if self._path else None

    def plan(self, remaining: Sequence[Release]) -> None:
        """Raises if these would take the data set past its budget."""
        self._planned.releases = list(remaining)
        self._require_room(_read(self._path))

    def spend(self, release: Release) -> None:
        """Negative steps give back what was reserved and never used."""
        with self._shared() as ledger:
            if ledger != self._seen and release.steps > 0:  # Another run has spent meanwhile.
                self._require_room(ledger)
            ledger.releases, ledger.delta = ledger.add([release]), min(ledger.delta, self._delta)
            ledger.budget, self._seen = self._budget or ledger.budget, ledger
        self.count_for_this_run(release)
        left = self._planned.add([release._replace(steps=-release.steps)])
        self._planned.releases = [own for own in left if own.steps > 0]

    def count_for_this_run(self, release: Release) -> None:
        self._own.releases, self._own.delta = self._own.add([release]), self._delta
        _write(self._own_path, self._own)

    @contextlib.contextmanager
    def _shared(self) -> Iterator[Ledger]:
        if self._path is None:
            yield self._seen
            return
        with filelock.FileLock(self._path.with_name(f".{self._path.name}.lock")):
            yield (ledger := _read(self._path))
            _write(self._path, ledger)

    def _epsilon(self, ledger: Ledger, more: Sequence[Release]) -> float:
        near = self._budget or ledger.budget or 1.0
        return epsilon_of(ledger.add(more), min(ledger.delta, self._delta), near)

    def _require_room(self, ledger: Ledger) -> None:
        budget, self._seen = self._budget or ledger.budget, ledger
        if budget and (total := self._epsilon(ledger, self._planned.releases)) > budget:
            raise ValueError(
                f"{self._path} has spent an epsilon of {self._epsilon(ledger, []):.3g}. This run"
                f" would bring that to {total:.3g}, past its budget of {budget:g}. Ask for a"
                " smaller epsilon."
            )


def _read(path: Path | None) -> Ledger:
    if path is None or not path.exists():
        return Ledger(FORMAT_VERSION)
    try:
        stored = json.loads(path.read_bytes())
        version = stored["format_version"]
        ledger = msgspec.convert(stored, Ledger) if version == FORMAT_VERSION else None
        is_sound = not ledger or all(
            min(own) > 0 and own.sampling_rate <= 1 for own in ledger.releases
        )
    except (ValueError, KeyError, TypeError):
        is_sound = False
    if is_sound:
        files.check_version(path, version, FORMAT_VERSION)
    if not (is_sound and ledger):
        raise ValueError(
            f"{path} is damaged or no ledger, so what was spent is unknown. Restore it."
        )
    return ledger


def _write(path: Path | None, ledger: Ledger) -> None:
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        files.write_text(path, json.dumps(msgspec.to_builtins(ledger), indent=2))
        files.flush(path.parent)
