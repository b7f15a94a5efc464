"""What only a site's owner can agree to. A plan can ask for it, and never give it."""

from collections.abc import Collection, Sequence

from lead_jax._pooling.contract import Pool

# Each consent, and what it gives away.
CONSENTS = {
    "exact": "With no secret weights and no noise, a total can give away the few rows behind it",
    "two-sites": "With two sites, the total shows each the other's own sums",
    "site-term": "A term for the site shows each site's own sums",
    "leave-site-out": "Totals with and without a site differ by that site's own sums",
    "open-models": "A model with open_models may have too many sums to hide its rows, or open ones",
    "unusual-terms": "An identifier, or an unusual mix of columns, can be made to pick out one row",
}


class Consents:
    """Find out which consents all sites have given, and note those that the plan turns out to need.

    Nobody learns which site has withheld one.
    """

    def __init__(self, local: Sequence[Collection[str]], pool: Pool) -> None:
        withheld = ([name not in given for name in CONSENTS] for given in local)
        flags = pool.any("which consents some site withholds", withheld)
        self._given = {name for name, flag in zip(CONSENTS, flags, strict=True) if not flag}
        self.needed = set[str]()

    @property
    def exact(self) -> bool:
        return "exact" in self._given

    def lacking(self, name: str) -> str:
        """A sentence that asks for the consent, or nothing if all sites have given it."""
        self.needed.add(name)
        if name in self._given:
            return ""
        return f"{CONSENTS[name]}, so every site must add --allow {name}."
