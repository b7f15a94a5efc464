"""What releases cost, by dp-accounting's privacy loss distributions."""

import functools
import math
from collections.abc import Iterable
from types import ModuleType
from typing import Any, NamedTuple

from lead_jax._utils import checks


class Release(NamedTuple):
    """So many sums over a Poisson sample, each with noise of that many times the clip."""

    sampling_rate: float
    noise_multiplier: float
    steps: int

    @property
    def kind(self) -> tuple[float, float]:
        """Releases of one kind add up by their steps."""
        return self.sampling_rate, self.noise_multiplier


def _library() -> ModuleType:
    return checks.optional_module("dp_accounting", "privacy")


def epsilon_of(releases: Iterable[Release], delta: float, near: float) -> float:
    """An upper bound, which is tight if it lies `near` that."""
    return _epsilon(tuple(own for own in releases if own.steps), delta, near)


@functools.cache
def _epsilon(releases: tuple[Release, ...], delta: float, near: float) -> float:
    return (
        float(_accountant(near).compose(_event(releases)).get_epsilon(delta)) if releases else 0.0
    )


@functools.cache
def multiplier_for(
    epsilon: float, delta: float, rate: float, steps: int, beside: tuple[Release, ...] = ()
) -> float:
    """The least Z, rounded up to four digits so that all machines come to the same."""
    dp = _library()

    def with_noise(multiplier: float) -> tuple[Release, ...]:
        return *beside, Release(rate, multiplier, steps)

    low = high = max(0.5, rate * math.sqrt(steps) * single_multiplier(epsilon, delta))
    while epsilon_of(with_noise(high), delta, epsilon) > epsilon:
        low, high = high, 1.3 * high
    while epsilon_of(with_noise(low), delta, epsilon) <= epsilon:
        low, high = low / 1.3, low
    found = dp.calibrate_dp_mechanism(
        functools.partial(_accountant, epsilon),
        lambda multiplier: _event(with_noise(multiplier)),
        epsilon,
        delta,
        dp.ExplicitBracketInterval(low, high),
        tol=1e-4 * low,
    )
    digits = 3 - math.floor(math.log10(found))
    return round(math.ceil(found * 10**digits) / 10**digits, digits)


def single_multiplier(epsilon: float, delta: float) -> float:
    """For one sum over all rows."""
    return float(_library().get_sigma_gaussian(epsilon, delta))


def _accountant(near: float) -> Any:
    return _library().pld.PLDAccountant(value_discretization_interval=near / 1000)


def _event(releases: Iterable[Release]) -> Any:
    dp, events = _library(), []
    for rate, multiplier, steps in releases:
        event = dp.GaussianDpEvent(multiplier)
        event = dp.PoissonSampledDpEvent(rate, event) if rate < 1 else event
        events.append(dp.SelfComposedDpEvent(event, steps))
    return dp.ComposedDpEvent(events)
