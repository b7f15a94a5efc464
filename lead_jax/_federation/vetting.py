"""Find a site whose gradients, buffers or loss are far from the other sites'.

These checks catch accidents. Each site judges itself, so they do not stop one that lies.
`python -m experiments.faulty_sites` measures the figures that the limits lie between.
"""

import collections
import math
import statistics
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from lead_jax._federation.net.node import Node

FAR = 30  # The factor between one site's gradients, or buffers, and the others'.
_NEAR = 3  # Sites within this factor of each other may share one fault.
_CHECKS = 3  # Later in a run a size must last through so many messages, unlike one bad batch.
_SECONDS_FOR_A_RESTING_SITE = 2
_TOPIC = "sizes"

_LOSS_FACTOR, _LOSS_MARGIN = 2.0, 0.05  # A loss is far from so many times the others' median.
_GAP = 1.3  # Between a far loss and the largest that is not far.
_FACTOR_BESIDE_MANY, _MANY = 1.5, 5  # A smaller factor is telling where many others lie together.

ADVICE = "To accept it as it is, add --accept {0} at every site, or `accept=[{0!r}]` in Python."
ADVICE += " To go on without it, add --without {0}, or `without=[{0!r}]`."


class Sizes(NamedTuple):
    """Of the largest leaf: the norm of the gradients, and the root mean square of the buffers."""

    gradients: float = 0.0
    buffers: float = 0.0


class Vetting:
    """A site tells all others its sizes before its first message, and whenever they have doubled.

    Args:
        cleared: The sizes with which this site has passed, in an earlier run.
    """

    def __init__(self, node: Node, is_accepted: bool, cleared: Sizes | None) -> None:
        self._node, self._is_accepted, self.cleared = node, is_accepted, cleared
        self._peak, self._told = cleared or Sizes(), Sizes()
        self._recent = collections.deque[Sizes](maxlen=_CHECKS)
        self.has_begun, self._began = False, 0.0

    def note(self, sizes: Sizes) -> None:
        """Raises SuspectSite, and stops all sites, if this one has grown far from them."""
        self._recent.append(sizes)
        lasting = Sizes(*map(min, zip(*self._recent, strict=True))) if self.has_begun else sizes
        self._peak = Sizes(*map(max, self._peak, lasting))
        if self.has_begun and any(n > 2 * t for n, t in zip(self._peak, self._told, strict=True)):
            self.tell()
            self.judge()

    def tell(self) -> None:
        self._told, self._began = self._peak, self._node.now()
        with self._node.lock:
            self._node.links.post(_TOPIC, [float(f"{size:.3g}") for size in self._peak])

    def rest(self, is_resting: bool) -> None:
        """A site that waits for the others before its first step has no sizes to give."""
        with self._node.lock:
            self._node.links.post(_TOPIC, [] if is_resting else None)

    def awaited(self) -> list[str]:
        """The sites that have yet to tell theirs. One that rested may be about to."""
        node, links = self._node, self._node.links
        is_early = node.now() < self._began + _SECONDS_FOR_A_RESTING_SITE
        with node.lock:
            told = {name: links.posted(name, _TOPIC) for name in links.view.sites}
        return [name for name, own in told.items() if own is None or (not own and is_early)]

    def judge(self) -> None:
        node, name = self._node, self._node.kit.name
        with node.lock:
            told = (node.links.posted(n, _TOPIC) for n in node.links.view.sites if n != name)
            others = [Sizes(*sizes) for sizes in told if sizes]
        for index, kind in enumerate(Sizes._fields):
            theirs, own = [sizes[index] for sizes in others], self._peak[index]
            usual = far_above(own, theirs)
            was_so_before = self.cleared and own <= FAR * self.cleared[index]
            if usual and not (was_so_before or self._is_accepted):
                node.stop_all(
                    f"The {kind} of {name} are {own / usual:,.0f} times the other sites', so all"
                    f" stop. Check the scale of its inputs and of its loss. {ADVICE.format(name)}",
                    suspect=name,
                )
                node.require_standing()
        self.has_begun, self.cleared = True, self.cleared or self._peak


def far_above(own: float, others: Sequence[float]) -> float | None:
    """The largest of the usual sizes, if `own` is far above them."""
    usual = [size for size in others if FAR * size < own]
    alike = [size for size in others if _NEAR * size > own]
    is_in_a_minority = len(usual) == len(others) or len(usual) > len(alike) + 1
    if usual and len(usual) + len(alike) == len(others) and is_in_a_minority:
        return max(usual) or None
    return None


def far_losses(losses: Mapping[str, tuple[float, float]]) -> dict[str, float]:
    """The sites whose loss on one model is far out, each with the others' median.

    Args:
        losses: Each site's mean loss, and the number of its examples. 1 stands for many.
    """
    far = {}
    for name, (loss, count) in losses.items():
        others = [other for site, (other, _) in losses.items() if site != name]
        if others and (usual := statistics.median(others)) > 0:
            # The mean of a few examples scatters, most of all where few of them have any loss.
            chance = 3 * max(usual, math.sqrt(usual)) / math.sqrt(count) if count > 1 else 0
            stands_apart = len(others) >= _MANY and loss - max(others) > max(others) - min(others)
            factor = _FACTOR_BESIDE_MANY if stands_apart else _LOSS_FACTOR
            if loss > factor * usual + max(chance, _LOSS_MARGIN):
                far[name] = usual
    # Sites that merely differ fill the whole range between the easiest and the hardest.
    hardest = max((loss for name, (loss, _) in losses.items() if name not in far), default=0)
    return {name: usual for name, usual in far.items() if losses[name][0] > _GAP * hardest}


def in_words(name: str, loss: float, usual: float) -> str:
    return (
        f"The loss of {name} on the shared model is {loss:.3g}, and the other sites' is"
        f" {usual:.3g}. Check its labels and its inputs."
    )
