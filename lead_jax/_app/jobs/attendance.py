"""Count the steps that a site takes without each member, so that its result is true of them."""

from collections.abc import Iterable

# A member may be away for this share of the steps, but not in the last such share.
SHARE = 0.1


class Attendance:
    """
    Args:
        missed: The steps taken without each member so far. It is updated in place.
        may_stop_early: Any step may then be among the last.
    """

    def __init__(self, missed: dict[str, int], steps: int, may_stop_early: bool) -> None:
        self._missed, self._allowed = missed, int(SHARE * steps)
        self._last_free_step = 0 if may_stop_early else steps - self._allowed

    def must_wait_for(self, absent: Iterable[str], step: int) -> bool:
        """Whether one more step without them would leave the result partial."""
        return any(self._after(name, step) > self._allowed for name in absent)

    def note(self, absent: Iterable[str], step: int) -> None:
        self._missed |= {name: self._after(name, step) for name in absent}

    def too_long_away(self) -> list[str]:
        return sorted(name for name, steps in self._missed.items() if steps > self._allowed)

    def _after(self, name: str, step: int) -> int:
        missed = self._missed.get(name, 0) + 1
        return missed if step < self._last_free_step else max(missed, self._allowed + 1)
