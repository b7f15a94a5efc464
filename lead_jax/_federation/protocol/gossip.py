"""LEAD with a dual for each link. It does no I/O, and no arithmetic of its own.

    each step       x_i ← x_i - η(g_i + Σ_j z_ij)
    a link's turn   send q = compress(x_i - h_ij), with the link's next number
    both q's known  m = w_ij (ĥ_ij - ĥ_ji);   x_i ← x_i - (γ/2) m;   z_ij ← z_ij + κ m

Both ends compute m and κ from the same two messages, so z_ij = -z_ji whenever each gets to it. A
link's state lasts as long as its connection and its epoch, so an end that restarts, or a message
that is lost, drops z at both ends. The duals of the sites that are present thus sum to zero.
"""

import dataclasses
from collections.abc import Hashable
from typing import Literal, Protocol, TypeAlias

from lead_jax._federation.protocol.messages import Body, Message, Offer, Refused

Leader: TypeAlias = Literal["own", "theirs"] | None


class Learner(Protocol):
    """A site's model, and its state for each link."""

    steps: int
    is_fresh: bool  # It has taken no step in this run, and would start from a later model.

    def dual_gain(self) -> float:
        """How far z would move for a unit of m, if the link mixed in every step."""

    def offer(self, link: Hashable, slot: int | None) -> Body:
        """`slot` is the round, or None out of turn. A link's first messages are for `begin`."""

    def begin(self, link: Hashable, theirs: Body, leader: Leader, adopt: bool) -> bool:
        """Start from both ends' exact models, or the leader's. False while more must come."""

    def mix(self, link: Hashable, theirs: Body, weight: float, gain: float, stays: bool) -> None:
        """With `stays`, only the link's own state moves."""

    def forget(self, link: Hashable) -> None: ...


@dataclasses.dataclass
class End:
    number: int = 0  # Of the exchange in progress.
    has_begun: bool = False  # Until then, the ends tell each other their exact models.
    first: tuple[Offer, Offer] | None = None  # Its own and theirs.
    offered: Offer | None = None
    offered_at: int = 0
    late: int = 0  # The steps that the last exchange took.
    their_slot: int = 0
    told: frozenset[str] = frozenset()  # Of `Gossip.reached`.
    heard: frozenset[str] = frozenset()


class Gossip:
    """A link is named by anything that is new for each connection.

    Attributes:
        reached: The sites whose gradients have reached this model.
        usual_gradient: The largest of those that the sites report, for `Watch`.
    """

    def __init__(self, learner: Learner, epoch: str) -> None:
        self.learner, self.epoch = learner, epoch
        self.ends: dict[Hashable, End] = {}
        self.reached, self.usual_gradient = frozenset[str](), 0.0
        self.adopted = 0  # The steps of the model that it last took from a neighbour.

    def open(self, link: Hashable) -> None:
        self.ends[link] = End(offered_at=self.learner.steps)

    def close(self, link: Hashable) -> None:
        del self.ends[link]
        self.learner.forget(link)

    def offer(
        self, link: Hashable, slot: int, weight: float, period: float, in_turn: bool = True
    ) -> Message:
        """This end's next message on a free link. `period` divides the dual's step."""
        end, learner = self.ends[link], self.learner
        body = learner.offer(link, slot if in_turn else None)
        end.offered = Offer(
            self.epoch,
            end.number,
            slot,
            weight,
            learner.dual_gain() / (period + end.late),  # One that hears late must move less.
            sites=tuple(sorted(self.reached - end.told)),
            gradient=float(f"{self.usual_gradient:.2g}"),
            steps=0 if end.number else learner.steps,
            fresh=not end.number and learner.is_fresh,
        )
        end.offered_at, end.told = learner.steps, self.reached
        return Message(end.offered, body)

    def answer(self, link: Hashable, message: Message, stays: bool = False) -> None:
        """Take the far end's message, after this end's own offer."""
        end, theirs = self.ends[link], message.header
        own = end.offered
        assert own is not None
        if theirs.number != end.number:
            raise Refused("one of its messages was lost")
        end.heard |= set(theirs.sites)
        if end.has_begun:
            weight, gain = min(own.weight, theirs.weight), min(own.gain, theirs.gain)
            self.learner.mix(link, message.body, weight, gain, stays)
            self.reached |= frozenset() if stays else end.heard
        else:
            end.first = end.first or (own, theirs)
            self._begin(link, *end.first, message.body)
        self.usual_gradient = max(self.usual_gradient, theirs.gradient)
        end.late, end.their_slot = self.learner.steps - end.offered_at, theirs.slot
        end.number, end.offered = end.number + 1, None

    def _begin(self, link: Hashable, own: Offer, theirs: Offer, body: Body) -> None:
        """One that joins or returns starts from the others' model, or it would pull them back."""
        follows, leads = (a.fresh and a.steps < b.steps for a, b in ((own, theirs), (theirs, own)))
        adopts = follows and self.learner.is_fresh and theirs.steps > self.adopted
        leader: Leader = "theirs" if follows else "own" if leads else None
        end = self.ends[link]
        end.has_begun = self.learner.begin(link, body, leader, adopts)
        if adopts and end.has_begun:
            self.reached, self.adopted = end.heard, theirs.steps
