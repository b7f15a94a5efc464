"""A site's links on real connections: the threads, the lock and the clock that they need."""

import contextlib
import ipaddress
import itertools
import logging
import secrets
import socket
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from lead_jax._federation.identity.kits import Kit
from lead_jax._federation.identity.roster import Member, checked_address
from lead_jax._federation.net import wire
from lead_jax._federation.net.journal import SentJournal
from lead_jax._federation.net.wire import Stream
from lead_jax._federation.protocol.links import Links, printable
from lead_jax._federation.protocol.messages import Ended, Message, Offer, Refused
from lead_jax._federation.protocol.partners import TUNNEL_AFTER_SECONDS
from lead_jax.topology import Topology

MOST_FORWARDED = 2**34  # The bytes of a message, where the model's size is not known.
_TICK_SECONDS = 0.25
_MOST_SILENCE_SECONDS = 25
_LEAST_BODY_LIMIT = 2**26
_SECONDS_TO_LINK = TUNNEL_AFTER_SECONDS + 5  # With a partner that is up.

log = logging.getLogger("lead_jax.site")


class Node:
    """gRPC's threads call the methods of `wire.Owner`. Hold `lock` to use `links`.

    Args:
        body_limit: The bytes of the model, where a message may be as large.
        journal: Gets each message before it leaves.
        graph, terms, own: For `Links`, before the first link opens.
    """

    def __init__(
        self,
        kit: Kit,
        settings: Mapping[str, object],
        listen: str | None,
        body_limit: int = 0,
        graph: Topology | None = None,
        terms: str | None = None,
        journal: SentJournal | None = None,
        **own: Any,
    ) -> None:
        self.journal = journal
        self.kit, self.body_limit, self.steps = kit, body_limit, 0
        self.links = Links(kit, settings, secrets.token_hex(4), _say, **own)
        self.links.graph, self.links.terms = graph, terms
        self._idle_since: float | None = None  # While the user's own code runs.
        self._streams: set[Stream] = set()
        self.lock, self._closing, self._began = (
            threading.Condition(),
            threading.Event(),
            time.monotonic(),
        )
        address = self.links.roster.members[kit.name].address
        address = checked_address(listen) if listen else address and listening_address(address)
        self._server = wire.serve(kit, address, self) if address else None
        log.info("%s %s.", kit.name, f"listens on {address}" if address else "only dials out")
        threading.Thread(target=self._keep_links, daemon=True).start()

    @property
    def most_body_bytes(self) -> int:
        return max(self.body_limit, _LEAST_BODY_LIMIT)

    def now(self) -> float:
        return time.monotonic() - self._began

    def wait_for(self, ready: Callable[[], bool], seconds: float) -> bool:
        with self.lock:
            return self.lock.wait_for(ready, seconds)

    def meet_the_others(self, wait: float) -> None:
        """Wait for all members, unless they train already, and then for this site's own links."""
        links = self.links

        def may_start() -> bool:
            has_begun = any(peer.inbox[Offer] or peer.left for peer in links.peers.values())
            is_whole = set(links.missing) <= links.mismatches.keys()
            return has_begun or is_whole or bool(links.must_stop)

        def is_linked() -> bool:
            partners = set().union(*links.turns(links.present)) & links.present
            return partners <= links.peers.keys() | links.mismatches.keys()

        if not self.wait_for(may_start, min(wait, 10)) and wait > 10:
            log.warning("Waiting up to %g s for %s.", wait, ", ".join(links.missing))
            self.wait_for(may_start, wait - 10)
        self.wait_for(is_linked, _SECONDS_TO_LINK)
        self.require_standing()
        self.require_a_match(out_of_time=True)
        self.require_company(wait)
        if links.missing:
            log.warning("Starting without %s.", ", ".join(links.missing))

    def require_company(self, wait: float) -> None:
        with self.lock:
            if wait and len(self.links.view.sites) == 1 < len(self.links.members):
                causes = "".join(f" {text}" for text in list(self.links.troubles.values())[:3])
                raise TimeoutError(
                    f"No other site came in {wait:g} s. Start the others, or see `lead-jax network"
                    f" status`.{causes}"
                )

    def weight(self) -> float:
        """This site's examples, over the present sites' mean."""
        with self.lock:
            records, present = self.links.membership.records, self.links.present
            total = sum(records[name].examples for name in present)
            return records[self.kit.name].examples * len(present) / total if total else 1.0

    @contextlib.contextmanager
    def at_work(self) -> Iterator[None]:
        """Between these blocks the user's own code runs."""
        with self.lock:
            self._idle_since = None
            if self.links.role == "aside":
                self.links.take_role("site")
        try:
            self.require_standing()
            yield
        finally:
            self._idle_since = self.now()

    def stop_all(self, reason: str) -> None:
        with self.lock:
            self.links.end(Ended(self.links.view.label, reason))

    def require_standing(self) -> None:
        links = self.links
        if refusal := links.roster.why_void(self.kit.name, self.kit.serial):
            raise ValueError(f"This site must stop: {refusal}. Ask the organizer for a new kit.")
        if links.must_stop:
            raise ValueError(f"This site must stop: {links.must_stop}.")
        if links.missing and not links.has_left:  # A link that is up outlasts the kit.
            self.kit.require_unexpired()

    def require_a_match(self, out_of_time: bool) -> None:
        """A site that others refuse for its settings does not go on alone."""
        with self.lock:
            missing, mismatches = self.links.missing, self.links.mismatches
            refusing = [mismatches[name] for name in missing if name in mismatches]
            alone = len(self.links.view.sites) == 1
            if refusing and alone and (out_of_time or len(refusing) == len(missing)):
                raise ValueError(f"{refusing[0]}. Start all sites alike.")

    def close(self) -> None:
        with self.lock:
            self._closing.set()
            streams: list[Any] = self.links.close()
        deadline = time.monotonic() + 5
        for stream in streams:
            if not stream.ended.wait(max(0, deadline - time.monotonic())):
                stream.cancel()
        if self._server:
            self._server.stop(1).wait()

    def opened(self, stream: Stream) -> None:
        with self.lock:
            self._streams.add(stream)
            stream.may_send = self._noted

    def most_bytes(self, stream: Stream) -> int:
        return self.most_body_bytes if self.links.peer_on(stream) else 0

    def received(self, stream: Stream, message: Message) -> None:
        with self.lock:
            self.links.received(stream, message)
            self.lock.notify_all()

    def ended(self, stream: Stream, why: str | Refused) -> None:
        with self.lock:
            self._streams.discard(stream)
            self.links.lost(stream, why)
            self.lock.notify_all()

    def status(self, name: str, serial: str) -> dict[str, Any]:
        with self.lock:
            if refusal := self.links.roster.why_void(name, serial):
                self.links.say(name, f"Refused {name}: {refusal}.")
                return {"refused": refusal}
            peers = self.links.peers.items()
            links = {n: {"bytes": peer.bytes_sent, "seconds": peer.seconds} for n, peer in peers}
            down = {n: why for n, why in self.links.troubles.items() if n not in links}
            up = sorted(self.links.membership.up)
            status = {"steps": self.steps, "sites": up, "links": links, "down": down}
            return status if self._noted(name, status) else {"refused": "its disk is full"}

    def _keep_links(self) -> None:
        for tick in itertools.count():
            with self.lock:
                if self._closing.is_set():
                    return
                if tick % 4 == 0:
                    with contextlib.suppress(OSError, ValueError):  # It may be half copied.
                        self.links.adopt(self.kit.signed_roster())
                self._drop_the_silent()
                self._step_aside_if_idle()
                self.links.tick(self.now(), self._dial)
                self.lock.notify_all()
            self._closing.wait(_TICK_SECONDS)

    def _drop_the_silent(self) -> None:
        """Ticks are counted, not the clock, so that a pause of this process blames no peer."""
        for stream in list(self._streams):
            stream.silence += _TICK_SECONDS
            if stream.silence > _MOST_SILENCE_SECONDS:
                self.ended(stream, f"it was silent for {_MOST_SILENCE_SECONDS} s")
                stream.close()
                stream.cancel()

    def _step_aside_if_idle(self) -> None:
        """A loop that hangs must not keep those who have finished from their final model."""
        links, since = self.links, self._idle_since
        waiting = (own for name, own in links.finishing.items() if name != links.name)
        if since is not None and links.role == "site":
            for news, heard in waiting:
                if self.now() > max(since, heard) + news.seconds:
                    late = "No step for %g s, so %s and the others finish without this site."
                    log.warning(late, news.seconds, news.name)
                    links.take_role("aside")
                    return

    def _dial(self, name: str, member: Member) -> Stream:
        stream = Stream(name, member.serial, dialled=True)
        stream.may_send = self._noted
        wire.dial(self.kit, stream, member, self)
        return stream

    def _noted(self, name: str, message: Message | dict[str, Any]) -> bool:
        """Where a journal is kept, what cannot be written in it does not leave."""
        try:
            if self.journal:
                self.journal.write(name, message)
        except OSError as error:
            self.links.must_stop = (
                f"it cannot record what it sends ({error}). Free space, and resume"
            )
            return False
        return True


def log_printable(text: str) -> None:
    """For text that may hold another site's words."""
    log.info("%s", printable(text))


def _say(line: str) -> None:
    log.info("%s", line)


def listening_address(address: str) -> str:
    """Debian resolves a machine's own name to 127.0.1.1, where no other machine could reach it."""
    host, _, port = address.rpartition(":")
    with contextlib.suppress(ValueError, OSError):
        found = {ipaddress.ip_address(info[4][0]) for info in socket.getaddrinfo(host, None)}
        is_a_name = host not in map(str, found) and "localhost" not in host.lower().split(".")
        if is_a_name and all(own.is_loopback for own in found):
            return f"[::]:{port}"
    return address
