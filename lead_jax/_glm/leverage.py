"""How much of all that some rows say, in some direction, rests on one of them.

A row with a leverage near 1 stands alone there, and no weight can hide it.
"""

import numpy as np
from scipy import sparse

from lead_jax.data._dataset import Matrix, dense

MOST_LEVERAGE = 0.9
_FLATTEST = 1e-14  # A direction with less of the columns' squares than this is rounding.
_ENTRIES_AT_ONCE = 2**20


def inverse_root(gram: np.ndarray, squares: np.ndarray | None = None) -> np.ndarray:
    """R with xᵀ gram⁻¹ x = ‖x R‖². A row that leaves the others' span gets a huge value.

    `squares` are the columns' own, where `gram` is of what is left of them.
    """
    scale = np.sqrt((gram.diagonal() if squares is None else squares).clip(1e-200))
    values, vectors = np.linalg.eigh(gram / scale / scale[:, None])
    return vectors / np.sqrt(values.clip(_FLATTEST * max(1, len(gram) / 10))) / scale[:, None]


@np.errstate(over="ignore")
def squared_lengths(x: Matrix, root: np.ndarray) -> np.ndarray:
    step = max(1, _ENTRIES_AT_ONCE // max(1, x.shape[1]))
    parts = (x[start : start + step] @ root for start in range(0, max(1, x.shape[0]), step))
    return np.concatenate([np.einsum("ij,ij->i", part, part) for part in parts])


def leverages(x: Matrix) -> np.ndarray:
    """The diagonal of the hat matrix, with an intercept. A sparse x should be nearly centred."""
    if not x.shape[0]:
        return np.zeros(0)
    if sparse.issparse(x):
        x = sparse.hstack([np.ones((x.shape[0], 1)), x], format="csr")
        return squared_lengths(x, inverse_root(dense(x.T @ x)))
    x = x - x[0]  # So that a constant column is exactly 0.
    x -= x.mean(axis=0)
    x /= np.maximum(x.max(axis=0), -x.min(axis=0)).clip(1e-200)  # Or squares may overflow.
    if x.shape[1] == 1:  # Each column that is described comes here, and needs no matrix.
        squares = np.square(x[:, 0])
        return 1 / len(x) + squares / max(squares.sum(), 1)
    return 1 / len(x) + squared_lengths(x, inverse_root(x.T @ x))
