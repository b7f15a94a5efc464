"""The rounds of gossip that a site owes. All sites number them alike, by the steps taken."""

import dataclasses
import math

from lead_jax._core.lengths import Lengths

_LONG_PERIOD = 10


@dataclasses.dataclass(frozen=True)
class Cadence:
    """After each period come `rounds` rounds. A message has one of the model's `parts`.

    Attributes:
        lag: On the optimizer's own sequence of graphs, as `Mixer.lag`.
    """

    lengths: Lengths = dataclasses.field(default_factory=Lengths)
    rounds: int = 1
    parts: int = 1
    lag: float = 1

    def every(self, slot: int) -> int:
        """The steps of the period that this round follows."""
        return int(self.lengths(max(0, slot) // self.rounds))

    def period(self, slot: int, graphs: int, since: int) -> float:
        """What divides a dual's step. A link that has missed turns `since` must move less."""
        every = self.every(slot)
        overdue = max(0, since - every * math.ceil(graphs / self.rounds))
        return self.parts * (every * (self.lag if graphs > 1 else 1) + overdue)


class Rounds:
    """
    Attributes:
        slot: The last round that has started.
    """

    def __init__(self, cadence: Cadence, steps: int) -> None:
        self._cadence, self._periods = cadence, int(cadence.lengths.ended_by(steps))
        self.slot, self._started_at = self._periods * cadence.rounds - 1, steps
        self.owed: list[int] = []

    def note(self, steps: int) -> None:
        """A site that runs more than a period ahead of its messages leaves periods out."""
        ended, rounds = int(self._cadence.lengths.ended_by(steps)), self._cadence.rounds
        if ended > self._periods:
            self._periods = ended
            self.owed = [slot for slot in self.owed if slot // rounds == self.slot // rounds]
            self.owed += range((self._periods - 1) * rounds, self._periods * rounds)

    def start_next(self, steps: int) -> int:
        self.slot, self._started_at = self.owed.pop(0), steps
        return self.slot

    def must_end(self, steps: int, ahead: int | None) -> bool:
        """Whether the round in progress has had its steps, or holds up the next period's.

        By default a step overlaps with a message only in a long period. In a short one, a late
        answer costs accuracy.
        """
        cadence, every = self._cadence, self._cadence.every(self.slot)
        if ahead is None:
            ahead = int(every * cadence.parts >= _LONG_PERIOD)
        due = cadence.lengths.steps_in(self.slot // cadence.rounds + 1)
        return bool(steps >= min(self._started_at + ahead, due + max(ahead, every)))
