"""What each route may look at, and how all sites stop together when one of them must."""

import dataclasses
import json
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeVar

from lead_jax._pooling.contract import Pool
from lead_jax.data._cells import CellError
from lead_jax.data._dataset import natural_order

if TYPE_CHECKING:
    from lead_jax._tables.frame import Frame

T = TypeVar("T")
MIN_CELL = 5
MOST_LISTED = 8


@dataclasses.dataclass(frozen=True)
class Policy:
    """
    Attributes:
        shows_sites: A site's own counts may leave it, and a message may say which site writes what.
        looks_at_values: The sites may compare how they write a column, its units and its levels.
            Otherwise each decides a column's kind alone, and only that kind leaves.
        min_cell: A level's name leaves a site only if that many of its rows have it.
    """

    shows_sites: bool
    looks_at_values: bool
    min_cell: int = 1

    @classmethod
    def open(cls, min_cell: int) -> "Policy":
        """For `run` and `site`, with a linear model or a model file."""
        return cls(shows_sites=True, looks_at_values=True, min_cell=min_cell)

    @classmethod
    def masked(cls, min_cell: int) -> "Policy":
        """For a plan."""
        return cls(shows_sites=False, looks_at_values=True, min_cell=min_cell)

    @classmethod
    def private(cls) -> "Policy":
        """For `--epsilon`."""
        return cls(shows_sites=False, looks_at_values=False)


class Refusal(ValueError):
    """`public` is what all members are told. `private` may show this member's own cells."""

    def __init__(self, public: str, private: str | None = None) -> None:
        super().__init__(private or public)
        self.public = public


def together(
    frames: Sequence["Frame"], pool: Pool, policy: Policy, work: Callable[["Frame"], T]
) -> list[T]:
    """Work on every frame. If it fails on one, here or elsewhere, all members raise a Refusal."""
    results, refusals = [], []
    for frame in frames:
        try:
            results.append(work(frame))
        except Refusal as refusal:
            refusals.append(refusal)
        except CellError as error:
            site = frame.name if policy.shows_sites else "some site"
            public = f"At {site}, a cell of {error.column!r} cannot be used. {error.fix}"
            refusals.append(Refusal(public, str(error)))
    if told := pool.names("why a site cannot go on", [[r.public for r in refusals]]):
        first = min(refusals, key=lambda refusal: refusal.public, default=None)
        raise Refusal(told[0], str(first) if first else None)
    return results


def disagreement(
    frames: Sequence["Frame"],
    pool: Pool,
    policy: Policy,
    name: str,
    in_general: str,
    at_a_site: Callable[["Frame"], str | None],
) -> str:
    """A sentence on how the sites write a column: site by site, if the policy allows that."""
    if not policy.shows_sites:
        return f"{name!r} holds {in_general}."
    said = ([json.dumps([frame.name, at_a_site(frame)])] for frame in frames)
    sites: dict[str, list[str]] = {}
    for site, way in map(json.loads, pool.announce(f"how this site writes {name}", said)):
        sites.setdefault(way, []).append(site)
    parts = [f"{way} at {listed(names, str)}" for way, names in sites.items() if way]
    return f"{name!r} holds {'; '.join(parts[:MOST_LISTED])}."


def listed(words: Sequence[str], show: Callable[[str], str] = repr) -> str:
    shown = list(map(show, sorted(words, key=natural_order)[:MOST_LISTED]))
    return ", ".join([*shown, "..."] if len(words) > MOST_LISTED else shown)
