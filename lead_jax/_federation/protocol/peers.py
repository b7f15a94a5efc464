"""A site's admitted neighbours: what it sends them, and what all sites have heard through them."""

import collections
import dataclasses
from collections.abc import Callable
from typing import Any

from lead_jax._federation.protocol.messages import (
    Ended,
    Finishing,
    Header,
    Left,
    Message,
    NewRoster,
    Notice,
    Offer,
    Pooled,
    Records,
    Refused,
    Stop,
    Terms,
)
from lead_jax._federation.protocol.notices import Notices
from lead_jax._federation.protocol.tunnels import Connection

_MOST_WAITING = 8  # Messages from one peer. The protocol never has more than three.
_FOR_RELAYS = (Records, NewRoster)


@dataclasses.dataclass(eq=False)
class Peer:
    """One connection to a neighbour. All that the two ends share lasts only as long as it does."""

    connection: Connection
    started: str
    is_relay: bool = False
    inbox: dict[type, collections.deque[Message]] = dataclasses.field(
        default_factory=lambda: {Offer: collections.deque(), Pooled: collections.deque()}
    )
    bytes_sent: int = 0
    seconds: float | None = None  # Of the last exchange.
    left: bool = False  # It mixes no more.

    def file(self, message: Message) -> None:
        """A peer never returns to an earlier epoch, so those messages are of no more use."""
        inbox = self.inbox[type(message.header)]
        if inbox and inbox[-1].header.epoch != message.header.epoch:
            inbox.clear()
        if len(inbox) >= _MOST_WAITING:
            raise Refused("it sent messages out of turn")
        inbox.append(message)


class Peers:
    """The news of a job spreads from site to site. A relay is told none of it.

    Attributes:
        finishing: Those who have taken their last step, each with the time that this was heard.
        ended: By the label of a view, that its sites have finished with the job.
    """

    def __init__(self, name: str, started: str, say: Callable[[str, str], None]) -> None:
        self.name, self.started, self._say = name, started, say
        self.peers: dict[str, Peer] = {}
        self.bytes_sent, self.now = 0, 0.0  # The time is in seconds from the start.
        self.terms: str | None = None
        self.notices = Notices()
        self.finishing: dict[str, tuple[Finishing, float]] = {}
        self.ended: dict[str, Ended] = {}
        self.stopped: Stop | None = None
        self.has_left = False

    def send(self, peer: Peer, message: Message) -> None:
        if not peer.is_relay or isinstance(message.header, _FOR_RELAYS):
            size = peer.connection.send(message)
            peer.bytes_sent += size
            self.bytes_sent += size

    def tell_all(self, header: Header, but: Peer | None = None) -> None:
        for peer in self.peers.values():
            if peer is not but:
                self.send(peer, Message(header))

    def agree(self, terms: str) -> None:
        """Raises Refused if the sites have agreed on others."""
        if self.terms is None:
            self.terms = terms
            self.tell_all(Terms(terms))
        elif self.terms != terms:
            raise Refused("it goes on with another run, which had other members or other classes")

    def post(self, topic: str, content: Any, aloud: bool = False) -> None:
        """Tell all sites, and any that comes later. With `aloud` they log it."""
        before = self.notices.of(self.name, self.started).get(topic)
        if not before or before.content != content:
            number = before.number + 1 if before else 0
            self._spread(Notice(self.name, self.started, topic, number, content, aloud))

    def share(self, topic: str, content: Any) -> None:
        """As `post`, for what the sites found together. The first word on a topic stands."""
        self._spread(Notice("", "", topic, 0, content))

    @property
    def shared(self) -> dict[str, Notice]:
        return self.notices.of("", "")

    def finish(self, news: Finishing, but: Peer | None = None) -> None:
        if news.name not in self.finishing:
            self.finishing[news.name] = news, self.now
            self.tell_all(news, but)

    def leave(self) -> None:
        self.has_left = True
        self.tell_all(Left())

    def end(self, ended: Ended, but: Peer | None = None) -> None:
        """It reaches each site before the news that this one has gone."""
        if ended.view not in self.ended:
            self.ended[ended.view] = ended
            self.tell_all(ended, but)

    def stop(self, stop: Stop, but: Peer | None = None) -> None:
        if not self.stopped:
            self.stopped = stop
            self.tell_all(stop, but)

    def _heard_of_the_job(self, peer: Peer, message: Message) -> None:
        match header := message.header:
            case Offer() | Pooled():
                peer.file(message)
            case Terms():
                self.agree(header.terms)
            case Notice():
                self._spread(header, but=peer)
            case Finishing():
                self.finish(header, but=peer)
            case Left():
                peer.left = True
            case Ended():
                self.end(header, but=peer)
            case Stop():
                self.stop(header, but=peer)

    def _news_so_far(self) -> list[Header]:
        news: list[Header] = [Terms(self.terms)] if self.terms else []
        news += self.notices.all()
        news += [finishing for finishing, _ in self.finishing.values()]
        return [*news, Left()] if self.has_left else news

    def _spread(self, notice: Notice, but: Peer | None = None) -> None:
        if self.notices.add(notice):
            self.tell_all(notice, but)
            if notice.aloud and notice.content and notice.name != self.name:
                self._say(notice.topic, f"{notice.name} reports: {notice.content!s:.600}")
