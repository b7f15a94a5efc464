"""Connections through a third member, for two sites that cannot dial each other.

The two ends prove to each other who they are, and seal every message. The member between them
sees who talks, and how much.
"""

import dataclasses
from collections.abc import Callable
from typing import Protocol

from lead_jax._federation.protocol.messages import Body, Forwarded, Message, Refused, decode, encode


class Connection(Protocol):
    """`name`, `serial` and the fingerprint `key` are what the far end has proved."""

    name: str
    serial: str
    key: str
    dialled: bool
    closed: bool

    def send(self, message: Message) -> int:
        """Never waits. Returns the bytes."""

    def close(self) -> None:
        """What was sent before still goes out."""


class Seal(Protocol):
    """One end's cipher. What was forged or changed raises ValueError."""

    greeting: bytes

    def accept(self, greeting: bytes) -> tuple[str, str, str]: ...

    def seal(self, plain: bytes) -> bytes: ...

    def open(self, sealed: Body) -> bytes: ...


@dataclasses.dataclass(eq=False)
class Tunnel:
    name: str
    dialled: bool
    carrier: Connection
    token: str
    seal: Seal
    serial: str = ""
    key: str = ""  # Empty until the far end's greeting has come.
    closed: bool = False
    waiting: list[Message] = dataclasses.field(default_factory=list)

    def send(self, message: Message) -> int:
        if not self.key:
            self.waiting.append(message)
            return 0
        sealed = self.seal.seal(b"\n".join([encode(message), message.body]))
        return self.carrier.send(Message(Forwarded(self.token, self.name), sealed, inner=message))

    def close(self) -> None:
        if not self.closed:
            self.closed = True
            self.carrier.send(Message(Forwarded(self.token, self.name, "close")))

    def greet(self) -> int:
        header = Forwarded(self.token, self.name, "open" if self.dialled else "data")
        return self.carrier.send(Message(header, self.seal.greeting))

    def take_greeting(self, greeting: Body) -> int:
        """Returns the bytes of what it then sends."""
        try:
            name, serial, key = self.seal.accept(bytes(greeting))
        except ValueError as error:
            raise Refused(f"{error}, through {self.carrier.name}") from None
        if self.dialled and name != self.name:
            raise Refused(f"{name} answered in its place, through {self.carrier.name}")
        self.name, self.serial, self.key = name, serial, key
        return sum(map(self.send, self.waiting)) if self.dialled else self.greet()

    def opened(self, sealed: Body) -> Message:
        try:
            text, _, body = self.seal.open(sealed).partition(b"\n")
        except ValueError as error:
            raise Refused(f"{error}, through {self.carrier.name}") from None
        header = decode(text)
        if header.bytes != len(body):
            raise Refused(f"a message was cut short on its way, through {self.carrier.name}")
        if isinstance(header, Forwarded):
            raise Refused("it sent a tunnel through a tunnel")
        return Message(header, body)


class Tunnels:
    """Those that end at this site, and those that cross it.

    Args:
        direct: The connection to a member, if it is up and no tunnel itself.
    """

    def __init__(
        self, direct: Callable[[str], Connection | None], new_seal: Callable[[], Seal]
    ) -> None:
        self._direct, self._new_seal = direct, new_seal
        self._own: dict[str, Tunnel] = {}
        self._crossing: dict[str, tuple[Connection, Connection]] = {}

    def open(self, name: str, carrier: Connection, token: str) -> Tunnel:
        self._own[token] = Tunnel(name, True, carrier, token, self._new_seal())
        return self._own[token]

    def forward(self, source: Connection, message: Message) -> int:
        """Pass on what is for another member. Returns the bytes."""
        header: Forwarded = message.header
        if header.step == "open" and (target := self._direct(header.to)):
            self._crossing.setdefault(header.token, (source, target))
        first, second = self._crossing.get(header.token, (None, None))
        if not (target := second if source is first else first if source is second else None):
            closed = Forwarded(header.token, step="close")
            return 0 if header.step == "close" else source.send(Message(closed))
        if header.step == "close":
            del self._crossing[header.token]
        sender = source.name if header.step == "open" else ""
        return target.send(Message(Forwarded(header.token, "", header.step, sender), message.body))

    def ending_here(self, carrier: Connection, header: Forwarded) -> Tunnel | None:
        """The tunnel of a message that is for this site, unless it is closed."""
        if header.step == "open" and header.token not in self._own:
            new = Tunnel(header.sender, False, carrier, header.token, self._new_seal())
            self._own[header.token] = new
        if not (tunnel := self._own.get(header.token)) or tunnel.carrier is not carrier:
            return None
        tunnel.closed |= header.step == "close"
        return None if tunnel.closed else tunnel

    def ended(self) -> list[Tunnel]:
        """Forget the tunnels that were closed, or lost a leg. Returns this site's own."""

        def is_up(connection: Connection) -> bool:
            return self._direct(connection.name) is connection

        for token, legs in list(self._crossing.items()):
            if not all(map(is_up, legs)):
                del self._crossing[token]
                for leg in filter(is_up, legs):
                    leg.send(Message(Forwarded(token, step="close")))
        gone = [t for t in self._own.values() if t.closed or not is_up(t.carrier)]
        for tunnel in gone:
            self._own.pop(tunnel.token).closed = True
        return gone
