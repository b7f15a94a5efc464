"""LEAD's guarantees (Liu et al., 2021), as formulas.

Each f_i is μ-strongly convex and L-smooth, and the compressor is unbiased with constant C.
β and λ₊ are the largest and the least positive eigenvalue of M = I - W. The ranges are
sufficient, not necessary: the paper's own α = 0.5 and γ = 1 lie outside them, and work well.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lead_jax._utils import checks
from lead_jax.compression import Compressor
from lead_jax.topology import Topology

__all__ = [
    "Constants",
    "Parameters",
    "alpha_range",
    "consensus_bound",
    "constants",
    "diminishing_schedules",
    "gamma_limit",
    "is_safe",
    "learning_rate_limit",
    "lyapunov",
    "noise_floor",
    "rate",
    "safe_parameters",
]


@dataclasses.dataclass(frozen=True)
class Constants:
    """μ, L, C, λ₊ and β.

    Examples:
        >>> c = lead_jax.theory.Constants(0.5, 2.0, 0.1, 0.2, 1.3)
        >>> c.smoothness / c.mu
        4.0
    """

    mu: float
    smoothness: float
    compression: float
    least_positive: float
    largest: float

    def __post_init__(self) -> None:
        checks.number("mu", self.mu, 0, ends="()")
        checks.number("L", self.smoothness, 0, ends="()")
        if self.mu > self.smoothness:
            raise ValueError(
                f"mu = {self.mu:g} exceeds L = {self.smoothness:g}, but mu is the least curvature"
                " and L the greatest. Swap them, or check both."
            )
        checks.number("C", self.compression, 0)
        checks.number("The largest eigenvalue of I - W", self.largest, 0, 2, "()")
        checks.number("The least positive eigenvalue", self.least_positive, 0, self.largest, "(]")


class Parameters(NamedTuple):
    """η, α and γ, as numbers or schedules: `lead_jax.lead(topology=..., **p._asdict())`.

    Examples:
        >>> lead_jax.theory.Parameters(learning_rate=0.1, alpha=0.5, gamma=1.0).alpha
        0.5
    """

    learning_rate: Any
    alpha: Any
    gamma: Any


def constants(
    topology: Topology, compressor: Compressor, mu: float, smoothness: float, size: int
) -> Constants:
    """The constants for a model whose largest array has `size` entries.

    Args:
        topology: The agents' graph.
        compressor: An unbiased one.
        mu: μ, each agent's strong convexity.
        smoothness: L.
        size: The entries of the largest leaf.

    Returns:
        μ, L, C, λ₊ and β.

    Examples:
        >>> ring, codec = lead_jax.topology.ring(4), lead_jax.compression.quantize()
        >>> round(lead_jax.theory.constants(ring, codec, 0.5, 2.0, 1000).largest, 3)
        1.333
    """
    if not compressor.unbiased:
        raise ValueError("The theory needs an unbiased compressor: use quantize or random_k.")
    if topology.directed:
        raise ValueError("The theory needs a symmetric graph, and this one is directed.")
    if topology.turns:
        raise ValueError("The theory needs a graph that does not change. Use one such as a ring.")
    if topology.agents < 2:
        raise ValueError("The theory needs a link. With one agent, LEAD is gradient descent.")
    constant = compressor.constant(checks.integer("size", size, 1))
    return Constants(mu, smoothness, constant, *topology.spectrum())


def learning_rate_limit(c: Constants) -> float:
    """Theorem 1 takes η up to this.

    Args:
        c: The constants.

    Returns:
        2/(μ + L).

    Examples:
        >>> c = lead_jax.theory.Constants(0.5, 2.0, 0.1, 0.2, 1.3)
        >>> lead_jax.theory.learning_rate_limit(c)
        0.8
    """
    return 2 / (c.mu + c.smoothness)


def gamma_limit(c: Constants, learning_rate: float) -> float:
    """Theorem 1 takes γ below this.

    Args:
        c: The constants.
        learning_rate: η.

    Returns:
        The bound.

    Examples:
        >>> c = lead_jax.theory.Constants(0.5, 2.0, 0.1, 0.2, 1.3)
        >>> round(lead_jax.theory.gamma_limit(c, 0.5), 3)
        1.183
    """
    s, c_beta = _progress(c, learning_rate), c.compression * c.largest
    return min(2 / (3 * c_beta + c.largest), _ratio(2 * s, (2 - s) * c_beta))


def alpha_range(c: Constants, learning_rate: float, gamma: float) -> tuple[float, float]:
    """Theorem 1 takes α between these. At the upper end the rate can reach 1.

    Args:
        c: The constants.
        learning_rate: η.
        gamma: γ.

    Returns:
        The least and the greatest α.

    Examples:
        >>> c = lead_jax.theory.Constants(0.5, 2.0, 0.1, 0.2, 1.3)
        >>> [round(end, 3) for end in lead_jax.theory.alpha_range(c, 0.5, 0.5)]
        [0.03, 0.189]
    """
    beta_gamma = c.largest * gamma
    low = c.compression * beta_gamma / (2 * (1 + c.compression))
    mixing = (2 - beta_gamma) / (4 - beta_gamma) if beta_gamma < 2 else 0.0
    return low, min(mixing, _progress(c, learning_rate)) / _a1(c, gamma)


def is_safe(c: Constants, p: Parameters) -> bool:
    """Whether Theorem 1 covers these parameters.

    Args:
        c: The constants.
        p: η, α and γ.

    Returns:
        False says only that there is no guarantee.

    Examples:
        >>> c = lead_jax.theory.Constants(0.5, 2.0, 0.1, 0.2, 1.3)
        >>> lead_jax.theory.is_safe(c, lead_jax.theory.Parameters(0.1, 0.5, 1.0))
        False
    """
    if not 0 < p.learning_rate <= learning_rate_limit(c):
        return False
    low, high = alpha_range(c, p.learning_rate, p.gamma)
    return bool(0 < p.gamma < gamma_limit(c, p.learning_rate) and low <= p.alpha <= high)


def rate(c: Constants, p: Parameters) -> float:
    """Theorem 1's ρ: E𝓛⁺/n ≤ ρ E𝓛/n + η²σ².

    Args:
        c: The constants.
        p: η, α and γ.

    Returns:
        ρ.

    Examples:
        >>> c = lead_jax.theory.Constants(0.5, 2.0, 0.1, 0.2, 1.3)
        >>> p = lead_jax.theory.safe_parameters(c)
        >>> round(lead_jax.theory.rate(c, p), 3)
        0.941
    """
    if not is_safe(c, p):
        raise ValueError(f"Theorem 1 gives no rate for {p}. See is_safe and safe_parameters.")
    primal = (1 - _progress(c, p.learning_rate)) / (1 - _a1(c, p.gamma) * p.alpha)
    return max(primal, 1 - p.gamma * c.least_positive / 2, 1 - p.alpha)


def lyapunov(
    c: Constants,
    p: Parameters,
    topology: Topology,
    x_error: ArrayLike,
    d_error: ArrayLike,
    h_error: ArrayLike,
) -> np.ndarray:
    """𝓛 = (1 - a₁α)‖X - X*‖² + (2η²/γ)‖D - D*‖²_{M†} + a₁‖H - X*‖², where D* = -∇F(X*).

    The errors are X - X*, D - D* and H - X*, each of shape (..., agents, coordinates).

    Args:
        c: The constants.
        p: η, α and γ.
        topology: The agents' graph.
        x_error: X - X*.
        d_error: D - D*.
        h_error: H - X*.

    Returns:
        𝓛, for each of the leading axes.

    Examples:
        >>> c = lead_jax.theory.Constants(0.5, 2.0, 0.1, 0.2, 1.3)
        >>> p = lead_jax.theory.safe_parameters(c)
        >>> ring, error = lead_jax.topology.ring(4), np.eye(4)
        >>> float(lead_jax.theory.lyapunov(c, p, ring, error, error, error).round(2))
        14.31
    """
    inverse = np.linalg.pinv(np.eye(topology.agents) - topology.matrix(), 1e-12, hermitian=True)
    x, d, h = (np.asarray(error, np.float64) for error in (x_error, d_error, h_error))
    a1, dual = _a1(c, p.gamma), 2 * p.learning_rate**2 / p.gamma
    return ((1 - a1 * p.alpha) * x**2 + dual * d * (inverse @ d) + a1 * h**2).sum(axis=(-2, -1))


def safe_parameters(c: Constants) -> Parameters:
    """Corollary 1's η and γ, with the α in Theorem 1's range that gives the best rate.

    Args:
        c: The constants.

    Returns:
        Numbers for `lead`.

    Examples:
        >>> c = lead_jax.theory.Constants(0.5, 2.0, 0.1, 0.2, 1.3)
        >>> lead_jax.theory.is_safe(c, lead_jax.theory.safe_parameters(c))
        True
    """
    eta, c_beta = 1 / c.smoothness, c.compression * c.largest
    gamma = min(_ratio(c.mu, c_beta * c.smoothness), 1 / (c.largest + 3 * c_beta))
    low, high = alpha_range(c, eta, gamma)
    # The rate's two terms in α meet where (1 - α)(1 - a₁α) = 1 - s.
    a1, s = _a1(c, gamma), _progress(c, eta)
    meeting = 2 * s / (1 + a1 + math.sqrt((1 + a1) ** 2 - 4 * a1 * s))
    return Parameters(eta, min(max(meeting, low), high), gamma)


def noise_floor(c: Constants, p: Parameters, variance: float) -> float:
    """η²σ²/(1 - ρ): where Theorem 1 leaves E𝓛/n, for a mean gradient variance σ².

    Args:
        c: The constants.
        p: η, α and γ.
        variance: σ², the mean variance of the agents' gradients.

    Returns:
        The limit of the bound.

    Examples:
        >>> c = lead_jax.theory.Constants(0.5, 2.0, 0.1, 0.2, 1.3)
        >>> p = lead_jax.theory.safe_parameters(c)
        >>> round(lead_jax.theory.noise_floor(c, p, variance=1.0), 2)
        4.23
    """
    return _ratio(p.learning_rate**2 * variance, 1 - rate(c, p)) if variance else 0.0


def consensus_bound(
    c: Constants, p: Parameters, first: float, steps: ArrayLike, variance: float = 0.0
) -> np.ndarray:
    """Corollary 2's bound on the mean of E‖x_i - x̄‖² after `steps`. `first` is 𝓛⁰/n.

    Args:
        c: The constants.
        p: η, α and γ.
        first: 𝓛⁰/n.
        steps: One number of steps, or several.
        variance: σ², the mean variance of the agents' gradients.

    Returns:
        The bound after each number of steps.

    Examples:
        >>> c = lead_jax.theory.Constants(0.5, 2.0, 0.1, 0.2, 1.3)
        >>> p = lead_jax.theory.safe_parameters(c)
        >>> lead_jax.theory.consensus_bound(c, p, 1.0, [0, 50]).round(3).tolist()
        [2.0, 0.095]
    """
    return 2 * first * rate(c, p) ** np.asarray(steps) + 2 * noise_floor(c, p, variance)


def diminishing_schedules(c: Constants, theta4: float | None = None) -> Parameters:
    """Theorem 2's schedules, with which the mean of E‖x_i - x*‖² falls as O(1/k) under noise.

    Args:
        c: The constants.
        theta4: The ratio γ/η, below μ/(Cβ). By default half of that, or L/β if that is less.

    Returns:
        Schedules for `lead`.

    Examples:
        >>> c = lead_jax.theory.Constants(0.5, 2.0, 0.1, 0.2, 1.3)
        >>> p = lead_jax.theory.diminishing_schedules(c)
        >>> [round(p.learning_rate(step), 3) for step in (0, 1000)]
        [0.8, 0.021]
    """
    big_c, beta = c.compression, c.largest
    limit = _ratio(c.mu, big_c * beta)
    theta4 = min(limit / 2, c.smoothness / beta) if theta4 is None else theta4
    checks.number("theta4", theta4, 0, limit, "()")
    theta1, theta2 = c.least_positive / 2, big_c * beta / (2 * (1 + big_c))
    # At C = 0 the printed θ₂ is 0, and would stop the decay. But H then plays no part.
    theta2 = theta2 or min(theta1, beta / 4)
    root = 3 * big_c + 1 + math.sqrt((3 * big_c + 1) ** 2 - 4 * big_c)
    theta5 = min(
        learning_rate_limit(c),
        2 * (c.mu - big_c * beta * theta4) / c.mu**2,
        4 / (root * beta * theta4),  # The paper's third term, with C cancelled.
        2 / (beta * theta4),
    )
    decay = min(theta1, theta2) * theta4 * theta5

    def schedule(scale: float) -> Callable[[Any], Any]:
        return lambda step: scale * 2 * theta5 / (decay * step + 2)

    return Parameters(schedule(1), schedule(theta2 * theta4), schedule(theta4))


def _progress(c: Constants, learning_rate: float) -> float:
    return c.mu * learning_rate * (2 - c.mu * learning_rate)


def _a1(c: Constants, gamma: float) -> float:
    return 4 * (1 + c.compression) / (c.compression * c.largest * gamma + 2)


def _ratio(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator > 0 else math.inf
