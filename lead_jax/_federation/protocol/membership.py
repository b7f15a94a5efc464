"""Which sites are present, from records that each keeps of its own links. It does no I/O."""

import hashlib
import json
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

# A relay has no data. A site that is aside has kept the others waiting too long. Both only forward.
Role: TypeAlias = Literal["site", "relay", "aside"]


class Record(NamedTuple):
    """A member's word on its links, which relays hear too. The higher `version` is the newer."""

    started: str  # Differs in each run of the site.
    version: int
    links: list[str]
    tunnels: tuple[str, ...] = ()  # Those of the links that another member forwards.
    role: Role = "site"


class View(NamedTuple):
    """The sites that are linked with one, and its place in a spanning tree that all derive."""

    label: str
    sites: tuple[str, ...]
    parent: str | None
    children: tuple[str, ...]


class Membership:
    """
    Attributes:
        up: The members that are connected to this one in any way, relays included.
    """

    def __init__(self, name: str, started: str, role: Role = "site") -> None:
        self.name, self.records = name, {name: Record(started, 0, [], role=role)}
        self._derive()

    def relink(self, links: list[str], **changes: Any) -> dict[str, Record]:
        """Returns what the neighbours must be told, as does `merge`."""
        own = self.records[self.name]
        own = own._replace(version=own.version + 1, links=sorted(links), **changes)
        self.records[self.name] = own
        self._derive()
        return {self.name: own}

    def merge(self, heard: dict[str, Record]) -> dict[str, Record]:
        news = {
            n: r for n, r in heard.items() if n not in self.records or _newer(r, self.records[n])
        }
        if old := news.pop(self.name, None):  # From an earlier run of this site: outbid it.
            self.records[self.name] = self.records[self.name]._replace(version=old.version + 1)
            news[self.name] = self.records[self.name]
        self.records |= news
        self._derive()
        return news

    def trains(self, name: str) -> bool:
        return name in self.records and self.records[name].role == "site"

    def _derive(self) -> None:
        self.up = frozenset(self._tree(self.name, lambda _: True))
        if not self.trains(self.name):
            self.view = View("", tuple(sorted(filter(self.trains, self.up))), None, ())
            return
        sites = sorted(self._tree(self.name, self.trains))
        parents = self._tree(sites[0], self.trains)
        content = json.dumps([(name, self.records[name]) for name in sites])
        children = tuple(name for name in sites if parents[name] == self.name)
        label = hashlib.sha256(content.encode()).hexdigest()[:12]
        self.view = View(label, tuple(sites), parents[self.name], children)

    def _tree(self, root: str, admits: Callable[[str], bool]) -> dict[str, str | None]:
        """Breadth first, over the links that both ends report."""
        parents: dict[str, str | None] = {root: None}
        for name in (order := [root]):
            for other in filter(admits, self.records[name].links):
                if other not in parents and name in self.records.get(other, _UNKNOWN).links:
                    parents[other] = name
                    order.append(other)
        return parents


_UNKNOWN = Record("", 0, [])


def _newer(first: Record, second: Record) -> bool:
    return (first.version, first.started) > (second.version, second.started)
