"""Whether two members may link. First they say who they are, and then what job they run.

A relay hears only the first part, since a job's settings name its columns and its model's leaves.
"""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any, Protocol

from lead_jax._federation.identity.roster import Roster
from lead_jax._federation.protocol.messages import (
    PROTOCOL_VERSION,
    Hello,
    Joining,
    Message,
    Refused,
)
from lead_jax._federation.protocol.tunnels import Connection
from lead_jax._utils.settings import differences


class Signer(Protocol):
    name: str
    key: str


class Credentials(Protocol):
    """What the links need of a kit."""

    @property
    def name(self) -> str: ...

    @property
    def fingerprint(self) -> str: ...

    def signed_roster(self) -> str: ...

    def verified(self, signed: str) -> Roster: ...

    def keep(self, signed: str) -> None: ...

    def sign(self, text: str) -> str: ...

    def signer_of(self, text: str, signed: str) -> Signer | None: ...

    def why_distrusted(self, name: str, key: str) -> str | None: ...


@dataclasses.dataclass
class Lineage:
    """The job that a site's folder holds. Two jobs can have the same settings, on other data.

    Attributes:
        folder: The folder's token. It is empty where a site keeps nothing.
        partners: The tokens of the folders with which this one has worked.
        about: That job, in words.
        rejoins: The user says that this site lost its folder, and belongs to the others' job.
        is_live: The job has gone on with other sites in this run, so it is not an old one.
    """

    folder: str = ""
    partners: Mapping[str, str] = dataclasses.field(default_factory=dict)
    about: str = "a new job"
    is_finished: bool = False
    rejoins: bool = False
    is_live: bool = False
    strangers: set[str] = dataclasses.field(default_factory=set)

    def expected_of(self, name: str) -> str | None:
        """The token that a member must show. None admits any."""
        if name not in self.partners or (self.is_live and name not in self.strangers):
            return None
        # A member without a folder cannot show that it does not mean to begin anew.
        return self.partners[name] or ("finished" if self.is_finished else "")


class Greeter:
    """`settings` are what a neighbour must have alike, and `started` is new in each run."""

    def __init__(
        self, kit: Credentials, settings: Mapping[str, Any], started: str, lineage: Lineage
    ) -> None:
        self._kit, self.settings, self.started, self.lineage = kit, dict(settings), started, lineage
        self._numbers = itertools.count()
        self._challenges: dict[str, str] = {}

    def hello(
        self, connection: Connection, roster: str, is_relay: bool, to: Hello | None
    ) -> Message:
        """gRPC does not show a caller the certificate that it met, so the caller asks for proof."""
        challenge = proof = ""
        if connection.dialled:
            challenge = self._challenges[connection.name] = f"{self.started}{next(self._numbers)}"
        elif to:
            proof = self._kit.sign(_proof_text(to.challenge, connection.key))
        name = self._kit.name
        return Message(
            Hello(PROTOCOL_VERSION, name, roster, {}, self.started, is_relay, challenge, proof)
        )

    def require_known_key(self, connection: Connection, hello: Hello) -> None:
        name, key = connection.name, connection.key
        if connection.dialled:
            text = _proof_text(self._challenges[name], self._kit.fingerprint)
            signer = self._kit.signer_of(text, hello.proof)
            key = signer.key if signer and signer.name == name else ""
        if refusal := self._kit.why_distrusted(name, key):
            raise Refused(refusal)

    def joining(self, name: str) -> Joining:
        own = self.lineage
        return Joining(self.settings, own.folder, own.expected_of(name), own.about, own.rejoins)

    def why_apart(self, name: str, own: Joining, theirs: Joining) -> str | None:
        """Why the two run different jobs, if they do. Both ends come to the same verdict."""
        names = dict.fromkeys([*own.settings, *theirs.settings])
        if different := differences(names | own.settings, names | theirs.settings):
            return f"{name} has other settings: {different}. Start all sites alike"
        ends = (self._kit.name, own), (name, theirs)
        for (old_name, old), (new_name, new) in (ends, ends[::-1]):
            if old.expects not in (None, new.folder) and not new.rejoins:
                if old is own:
                    self.lineage.strangers.add(name)
                return (
                    f"{old_name} resumes {old.about:.200}, and {new_name} has {new.about:.200},"
                    f" which is not the same. For a new job, give {old_name} a new folder. If"
                    f" {new_name} has lost its folder, start it with --rejoin, or `rejoin=True`"
                )
        return None


def other_protocol(own: str, other: str, version: int) -> str:
    older = other if version < PROTOCOL_VERSION else own
    return (
        f"{own} speaks version {PROTOCOL_VERSION} of the protocol and {other} version {version}, so"
        f" {older} must upgrade lead-jax"
    )


def _proof_text(challenge: str, caller_key: str) -> str:
    """It names the caller, so that a member in the middle cannot pass it on to a third."""
    return f"lead-jax link {challenge} from {caller_key}"
