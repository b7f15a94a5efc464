"""The secret weights and the noise on counts that a site has for one set of rows."""

import hashlib
import hmac
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from lead_jax._analysis.sites import SiteRows
from lead_jax._glm.secret_weights import SecretDraws
from lead_jax._pooling.contract import Pool, sum_by_key

COUNT_NOISE = 2.0  # In rows, even after one member takes out its own part.


class Blur:
    """
    Attributes:
        places: Each row's place in the draws. It follows the row's cells, and not the file's order.
        weights: Of each row, under every total over this set.
    """

    def __init__(self, draws: SecretDraws, keys: np.ndarray, sites: int) -> None:
        self.draws, self._keys, self._sites = draws, keys, sites
        self.places = keys.argsort(kind="stable").argsort()
        self.weights = draws.of_rows(self.places)

    def noise(self, groups: np.ndarray, size: int, label: str = "rows") -> np.ndarray:
        """This site's part of the noise on each group's count. A row with -1 is in no group.

        The same rows get the same noise, under whatever name a formula picks them out.
        """
        if self.draws.key is None:
            return np.zeros(size)
        members = np.zeros(size + 1, np.uint64)
        np.add.at(members, groups, self._keys)
        draws = [self.draws.normal(f"{label} of {key}", 1)[0] for key in members[:-1].tolist()]
        return COUNT_NOISE / np.sqrt(max(1, self._sites - 1)) * np.array(draws)

    def counts(self, groups: np.ndarray, size: int) -> np.ndarray:
        return np.bincount(groups[groups >= 0], minlength=size) + self.noise(groups, size)

    def count(self, chosen: np.ndarray) -> float:
        return float(self.counts(chosen - 1, 1)[0])


def for_row_sets(
    sites: Sequence[SiteRows],
    sets: Mapping[Hashable, Mapping[SiteRows, np.ndarray]],
    pool: Pool,
    all_sites: int,
    exact: bool,
) -> dict[Hashable, dict[SiteRows, Blur]]:
    """Each site's blur for each set of rows.

    It depends on the rows of all sites, through a pooled fingerprint. If one site's rows changed by
    one and the others kept their weights, the difference of two totals would be that site's own.
    """

    def plain(rows: np.ndarray) -> Blur:
        return Blur(SecretDraws(None, int(rows.sum())), np.zeros(rows.sum(), np.uint64), all_sites)

    if exact:
        return {key: {site: plain(rows[site]) for site in sites} for key, rows in sets.items()}
    digests = [
        {key: hashlib.sha256(np.sort(site.keys[rows[site]])).digest() for key, rows in sets.items()}
        for site in sites
    ]
    local = [
        {key: _fingerprint(site.secret, digest) for key, digest in part.items()}
        for site, part in zip(sites, digests, strict=True)
    ]
    pooled = sum_by_key(pool, "a keyed fingerprint of each model's rows", local)
    found: dict[Hashable, dict[SiteRows, Blur]] = {key: {} for key in sets}
    for site, part in zip(sites, digests, strict=True):
        for key, digest in part.items():
            keys = site.keys[sets[key][site]]
            draws = SecretDraws.derived(site.secret, len(keys), digest, b"%d" % int(pooled[key]))
            found[key][site] = Blur(draws, keys, all_sites)
    return found


def _fingerprint(secret: bytes, digest: bytes) -> int:
    """40 bits, so that the sum over a full roster is exact in a float."""
    return int.from_bytes(hmac.digest(secret, b"fingerprint" + digest, "sha256")[:5])
