"""What sites tell all others and no relay. Each site passes on whatever is news to it."""

from lead_jax._federation.protocol.messages import Notice


class Notices:
    """A site's notices hold for one run of it. Those with no author hold for the whole job."""

    def __init__(self) -> None:
        self._by_author: dict[tuple[str, str], dict[str, Notice]] = {}

    def add(self, notice: Notice) -> bool:
        """Returns whether it is news."""
        topics = self._by_author.setdefault((notice.name, notice.started), {})
        known = topics.get(notice.topic)
        if known and known.number >= notice.number:
            return False
        topics[notice.topic] = notice
        return True

    def of(self, name: str, started: str) -> dict[str, Notice]:
        """By their topics."""
        return self._by_author.get((name, started), {})

    def all(self) -> list[Notice]:
        return [notice for topics in self._by_author.values() for notice in topics.values()]
