"""What `Site.evaluate` returns."""

import dataclasses

from lead_jax.base import PyTree


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """The scores of the sites' mean model. They have the same bits at every site.

    Attributes:
        step: The step at which the sites had that model.
        scores: The weighted mean of the sites' own scores, as NumPy's float64.
        by_site: The own scores of each site that took part, by its name.
        weights: The weight that each of those sites gave.

    Examples:
        >>> by_site = {"a": {"loss": 1.0}, "b": {"loss": 3.0}}
        >>> found = lead_jax.Evaluation(20, {"loss": 2.0}, by_site, {"a": 1.0, "b": 1.0})
        >>> found["loss"], found.sites
        (2.0, ['a', 'b'])
    """

    step: int
    scores: PyTree
    by_site: dict[str, PyTree]
    weights: dict[str, float]

    @property
    def sites(self) -> list[str]:
        """The sites that the scores cover."""
        return sorted(self.by_site)

    def __getitem__(self, name: str) -> PyTree:
        """One of the pooled scores."""
        return self.scores[name]
