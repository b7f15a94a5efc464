"""A site's links: whom it dials, admits and drops, and what its peers have sent."""

import collections
import dataclasses
import itertools
from collections.abc import Callable, Mapping
from typing import Any, Protocol

from lead_jax._federation.identity.roster import Member, Roster
from lead_jax._federation.protocol.membership import Membership, Record, Role, View
from lead_jax._federation.protocol.messages import (
    PROTOCOL_VERSION,
    Ended,
    Finishing,
    Forwarded,
    Header,
    Hello,
    Left,
    Message,
    NewRoster,
    Offer,
    Pooled,
    Records,
    Refused,
    Rejection,
    Terms,
)
from lead_jax._federation.protocol.partners import Neighbourhood
from lead_jax._federation.protocol.tunnels import Connection, Tunnel, Tunnels
from lead_jax._utils.settings import differences

_REDIAL_SECONDS = 1.0
BRIDGE_AFTER_SECONDS = 3.0
_MOST_WAITING = 8  # Messages from one peer. The protocol never has more than three.


class Identity(Protocol):
    """What the links need of a kit."""

    @property
    def name(self) -> str: ...

    def signed_roster(self) -> str: ...

    def verified(self, signed: str) -> Roster: ...

    def keep(self, signed: str) -> None: ...


@dataclasses.dataclass(eq=False)
class Peer:
    """One connection to a neighbour. All that the two ends share lasts only as long as it does."""

    connection: Connection
    started: str
    inbox: dict[type, collections.deque[Message]] = dataclasses.field(
        default_factory=lambda: {Offer: collections.deque(), Pooled: collections.deque()}
    )
    bytes_sent: int = 0
    seconds: float | None = None  # Of the last exchange.
    left: bool = False  # It mixes no more.


