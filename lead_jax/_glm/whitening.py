"""A change of basis after which a model's columns are well scaled, and none is aliased."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# As in R, a column is aliased if the earlier ones leave under 1e-7 of its spread unexplained.
_ALIASED = 1e-14
_ROUNDING = 1e-14  # Of a column's mean. A spread below that is no more than its last digits.
_MEASURABLE = 1e-9  # Sums of products show an unexplained share of the squares only down to this.


class Basis(NamedTuple):
    """
    Attributes:
        matrix: The columns times this are the new ones.
        aliased: For each column that is left out, the earlier ones that make it up.
    """

    matrix: np.ndarray
    aliased: dict[int, list[int]]


def standardizing(squares: np.ndarray, means: np.ndarray) -> Basis:
    """Give each column unit spread, as a penalty needs. `squares` are the columns' mean squares."""
    constant = squares <= np.square(10 * _ROUNDING * means)
    matrix = np.diag(1 / np.sqrt(np.where(constant, 1, squares)))[:, ~constant]
    return Basis(matrix, {int(j): [] for j in np.flatnonzero(constant)})


def orthonormalizing(
    gram: np.ndarray,
    squares: np.ndarray,
    centre: np.ndarray,
    measured_again: Callable[[np.ndarray], np.ndarray],
) -> Basis:
    """Make the columns orthonormal, each in turn.

    Products square the condition number, so they cannot tell a cubic in the calendar year from an
    aliased column. Where that is in doubt, `measured_again` gives the Gram matrix of the columns
    times a matrix, which takes out what the first pass could explain.
    """
    negligible = np.maximum(_ALIASED * squares, np.square(_ROUNDING * centre))
    matrix, residuals = _gram_schmidt(gram, np.maximum(_MEASURABLE * squares, negligible))
    if (squares[residuals == 0] > negligible[residuals == 0]).any():
        gram = measured_again(matrix)
        least = np.maximum(_MEASURABLE * gram.diagonal(), negligible)
        refined, residuals = _gram_schmidt(gram, least)
        matrix = np.einsum("ij,jk->ik", matrix, refined, optimize=False)
    aliased = {}
    for j in np.flatnonzero(residuals == 0).tolist():
        makers = np.square(matrix[:j, j]) * squares[:j] > 1e-10 * squares[j]
        aliased[j] = np.flatnonzero(makers).tolist()
    kept = residuals > 0
    return Basis(matrix[:, kept] / np.sqrt(residuals[kept]), aliased)


def _gram_schmidt(gram: np.ndarray, least: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrix that takes earlier columns out of later ones, and the mean square that is left.

    That is 0 where it is not above `least`. There is no BLAS, as all sites must get the same bits.
    """
    left, matrix, residuals = gram.copy(), np.eye(len(gram)), np.zeros(len(gram))
    for j in range(len(gram)):
        if left[j, j] > least[j]:
            shares, rest = left[j, j + 1 :] / left[j, j], slice(j + 1, None)
            matrix[:, rest] -= np.outer(matrix[:, j], shares)
            left[rest, rest] -= np.outer(left[rest, j], shares)
            residuals[j] = left[j, j]
    return matrix, residuals
