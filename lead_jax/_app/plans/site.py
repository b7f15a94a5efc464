"""A site's part in a plan. It waits for every member, and starts again when one comes or goes.

The sums and their secret weights are the same each time, so a second attempt shows nothing new.
Its masks are new.
"""

import secrets
from collections.abc import Mapping
from typing import Any

import msgspec

from lead_jax._analysis import results
from lead_jax._analysis.conduct import conduct
from lead_jax._analysis.consents import CONSENTS
from lead_jax._analysis.plan import Plan
from lead_jax._analysis.results import Results
from lead_jax._analysis.sites import SiteTable
from lead_jax._app.jobs.folder import Folder
from lead_jax._app.plans import inputs, outputs, wide
from lead_jax._federation.identity.pairs import PairKeys
from lead_jax._federation.masking import MaskedPool
from lead_jax._federation.net.node import Node, log, log_printable
from lead_jax._federation.protocol.links import printable
from lead_jax._federation.protocol.messages import Ended
from lead_jax._federation.tree import ViewChanged
from lead_jax._tables.policy import Refusal
from lead_jax._utils import files

_SETTLE_SECONDS, _SECONDS_TO_DIFFER = 0.3, 5


class Absent(Exception):
    """A member did not come in time."""


class Journal(msgspec.Struct):
    """What plan.json holds.

    Attributes:
        run: A token, by which other sites tell this folder's rows from another's.
        runs: The tokens of all sites, once sums have begun to leave.
        shared: All sites are known to have stored the `results`.
    """

    format_version: int = results.FORMAT_VERSION
    run: str = msgspec.field(default_factory=lambda: secrets.token_hex(8))
    runs: dict[str, str] = {}
    results: Results | None = None
    shared: bool = False


class PlanJob:
    """Check the site's consent and its folder, and then fit the plan with the other sites."""

    def __init__(
        self,
        plan: Plan,
        table: SiteTable,
        members: int,
        folder: Folder,
        resume: bool,
        as_stored: Mapping[str, Any] | None = None,
    ) -> None:
        """`as_stored` has the settings that an older folder holds in another form."""
        self.plan, self._table, self._folder = plan, table, folder
        self._require_consents(members)
        settings = {
            "site": table.name,
            "data": inputs.digest(table),
            "its min_cell": table.min_cell,
        }
        folder.claim({**settings, **plan.settings(), **(as_stored or {})}, resume)
        self._path, self.journal = folder.path / "plan.json", Journal()
        if self._path.exists():
            self.journal = files.read_struct(self._path, Journal, results.FORMAT_VERSION)
        found = self.journal.results
        if found and not (found.features or self.journal.shared or folder.results()):
            self.journal.results = None  # Of version 1, and killed before it wrote its models.
        if not self.journal.shared:
            self._save()

    def _require_consents(self, sites: int) -> None:
        for name in self.plan.consents(sites):
            if name not in self._table.consents:
                raise Refusal(f"{CONSENTS[name]}. To accept that, every site adds --allow {name}.")

    def fit(self, node: Node, wait: float) -> None:
        """Nobody leaves until all have stored the results, or have been waited for."""
        keys, links = PairKeys(node.kit), node.links
        while not self.journal.shared:
            try:
                self._gather(node, wait)
                pool = MaskedPool(node, keys, [self.journal.run, self._table.min_cell])
                self._keep(self._conducted(pool))
                pool.any("whether all have stored the results", [False])
                with node.lock:
                    links.end(Ended(pool.view.label))
            except ViewChanged:
                pass
            except Refusal as refusal:
                node.stop_all(refusal.public)
                raise
            except Absent:
                if self.journal.results:
                    return
                raise
            if links.ended and links.ended.refusal:
                raise Refusal(printable(links.ended.refusal))
            self.journal.shared = bool(links.ended and self.journal.results)
            with node.lock:
                links.ended = links.ended if self.journal.shared else None
        self._save()

    def _gather(self, node: Node, wait: float) -> None:
        links, said = node.links, False
        while links.missing:
            if links.ended:
                raise ViewChanged
            waited = node.now() - links.members_since
            node.require_standing()
            node.require_a_match(out_of_time=waited > min(wait, _SECONDS_TO_DIFFER))
            with node.lock:
                missing = ", ".join(links.missing)
                causes = [links.mismatches[n] for n in links.missing if n in links.mismatches]
            if missing and waited > max(wait, 1):
                raise Absent(
                    f"{missing} did not come in {wait:g} s, and a plan needs every member. Start"
                    f" all sites again with --resume. {printable('. '.join(causes))}".strip()
                )
            if missing and waited > 1 and not said:
                log.info("Waiting up to %g s for %s.", wait, missing)
                said = True
            node.wait_for(lambda: not links.missing, 0.25)
        node.wait_for(lambda: bool(links.ended), _SETTLE_SECONDS)
        node.require_standing()

    def _conducted(self, pool: MaskedPool) -> Results:
        sites, runs = pool.view.sites, {name: said[0] for name, said in pool.roll.items()}
        if set(sites) != set(pool.node.links.members):
            raise ViewChanged
        if len(sites) == 1:
            raise Refusal("A plan needs two sites or more. For one table, use `lead-jax run`.")
        self._require_consents(len(sites))  # A member may have turned out to be a relay.
        if self.journal.runs and self.journal.runs != runs:
            changed = sorted({name for name, _ in runs.items() ^ self.journal.runs.items()})
            raise Refusal(
                f"{self._table.name} began this plan with another run of {', '.join(changed)}, and"
                " two totals could show how their rows differ. Resume in the first folders, or"
                " start every site in a new one."
            )
        self.journal.runs = runs
        self._save()
        log.info("All %d sites are here. The sums begin.", len(sites))
        min_cell = max(said[1] for said in pool.roll.values())
        found = conduct(
            self.plan, [self._table], pool, sites, min_cell, wide.between(pool), log_printable
        )
        # Machines round differently, so all take the first site's last digits.
        texts = [msgspec.json.encode(found).decode()] if pool.view.parent is None else []
        (first,) = pool.announce("the results", [texts])
        return msgspec.json.decode(first, type=Results)

    def _keep(self, found: Results) -> None:
        """A result is final."""
        self.journal.results = self.journal.results or found
        self._save()
        outputs.write(self._folder, self.plan, self.journal.results, self._table.frame.choices)

    def _save(self) -> None:
        self.journal.format_version = results.FORMAT_VERSION
        files.write_text(self._path, msgspec.json.encode(self.journal).decode())
