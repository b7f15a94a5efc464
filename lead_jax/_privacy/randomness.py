"""Random numbers that nobody can repeat, and the same numbers from a pair's secret stream."""

import math
import secrets

import numpy as np
from scipy import special


def uniform_from(stream: bytes) -> np.ndarray:
    """A number for each 8 bytes. They are odd multiples of 2⁻⁵³, so neither 0 nor 1."""
    return ((np.frombuffer(stream, "<u8") >> 11) | 1) * 2.0**-53


def normal_from(stream: bytes) -> np.ndarray:
    return special.ndtri(uniform_from(stream))


def uniform(*shape: int) -> np.ndarray:
    """From the operating system."""
    return uniform_from(secrets.token_bytes(8 * math.prod(shape))).reshape(shape)


def normal(*shape: int) -> np.ndarray:
    return special.ndtri(uniform(*shape))