class Links(Neighbourhood):
    """Its owner tells it of the time, of messages and of connections that end.

    Args:
        settings: What a neighbour must have alike.
        started: New in each run of this site.
        log: Takes a line for the user.
        own: Fields of this site's `Record`.
    """

    def __init__(
        self,
        kit: Identity,
        settings: Mapping[str, Any],
        started: str,
        log: Callable[[str], None],
        **own: Any,
    ) -> None:
        self.kit, self.name, self.settings, self._log = kit, kit.name, dict(settings), log
        self._signed, self._started = kit.signed_roster(), started
        membership = Membership(self.name, started, **own)
        super().__init__(kit.verified(self._signed), membership, settings.get("without", ()))
        self.peers: dict[str, Peer] = {}
        self.bytes_sent = 0
        self.mismatches: dict[str, str] = {}  # Of members whose settings or releases differ.
        self.troubles: dict[str, str] = {}  # Why a link is down.
        self.ended: Ended | None = None
        self.terms: str | None = None
        self.finishing: dict[str, tuple[Finishing, float]] = {}  # With the time of its arrival.
        self.has_left = False
        self.must_stop: str | None = None
        self.now = self.members_since = 0.0  # In seconds from the start.
        self._last_view: View | None = None  # As it was when this site closed.
        self._dialling: dict[str, Connection] = {}
        self._next_dial: dict[str, float] = collections.defaultdict(float)
        self._tunnels, self._tokens = Tunnels(self._direct), itertools.count()
        self._unlinked_since: dict[str, float] = {}  # Of partners that are up.
        self._displaced: dict[str, str] = {}  # For a member, the run whose link another one took.
        self._twins: set[str] = set()
        self._said: dict[str, str] = {}

    @property
    def view(self) -> View:
        return self._last_view or self.membership.view

    @property
    def missing(self) -> list[str]:
        return sorted(set(self.members) - set(self.view.sites))

    def send(self, peer: Peer, message: Message) -> None:
        size = peer.connection.send(message)
        peer.bytes_sent += size
        self.bytes_sent += size

    def tell_all(self, header: Header, but: Peer | None = None) -> None:
        for peer in self.peers.values():
            if peer is not but:
                self.send(peer, Message(header))

    def end(self, ended: Ended, but: Peer | None = None) -> None:
        """It reaches each site before the news that this one has gone."""
        if self.ended != ended:
            self.ended = ended
            self.tell_all(ended, but)

    def agree(self, terms: str) -> None:
        """Raises Refused if the sites have agreed on others."""
        if self.terms is None:
            self.terms = terms
            self.tell_all(Terms(terms))
        elif self.terms != terms:
            raise Refused("it goes on with another run, which had other members or other classes")

    def finish(self, news: Finishing, but: Peer | None = None) -> None:
        if news.name in self.roster.members.keys() - self.finishing.keys():
            self.finishing[news.name] = news, self.now
            self.tell_all(news, but)

    def leave(self, fault: str = "") -> None:
        self.has_left = True
        self.tell_all(Left(fault))

    def take_role(self, role: Role) -> None:
        """Its links start afresh, so that no dual stays behind."""
        for peer in self.peers.values():
            peer.connection.close()
        self.peers.clear()
        self._relink(role=role)

    def announce(self, key: str) -> None:
        self._relink(key=key)

    def drop(self, peer: Peer, why: str) -> None:
        self.lost(peer.connection, Refused(why))
        peer.connection.close()

    def close(self) -> list[Connection]:
        """Returns the connections that are no tunnels."""
        self._last_view = self.view
        connections = [*(peer.connection for peer in self.peers.values()), *self._dialling.values()]
        direct = [c for c in connections if not isinstance(c, Tunnel)]
        for connection in direct:
            connection.close()
        return direct

    def peer_on(self, connection: Connection) -> Peer | None:
        peer = self.peers.get(connection.name)
        return peer if peer and peer.connection is connection else None

    def tick(self, now: float, dial: Callable[[str, Member], Connection]) -> None:
        """Dial the partners that have no link, and close the bridges that are no longer needed."""
        self.now, roster, up = now, self.roster, self.membership.up
        self._end_tunnels()
        settled = now - self.members_since > BRIDGE_AFTER_SECONDS
        wanted = self.wanted(self.present if settled else self.members)
        unlinked = wanted - self.peers.keys()
        self._unlinked_since = {n: self._unlinked_since.get(n, now) for n in unlinked & up}
        for name in sorted(unlinked):
            if name not in self._dialling and now >= self._next_dial[name]:
                connection = self._tunnel_to(name)
                if not connection and roster.dials(self.name, name):
                    connection = dial(name, roster.members[name])
                if connection:
                    self._next_dial[name], self._dialling[name] = now + _REDIAL_SECONDS, connection
                    connection.send(self._hello())
        # A bridge goes when its gap has closed, if the roster's own links then hold all together.
        bridges = set(self.peers) - wanted if settled and self.roster_links_are_up() else ()
        for name in sorted(bridges):
            self.peers.pop(name).connection.close()
            self.say(name, f"Closed the bridge to {name}.")
            self._relink()

    def received(self, connection: Connection, message: Message) -> None:
        """Raises Refused if the link must end."""
        header, peer = message.header, self.peer_on(connection)
        if connection.closed:
            return None
        if isinstance(header, Rejection):
            return self._rejected(connection, header)
        if peer is None:
            return self._greeted(connection, header)
        match header:
            case Records():
                self._heard(peer, header.records)
            case NewRoster():
                self._adopt_theirs(header.roster)
            case Forwarded():
                self._forwarded(connection, message)
            case Hello():
                raise Refused("it greeted twice")
            case _ if self.role == "relay":  # It may outlast this run, and keeps nothing of it.
                pass
            case Offer() | Pooled():
                _file(peer.inbox[type(header)], message)
            case Terms():
                self.agree(header.terms)
            case Finishing():
                self.finish(header, but=peer)
            case Left():
                peer.left = True
                if header.fault:
                    self.say(connection.name, f"{connection.name} stopped: {header.fault:.300}")
            case Ended():
                self.end(header, but=peer)

    def lost(self, connection: Connection, why: str | Refused) -> None:
        name, peer = connection.name, self.peer_on(connection)
        if self._dialling.get(name) is connection:
            del self._dialling[name]
        if isinstance(why, Refused):
            connection.send(Message(Rejection(str(why))))
            self._trouble(name, f"Refused {name}: {why}.")
        elif peer and not (peer.left or self._is_over):
            self._trouble(name, f"Lost {name}: {why}.")
        elif connection.dialled and not (peer or connection.closed or self._is_over):
            place = "" if isinstance(connection, Tunnel) else self.roster.members[name].address
            self._trouble(name, f"Cannot reach {name}{place and f' at {place}'}: {why}.")
        if peer:
            del self.peers[name]
            self._relink()
            self._end_tunnels()

    def adopt(self, signed: str) -> None:
        """Take a roster that is newer than this site's. Raises ValueError if it is not signed."""
        new = self.roster if signed == self._signed else self.kit.verified(signed)
        if new.revision <= self.roster.revision:
            return
        self._signed, self.roster = signed, new
        self._log(f"The roster is now: {', '.join(new.active)}.")
        self.kit.keep(signed)
        self.tell_all(NewRoster(signed))
        for name, peer in list(self.peers.items()):
            if refusal := new.why_void(name, peer.connection.serial):
                self.drop(peer, refusal)

    def say(self, about: str, text: str) -> None:
        """Each piece of news once, however often a dial repeats it."""
        if self._said.get(about) != text and not self._last_view:
            self._said[about] = text
            self._log(printable(text))

    @property
    def _is_over(self) -> bool:
        return bool(self.ended) or self.has_left

    def _trouble(self, name: str, text: str) -> None:
        self.troubles[name] = printable(text)
        self.say(name, text)

    def _direct(self, name: str) -> Connection | None:
        peer = self.peers.get(name)
        return peer.connection if peer and not isinstance(peer.connection, Tunnel) else None

    def _tunnel_to(self, name: str) -> Connection | None:
        if name in self._unlinked_since:
            for via in self.forwarders(name, self.now - self._unlinked_since[name]):
                if carrier := self._direct(via):
                    token, serial = (
                        f"{self._started}{next(self._tokens)}",
                        self.roster.members[name].serial,
                    )
                    return self._tunnels.open(name, serial, carrier, token)
        return None

    def _forwarded(self, carrier: Connection, message: Message) -> None:
        if message.header.to:
            self.bytes_sent += self._tunnels.forward(carrier, message)
        elif unwrapped := self._tunnels.unwrap(carrier, message):
            try:
                self.received(*unwrapped)
            except Refused as refusal:
                self.lost(unwrapped[0], refusal)
                unwrapped[0].close()
        self._end_tunnels()

    def _end_tunnels(self) -> None:
        for tunnel in self._tunnels.ended():
            self.lost(tunnel, f"the link through {tunnel.carrier.name} ended")

    def _hello(self) -> Message:
        about = self.name, self._signed, self.settings, self._started, self.role == "relay"
        return Message(Hello(PROTOCOL_VERSION, *about))

    def _adopt_theirs(self, signed: str) -> None:
        try:
            self.adopt(signed)
        except ValueError:
            raise Refused("its roster is damaged, or not signed by this network") from None

    def _rejected(self, connection: Connection, rejection: Rejection) -> None:
        name, why = connection.name, printable(rejection.why[:300])
        if rejection.roster:
            self._adopt_theirs(rejection.roster)
        if why == "it does not speak version 1 of the protocol":  # So the first release says.
            self.mismatches[name] = why = _other_protocol(self.name, name, 1)
        self.must_stop = why if rejection.fatal else self.must_stop
        self._trouble(name, f"{name} refused the link: {why}.")
        connection.close()

    def _greeted(self, connection: Connection, hello: Header) -> None:
        name = connection.name
        if not isinstance(hello, Hello):
            raise Refused("it sent a message before its greeting")
        if hello.protocol != PROTOCOL_VERSION:
            self.mismatches[name] = _other_protocol(self.name, name, hello.protocol)
            raise Refused(self.mismatches[name])
        if hello.name != name:
            raise Refused(f"its certificate is {name}'s, and it spoke as {hello.name!r:.50}")
        self._adopt_theirs(hello.roster)
        if refusal := self.roster.why_void(name, connection.serial):
            if (
                connection.dialled
            ):  # By a serial that was since renewed. The next dial knows better.
                return connection.close()
            connection.send(Message(Rejection(refusal, self._signed)))
            raise Refused(refusal)
        if hello.started in self._twins:
            return self._refuse_twin(connection)
        if self._last_view or name not in self.wanted(self.present) | self.wanted(self.members):
            return connection.close()  # It sees a gap that this site does not, or not yet.
        if not connection.dialled:
            self.bytes_sent += connection.send(self._hello())
        names = dict.fromkeys([*self.settings, *hello.settings])
        different = differences(names | self.settings, names | hello.settings)
        if different and not hello.relay and self.role != "relay":
            self.mismatches[name] = f"{name} has other settings: {different}"
            self._trouble(name, f"Not linked: {self.mismatches[name]}. Start both alike.")
            return connection.close()
        self.mismatches.pop(name, None)
        self.troubles.pop(name, None)
        if old := self.peers.get(name):
            self._displace(old, hello.started)
        self.peers[name] = peer = Peer(connection, hello.started)
        through = f", through {connection.carrier.name}" if isinstance(connection, Tunnel) else ""
        self.say(name, f"Linked with {name}{through}.")
        self._relink()
        news: list[Header] = [Records(dict(self.membership.records))]
        news += [Terms(self.terms)] if self.terms else []
        news += [own for own, _ in self.finishing.values()] + [Left()] * self.has_left
        for header in news:
            self.send(peer, Message(header))

    def _displace(self, old: Peer, started: str) -> None:
        """A site may restart before its loss is noticed. But a run that then returns never died."""
        name = old.connection.name
        if started == self._displaced.get(name) != old.started:
            self._twins.add(old.started)
            self._refuse_twin(old.connection)
        self._displaced[name] = old.started
        old.connection.close()

    def _refuse_twin(self, connection: Connection) -> None:
        why = f"another process is running with {connection.name}'s kit, and each needs its own"
        connection.send(Message(Rejection(why, fatal=True)))
        self._log(f"Refused a second {connection.name}: {why}.")
        connection.close()

    def _heard(self, peer: Peer, records: Mapping[str, Record]) -> None:
        before, known = self.view, {n: r for n, r in records.items() if n in self.roster.members}
        if news := self.membership.merge(known):
            self.tell_all(Records(news), None if self.name in news else peer)
        self._note_change(before)

    def _relink(self, **changes: Any) -> None:
        before, tunnels = self.view, tuple(n for n in sorted(self.peers) if not self._direct(n))
        self.tell_all(Records(self.membership.relink(list(self.peers), tunnels=tunnels, **changes)))
        self._note_change(before)

    def _note_change(self, before: View) -> None:
        if self.view.sites != before.sites:
            self.members_since = self.now
            for name in set(before.sites) - set(self.view.sites) - {self.name}:
                self.finishing.pop(name, None)
            waiting = f" Missing: {', '.join(self.missing)}." if self.missing else ""
            if not self._is_over:
                self.say("", f"Present: {', '.join(self.view.sites) or 'nobody'}.{waiting}")


def printable(text: str) -> str:
    """Another site's text must not steer this one's terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def _other_protocol(own: str, other: str, version: int) -> str:
    older = other if version < PROTOCOL_VERSION else own
    return (
        f"{own} speaks version {PROTOCOL_VERSION} of the protocol and {other} version {version}, so"
        f" {older} must upgrade lead-jax"
    )


def _file(inbox: collections.deque[Message], message: Message) -> None:
    """A peer never returns to an earlier epoch, so those messages are of no more use."""
    if inbox and inbox[-1].header.epoch != message.header.epoch:
        inbox.clear()
    if len(inbox) >= _MOST_WAITING:
        raise Refused("it sent messages out of turn")
    inbox.append(message)
