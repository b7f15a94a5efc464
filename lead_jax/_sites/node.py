"""A site's links: it dials, admits and drops peers, and keeps what they send for the training."""

import collections
import contextlib
import dataclasses
import itertools
import logging
import secrets
import threading
import time
from collections.abc import Mapping

from lead_jax._sites import kits, wire
from lead_jax._sites.kits import Kit
from lead_jax._sites.membership import Membership, Record, View
from lead_jax._sites.roster import checked_address
from lead_jax._sites.wire import Header, Message, Refused, Stream
from lead_jax._utils import files

PROTOCOL_VERSION = 1

_TICK_SECONDS = 0.25
_REDIAL_SECONDS = 1.0
_BRIDGE_AFTER_SECONDS = 3.0
_MOST_WAITING = 8  # Messages from one peer. The protocol never has more than three.

log = logging.getLogger("lead_jax.site")


@dataclasses.dataclass(eq=False)
class Peer:
    """One connection to a neighbour. All that the two ends share lasts only as long as it does."""

    stream: Stream
    inbox: dict[str, collections.deque[Message]] = dataclasses.field(
        default_factory=lambda: {"gossip": collections.deque(), "pool": collections.deque()}
    )
    bytes_sent: int = 0
    seconds: float | None = None  # Of the last exchange.
    left: bool = False  # It finished its training.


