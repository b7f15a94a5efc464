"""A message is a typed header in JSON, and a body of bytes."""

from typing import Annotated, Any, Literal, NamedTuple, TypeAlias

import msgspec

from lead_jax._federation.protocol.membership import Record

PROTOCOL_VERSION = 3

Body: TypeAlias = bytes | bytearray
_Count = Annotated[int, msgspec.Meta(ge=0)]
_Size = Annotated[float, msgspec.Meta(ge=0)]


class Refused(Exception):
    """A peer broke the protocol, or may not join."""


class _Header(msgspec.Struct, tag_field="kind", kw_only=True, frozen=True, omit_defaults=True):
    bytes: _Count = 0  # Of the body. `encode` fills it in.


class Hello(_Header, tag="hello", frozen=True):
    """Each end's first message. `started` is new in each run of a site."""

    protocol: int
    name: str
    roster: str
    settings: dict[str, Any]  # Empty. Every release can read this far, and say who must upgrade.
    started: str = ""
    relay: bool = False
    challenge: str = ""  # From the caller.
    proof: str = ""  # The answer, signed by the kit of the member that was called.


class Joining(_Header, tag="job", frozen=True):
    """Each site's second message: its job. `Lineage` explains all but the settings."""

    settings: dict[str, Any]
    folder: str = ""
    expects: str | None = None
    about: str = ""
    rejoins: bool = False


class Rejection(_Header, tag="refused", frozen=True):
    """The last message on a link. With `fatal`, the receiver must stop."""

    why: str
    roster: str | None = None
    fatal: bool = False


class Records(_Header, tag="records", frozen=True):
    records: dict[str, Record]


class NewRoster(_Header, tag="roster", frozen=True):
    roster: str


class Forwarded(_Header, tag="via", frozen=True):
    """A message of a tunnel: `to` a member on its way in, and at first with its `sender` out.

    Each end's first body is its signed public key. All later ones are sealed.
    """

    token: str
    to: str = ""
    step: Literal["open", "data", "close"] = "data"
    sender: str = ""


class Notice(_Header, tag="notice", frozen=True):
    """A word to all sites. On one topic and from one run of a site, the highest number counts."""

    name: str
    started: str
    topic: str
    number: _Count
    content: Any
    aloud: bool = False


class Terms(_Header, tag="terms", frozen=True):
    """What the sites agreed on before they trained, for any that comes later."""

    terms: str


class Finishing(_Header, tag="finishing", frozen=True):
    """A site has taken its last step. It waits no longer than `seconds` for one that is idle."""

    name: str
    seconds: _Size


class Left(_Header, tag="left", frozen=True):
    """The sender mixes no more."""


class Ended(_Header, tag="ended", frozen=True):
    """The sites of a view leave. With `shared`, every member of their result has stored it."""

    view: str
    shared: bool = False


class Stop(_Header, tag="stop", frozen=True):
    """All sites must stop. `suspect` names a site whose numbers are far from the others'."""

    reason: str
    suspect: str = ""


class Offer(_Header, tag="gossip", frozen=True):
    """One end's half of an exchange. The body is its model, or the compressed change of that."""

    epoch: str
    number: _Count
    slot: int  # The sender's round.
    weight: Annotated[float, msgspec.Meta(ge=0, le=1)]
    gain: _Size
    steps: _Count = 0
    fresh: bool = False
    sites: tuple[str, ...] = ()  # Whose gradients have reached it since its last offer.
    gradient: _Size = 0.0


class Pooled(_Header, tag="pool", frozen=True):
    """A value on its way up or down the tree. With `overflow`, it is not finite, nor sent."""

    epoch: str
    number: _Count
    overflow: bool = False
    form: Literal["numbers", "text", "masked", "total"] = "numbers"
    about: str = ""


_OfLinks: TypeAlias = Hello | Joining | Rejection | Records | NewRoster | Forwarded
Header: TypeAlias = _OfLinks | Terms | Notice | Finishing | Left | Ended | Stop | Offer | Pooled
_DECODER = msgspec.json.Decoder(Header)


class Message(NamedTuple):
    header: Any  # A Header.
    body: Body = b""
    inner: "Message | None" = None  # What a sealed body holds, for the sender's own record.


def encode(message: Message) -> bytes:
    return msgspec.json.encode(msgspec.structs.replace(message.header, bytes=len(message.body)))


def decode(header: bytes) -> Header:
    try:
        return _DECODER.decode(header)
    except (msgspec.DecodeError, RecursionError) as error:
        raise Refused(f"it sent a malformed message ({error!s:.200})") from None


def printable(text: str) -> str:
    """Another site's text must not steer this one's terminal."""
    return "".join(character if character.isprintable() else " " for character in text)
