"""What releases cost, by dp-accounting's privacy loss distributions."""

import collections
import functools
import math
from collections.abc import Iterable
from types import ModuleType
from typing import Any, NamedTuple

from lead_jax._utils import checks


class Release(NamedTuple):
    """So many sums over a Poisson sample, each with noise of that many times the clip.

    `delta` is the chance that one of them tells a name that only one row has.
    """

    sampling_rate: float
    noise_multiplier: float
    steps: int
    delta: float = 0.0

    @property
    def kind(self) -> "Release":
        """Releases of one kind add up by their steps."""
        return self._replace(steps=0)


def added(releases: Iterable[Release]) -> list[Release]:
    """One for each kind."""
    steps = collections.Counter[Release]()
    for release in releases:
        steps[release.kind] += release.steps
    return [kind._replace(steps=count) for kind, count in steps.items() if count]


def at_least(first: Iterable[Release], second: Iterable[Release]) -> list[Release]:
    """For each kind, the more steps of the two."""
    steps = collections.Counter({release.kind: release.steps for release in added(first)})
    steps |= collections.Counter({release.kind: release.steps for release in added(second)})
    return [kind._replace(steps=count) for kind, count in steps.items()]


def _library() -> ModuleType:
    return checks.optional_module("dp_accounting", "privacy")


def epsilon_of(releases: Iterable[Release], delta: float, near: float) -> float:
    """A tight upper bound. It is found sooner if it lies `near` that."""
    spent = tuple(added(releases))
    found = _epsilon(spent, delta, near)
    while 0 < found < near / 2:  # The grid was too coarse for so small an ε.
        near = float(f"{found:.1g}")
        found = _epsilon(spent, delta, near)
    return found


@functools.cache
def _epsilon(releases: tuple[Release, ...], delta: float, near: float) -> float:
    if not releases:
        return 0.0
    if (left := _delta_left(releases, delta)) <= 0:
        return math.inf
    return float(_accountant(releases, near).compose(_event(releases)).get_epsilon(left))


def _delta_left(releases: Iterable[Release], delta: float) -> float:
    return delta - sum(release.steps * release.delta for release in releases)


@functools.cache
def multiplier_for(
    epsilon: float, delta: float, rate: float, steps: int, beside: tuple[Release, ...] = ()
) -> float:
    """The least Z, rounded up to four digits so that all machines come to the same."""
    dp = _library()

    def with_noise(multiplier: float) -> tuple[Release, ...]:
        return *beside, Release(rate, multiplier, steps)

    low = high = max(0.5, rate * math.sqrt(steps) * single_multiplier(epsilon, delta))
    while _epsilon(with_noise(high), delta, epsilon) > epsilon:
        low, high = high, 1.3 * high
    while _epsilon(with_noise(low), delta, epsilon) <= epsilon:
        low, high = low / 1.3, low
    found = dp.calibrate_dp_mechanism(
        functools.partial(_accountant, with_noise(high), epsilon),
        lambda multiplier: _event(with_noise(multiplier)),
        epsilon,
        _delta_left(beside, delta),
        dp.ExplicitBracketInterval(low, high),
        tol=1e-4 * low,
    )
    digits = 3 - math.floor(math.log10(found))
    return round(math.ceil(found * 10**digits) / 10**digits, digits)


def single_multiplier(epsilon: float, delta: float) -> float:
    """For one sum over all rows."""
    return float(_library().get_sigma_gaussian(epsilon, delta))


def _accountant(releases: Iterable[Release], near: float) -> Any:
    """Each step's rounding to the grid adds to the variance, so more steps need a finer grid."""
    steps = sum(release.steps for release in releases)
    interval = near / max(1000, 25 * math.sqrt(steps))
    return _library().pld.PLDAccountant(value_discretization_interval=interval)


def _event(releases: Iterable[Release]) -> Any:
    dp, events = _library(), []
    for rate, multiplier, steps, _ in releases:
        event = dp.GaussianDpEvent(multiplier)
        event = dp.PoissonSampledDpEvent(rate, event) if rate < 1 else event
        events.append(dp.SelfComposedDpEvent(event, steps))
    return dp.ComposedDpEvent(events)
