"""Run the rounds of gossip over a node's live links, between a site's steps.

A site waits only for partners that are in an earlier round, and answers at once an offer for a
round that it has reached. So no circle of sites can wait for each other.
"""

import logging
import math
from collections.abc import Callable

from lead_jax._federation.net.node import Node, log
from lead_jax._federation.protocol.gossip import Gossip
from lead_jax._federation.protocol.messages import Message, Offer, Refused
from lead_jax._federation.protocol.partners import Turn
from lead_jax._federation.protocol.peers import Peer
from lead_jax._federation.protocol.rounds import Cadence, Rounds

_POLL_SECONDS = 0.25
_REMARKS = ((2, logging.INFO), (30, logging.WARNING))  # After so many seconds of one wait.


class Exchange:
    """
    Args:
        ahead: The steps that a site takes while a message is on its way, before it waits.
        patience: The seconds that it then waits, at most once for each message.
        catch_up: The seconds that it waits for a partner that is in an earlier round.
        check: Is called before each message and during each wait. It may raise.

    Attributes:
        holds_still: No message moves this site's model.
    """

    def __init__(
        self,
        node: Node,
        gossip: Gossip,
        cadence: Cadence,
        ahead: int | None,
        patience: float = math.inf,
        catch_up: float = 0,
        check: Callable[[], None] = lambda: None,
    ) -> None:
        self.node, self.gossip, self._cadence, self._check = node, gossip, cadence, check
        self._ahead, self._patience, self._catch_up = ahead, patience, catch_up
        self._rounds = Rounds(cadence, gossip.learner.steps)
        self._peers: list[Peer] = []
        self._turns: list[Turn] = [{}]
        self._planned_for: object = None
        self._awaited: dict[Peer, float] = {}  # In this round, with their weights.
        self._given_up: set[Peer] = set()
        self._behind_since: dict[Peer, float] = {}
        self._sent_at: dict[Peer, float] = {}
        self._repeating: set[Peer] = set()  # With them, this site takes its round once more.
        self._resting = self._closed = self.holds_still = False

    def after_step(self) -> None:
        steps = self.gossip.learner.steps
        self._rounds.note(steps)
        self._wait(lambda: [*self._awaited] if self._rounds.must_end(steps, self._ahead) else [])

    def begin(self) -> None:
        """Wait for the exact models on each new link. A step never does."""
        ends = self.gossip.ends
        self._wait(lambda: [p for p in ends.keys() - self._given_up if not ends[p].has_begun])  # type: ignore[misc]

    def still_opening(self) -> set[str]:
        """The partners with which this site cannot mix yet. Hold the node's lock."""
        ends, partners = self.gossip.ends, set[str]().union(*self._turns)
        unready = (peer for peer in self._live() if peer not in ends or not ends[peer].has_begun)
        return {peer.connection.name for peer in unready} & partners

    def await_sites(self, awaited: Callable[[], list[str]]) -> None:
        """Wait as for a message, until no name is left."""
        began, remarks = self.node.now(), list(_REMARKS)
        while (names := awaited()) and self.node.now() < began + self._patience:
            self._trade()
            self._pause(names, began, remarks, lambda: not awaited())

    def drain(self) -> None:
        """Take the rounds that are still owed."""
        self._rounds.note(self.gossip.learner.steps)
        self._wait(lambda: [*self._awaited])

    def rest(self, ready: Callable[[], bool]) -> None:
        """Wait a moment for `ready`, and mix with whoever asks, in any round.

        This site's model stays as it is. With no gradient of its own to resist, it would be led to
        the optimum of the others' data alone.
        """
        self._resting = True
        try:
            self._check()
            self._trade()
            self.node.wait_for(lambda: ready() or self._has_work(), _POLL_SECONDS)
        finally:
            self._resting = False

    def close(self) -> None:
        self._closed = True
        self._follow_links()

    def _wait(self, awaited: Callable[[], list[Peer]]) -> None:
        began = self.node.now()
        deadline, remarks = began + self._patience, list(_REMARKS)
        while True:
            self._trade()
            if not (peers := awaited()):
                return
            if (now := self.node.now()) >= deadline:
                self._given_up.update(peers)
                self._awaited = {p: w for p, w in self._awaited.items() if p not in peers}
                deadline = now + self._patience
                continue
            self._pause([peer.connection.name for peer in peers], began, remarks, lambda: False)

    def _pause(
        self,
        names: list[str],
        began: float,
        remarks: list[tuple[int, int]],
        ready: Callable[[], bool],
    ) -> None:
        if remarks and self.node.now() > began + remarks[0][0]:
            text = "Waiting for %s: linked, but not this far yet."
            log.log(remarks.pop(0)[1], text, ", ".join(sorted(names)))
        seconds = min(_POLL_SECONDS, self._patience / 4 + 1e-3)
        self.node.wait_for(lambda: ready() or self._has_work(), seconds)
        self._check()

    def _trade(self) -> None:
        self._follow_links()
        while True:
            if self._rounds.owed and not self._awaited:
                self._start_round()
            elif peer := next(filter(self._can_answer, self._peers), None):
                self._answer(peer)
            else:
                return

    def _start_round(self) -> None:
        """All offers go out before any answer is mixed in, as in the simulation."""
        self._check()
        slot, ends = self._rounds.start_next(self.gossip.learner.steps), self.gossip.ends
        for peer, weight in self._weights(self._turns[slot % len(self._turns)]).items():
            if not ends[peer].offered:
                self._awaited[peer] = weight
                self._offer(peer, slot, weight, in_turn=True)

    def _weights(self, turn: Turn) -> dict[Peer, float]:
        given = {p: turn[name] for p in self._peers if (name := p.connection.name) in turn}
        most = 1 / (1 + len(given)) if None in given.values() else 1
        return {peer: min(weight or 1, most) for peer, weight in given.items()}

    def _offer(self, peer: Peer, slot: int, weight: float, in_turn: bool = False) -> None:
        since = self.gossip.learner.steps - self.gossip.ends[peer].offered_at
        period = self._cadence.period(slot, len(self._turns), since)
        message = self.gossip.offer(peer, slot, weight, period, in_turn)
        with self.node.lock:
            self.node.links.send(peer, message)
        self._sent_at[peer] = self.node.now()

    def _answer(self, peer: Peer) -> None:
        self._check()
        with self.node.lock:
            message: Message = peer.inbox[Offer].popleft()
        if peer not in self.gossip.ends:
            self.gossip.open(peer)
        end, slot = self.gossip.ends[peer], self._rounds.slot
        if message.header.number < end.number:
            return log.info("Refused a repeated message from %s.", peer.connection.name)
        if not end.offered:
            weights = (self._weights(turn).get(peer) for turn in self._turns)
            weight = next(filter(None, weights), 1 / (1 + len(self.gossip.ends)))
            self._offer(peer, max(slot, message.header.slot * self._resting), weight)
        # A site that takes no steps has no gradient with which to resist another's.
        stays = self._resting or self.holds_still or peer in self._repeating
        self._repeating.discard(peer)
        try:
            self.gossip.answer(peer, message, stays)
        except Refused as refusal:
            with self.node.lock:
                self.node.links.drop(peer, str(refusal))
            return self._follow_links()
        peer.seconds = self.node.now() - self._sent_at[peer]
        self._given_up.discard(peer)
        if not end.has_begun:
            self._offer(peer, slot, 0)
        elif peer in self._awaited and self._is_catching_up(peer, slot - end.their_slot):
            self._repeating.add(peer)
            self._offer(peer, slot, self._awaited[peer])
        else:
            self._awaited.pop(peer, None)

    def _is_catching_up(self, peer: Peer, lead: int) -> bool:
        """One that returns repeats its lost steps. Meanwhile this round is repeated with it."""
        if lead <= 0:
            self._behind_since.pop(peer, None)
            return False
        since = self._behind_since.setdefault(peer, self.node.now())
        return self.node.now() < since + self._catch_up

    def _can_answer(self, peer: Peer) -> bool:
        with self.node.lock:
            inbox = peer.inbox[Offer]
            if not inbox or (header := inbox[0].header).epoch != self.gossip.epoch:
                return False
        end = self.gossip.ends.get(peer)
        is_due = self._resting or header.slot <= self._rounds.slot
        return is_due or not end or bool(end.offered) or header.number != end.number

    def _has_work(self) -> bool:
        return self._live() != self._peers or any(map(self._can_answer, self._peers))

    def _live(self) -> list[Peer]:
        links = self.node.links
        training = (peer for name, peer in links.peers.items() if links.membership.trains(name))
        return [] if self._closed else [peer for peer in training if not peer.left]

    def _follow_links(self) -> None:
        links, ends = self.node.links, self.gossip.ends
        with self.node.lock:
            live, state = self._live(), (links.view.label, links.membership.up, links.roster)
            if state == self._planned_for and live == self._peers:
                return
            turns = links.turns(links.present)
        if live:
            self._check()
        self._turns, self._planned_for = turns, state
        for peer in set(self._peers) - set(live):
            if peer in ends:
                self.gossip.close(peer)
            self._given_up.discard(peer)
            self._repeating.discard(peer)
            for known in (self._awaited, self._behind_since, self._sent_at):
                known.pop(peer, None)
        self._peers = live
        for peer in live:
            if peer not in ends and any(peer.connection.name in turn for turn in self._turns):
                self.gossip.open(peer)
                self._offer(peer, self._rounds.slot, 0)