class Node:
    """gRPC's threads call the methods of `wire.Owner`. `changed` guards all, and signals news."""

    def __init__(
        self, kit: Kit, settings: Mapping[str, object], listen: str | None, body_limit: int = 2**26
    ) -> None:
        self.kit, self.name, self.settings = kit, kit.name, dict(settings)
        self._signed = kit.signed_roster()
        self.roster = kit.verified(self._signed)
        self.changed = threading.Condition()
        self.peers: dict[str, Peer] = {}
        self.body_limit = body_limit
        self.bytes_sent = self.steps = 0
        self.refusals: dict[str, str] = {}  # Of members whose settings differ.
        self.finished: Header | None = None  # The sites' common decision to stop.
        self.left: set[str] = set()  # The sites that have finished their own loops.
        self._identity = kits.identity(kit.certificate)
        self._membership = Membership(self.name, secrets.token_hex(4))
        self._last_view: View | None = None  # As it was when this site closed.
        self._dialling: dict[str, Stream] = {}
        self._next_dial: dict[str, float] = collections.defaultdict(float)
        self._said: dict[str, str] = {}
        self._view_since, self._closing = time.monotonic(), threading.Event()
        address = checked_address(listen) if listen else self.roster.members[self.name].address
        self._server = wire.serve(kit, address, self) if address else None
        log.info("%s %s.", self.name, f"listens on {address}" if address else "only dials out")
        threading.Thread(target=self._keep_links, daemon=True).start()

    @property
    def view(self) -> View:
        return self._last_view or self._membership.view

    @property
    def missing(self) -> list[str]:
        return [name for name in self.roster.active if name not in self.view.sites]

    def send(self, peer: Peer, message: Message) -> None:
        with self.changed:
            size = peer.stream.send(message)
            peer.bytes_sent += size
            self.bytes_sent += size

    def tell_all(self, header: Header, but: Peer | None = None) -> None:
        with self.changed:
            for peer in self.peers.values():
                if peer is not but:
                    self.send(peer, Message(header))

    def drop(self, peer: Peer, why: str) -> None:
        self.ended(peer.stream, Refused(why))
        peer.stream.close()

    def require_standing(self) -> None:
        if refusal := kits.standing(self.roster, *self._identity):
            raise ValueError(f"This site must stop: {refusal}. Ask the organizer for a new kit.")

    def require_a_match(self, out_of_time: bool) -> None:
        """A site that others refuse for its settings does not go on alone."""
        with self.changed:
            refused_by_all = set(self.missing) <= self.refusals.keys()
            if self.refusals and not self.peers and (out_of_time or refused_by_all):
                raise ValueError(f"{next(iter(self.refusals.values()))}. Start all sites alike.")

    def await_members(self, seconds: float) -> None:
        with self.changed:
            self.changed.wait_for(lambda: set(self.missing) <= self.refusals.keys(), seconds)
            self.require_a_match(out_of_time=True)

    def leave(self) -> None:
        """Say that this site has finished, and not died."""
        self.tell_all({"kind": "left", "name": self.name})

    def close(self) -> None:
        with self.changed:
            self._closing.set()
            self._last_view = self.view
            streams = [*(peer.stream for peer in self.peers.values()), *self._dialling.values()]
        for stream in streams:
            stream.close()
        deadline = time.monotonic() + 5
        for stream in streams:
            if not stream.ended.wait(max(0, deadline - time.monotonic())):
                stream.cancel()
        if self._server:
            self._server.stop(1).wait()

    def most_bytes(self, stream: Stream) -> int:
        return self.body_limit if self._peer_on(stream) else 0

    def received(self, stream: Stream, message: Message) -> None:
        header, kind = message.header, message.header["kind"]
        with self.changed:
            if stream.closed.is_set():
                return
            if (peer := self._peer_on(stream)) is None:
                self._greeted(stream, header)
            elif kind in peer.inbox:
                self._file(peer.inbox[kind], message)
            elif kind == "records":
                self._heard(peer, header["records"])
            elif kind == "roster":
                self._adopt(header["roster"])
            elif kind == "left":
                peer.left |= header["name"] == stream.name
                if header["name"] in self.roster.members.keys() - self.left:
                    self.left.add(header["name"])
                    self.tell_all(header, but=peer)
            elif kind == "finished" and self.finished is None:
                self.finished = header
                self.tell_all(header, but=peer)
            elif kind == "refused":
                self._say(stream.name, f"{stream.name} dropped the link: {header['why']!s:.300}.")
            elif kind != "finished":
                raise Refused(f"it sent a message of the unknown kind {kind!r:.40}")
            self.changed.notify_all()

    def ended(self, stream: Stream, why: str | Refused) -> None:
        with self.changed:
            name, peer = stream.name, self._peer_on(stream)
            if self._dialling.get(name) is stream:
                del self._dialling[name]
            if isinstance(why, Refused):
                stream.send(Message({"kind": "refused", "why": str(why)}))
                self._say(name, f"Refused {name}: {why}.")
            elif peer and not (peer.left or self.finished):
                self._say(name, f"Lost {name}: {why}.")
            elif stream.dialled and not peer and not stream.closed.is_set():
                self._say(
                    name, f"Cannot reach {name} at {self.roster.members[name].address}: {why}."
                )
            if peer:
                del self.peers[name]
                self._relink()

    def status(self, name: str, serial: str) -> Header:
        with self.changed:
            if refusal := kits.standing(self.roster, name, serial):
                self._say(name, f"Refused {name}: {refusal}.")
                return {"refused": refusal}
            links = {
                n: {"bytes": p.bytes_sent, "seconds": p.seconds} for n, p in self.peers.items()
            }
            return {"steps": self.steps, "sites": self.view.sites, "links": links}

    def _peer_on(self, stream: Stream) -> Peer | None:
        peer = self.peers.get(stream.name)
        return peer if peer and peer.stream is stream else None

    def _hello(self) -> Message:
        about = {"name": self.name, "roster": self._signed, "settings": self.settings}
        return Message({"kind": "hello", "protocol": PROTOCOL_VERSION, **about})

    def _greeted(self, stream: Stream, header: Header) -> None:
        name = stream.name
        if header["kind"] == "refused":
            if "roster" in header:
                self._adopt(header["roster"])
            self._say(name, f"{name} refused the link: {header['why']!s:.300}.")
            return stream.close()
        if header["kind"] != "hello" or header["protocol"] != PROTOCOL_VERSION:
            raise Refused(f"it does not speak version {PROTOCOL_VERSION} of the protocol")
        if header["name"] != name:
            raise Refused(f"its certificate is {name}'s, and it spoke as {header['name']!r:.50}")
        self._adopt(header["roster"])
        if refusal := kits.standing(self.roster, name, stream.serial):
            stream.send(Message({"kind": "refused", "why": refusal, "roster": self._signed}))
            raise Refused(refusal)
        if self._closing.is_set() or name not in self.roster.partners(self.name, self.view.sites):
            return stream.close()  # It sees a gap that this site does not, or not yet.
        if not stream.dialled:
            self.bytes_sent += stream.send(self._hello())
        theirs = dict(header["settings"])
        names = dict.fromkeys([*self.settings, *theirs])
        if different := files.differences(names | self.settings, names | theirs):
            self.refusals[name] = f"{name} has other settings: {different}"
            self._say(name, f"Not linked: {self.refusals[name]}. Start both alike.")
            return stream.close()
        self.refusals.pop(name, None)
        if old := self.peers.get(name):  # It has restarted before its loss was noticed.
            old.stream.close()
        self.peers[name] = peer = Peer(stream)
        self._say(name, f"Linked with {name}.")
        self._relink()
        self.send(peer, Message({"kind": "records", "records": self._membership.records}))

    def _file(self, inbox: collections.deque[Message], message: Message) -> None:
        """A peer never returns to an earlier epoch, so those messages are of no more use."""
        if inbox and inbox[-1].header["epoch"] != message.header["epoch"]:
            inbox.clear()
        if len(inbox) >= _MOST_WAITING:
            raise Refused("it sent messages out of turn")
        inbox.append(message)

    def _heard(self, peer: Peer, records: Mapping[str, list]) -> None:
        known = {
            name: Record(str(started), int(count), list(map(str, links)))
            for name, (started, count, links) in records.items()
            if name in self.roster.members
        }
        before = self.view
        if news := self._membership.merge(known):
            self.tell_all({"kind": "records", "records": news}, None if self.name in news else peer)
        self._note_change(before)

    def _relink(self) -> None:
        before = self.view
        self.tell_all({"kind": "records", "records": self._membership.relink(list(self.peers))})
        self._note_change(before)
        self.changed.notify_all()

    def _note_change(self, before: View) -> None:
        if self.view.sites != before.sites:
            self._view_since = time.monotonic()
            self.left -= set(self.view.sites) - set(before.sites)
            waiting = f" Missing: {', '.join(self.missing)}." if self.missing else ""
            if not self.finished:
                self._say("", f"Present: {', '.join(self.view.sites)}.{waiting}")

    def _adopt(self, signed: str) -> None:
        if (
            signed == self._signed
            or (new := self.kit.verified(signed)).revision <= self.roster.revision
        ):
            return
        self._signed, self.roster = signed, new
        log.info("The roster is now: %s.", ", ".join(new.active))
        with contextlib.suppress(OSError):  # A kit may be read-only. The peers will tell it again.
            self.kit.keep(signed)
        self.tell_all({"kind": "roster", "roster": signed})
        for name, peer in list(self.peers.items()):
            if refusal := kits.standing(new, name, peer.stream.serial):
                self.drop(peer, refusal)
        self.changed.notify_all()

    def _keep_links(self) -> None:
        for tick in itertools.count():
            with self.changed:
                if self._closing.is_set():
                    return
                if tick % 4 == 0:
                    with contextlib.suppress(OSError, ValueError):  # It may be half copied.
                        self._adopt(self.kit.signed_roster())
                self._dial_and_prune()
            self._closing.wait(_TICK_SECONDS)

    def _dial_and_prune(self) -> None:
        now, roster = time.monotonic(), self.roster
        settled = now - self._view_since > _BRIDGE_AFTER_SECONDS
        partners = roster.partners(self.name, self.view.sites)
        for name in partners if settled else roster.partners(self.name, roster.members):
            idle = name not in self.peers and name not in self._dialling
            if idle and roster.dials(self.name, name) and now > self._next_dial[name]:
                self._next_dial[name], member = now + _REDIAL_SECONDS, roster.members[name]
                self._dialling[name] = stream = Stream(name, member.serial, dialled=True)
                stream.send(self._hello())
                wire.dial(self.kit, stream, member, self)
        # A bridge goes when its gap has closed, if the roster's own links then hold all together.
        for name in set(self.peers) - partners if settled and self._roster_links_are_up() else ():
            peer = self.peers.pop(name)
            peer.stream.close()
            self._say(name, f"Closed the bridge to {name}.")
            self._relink()

    def _roster_links_are_up(self) -> bool:
        records, present = self._membership.records, set(self.view.sites)
        return all(b in records[a].links for a, b in self.roster.links if {a, b} <= present)

    def _say(self, about: str, text: str) -> None:
        """Each piece of news once, however often a dial repeats it."""
        if self._said.get(about) != text and not self._closing.is_set():
            self._said[about] = text
            log.info("%s", "".join(c if c.isprintable() else " " for c in text))
