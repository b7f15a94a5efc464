"""Sparse rows as arrays of fixed shapes, which JAX can multiply without making them dense."""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from lead_jax.data._dataset import limit_array

_PIECE = 8


class Padded(NamedTuple):
    """Each row's entries, padded with zeros to the longest's number. Rows can be drawn from it."""

    values: Any
    columns: Any

    def times(self, weights: jax.Array) -> jax.Array:
        taken = weights.at[self.columns].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return (self.values.reshape(self.values.shape + (1,) * (weights.ndim - 1)) * taken).sum(1)


class Pieces(NamedTuple):
    """A whole share, with long rows cut into short pieces, so that little of it is padding."""

    entries: Padded
    row: Any  # Of each piece.
    labels: Any
    weights: Any  # Of each row in the loss. Padding has none.

    def times(self, weights: jax.Array) -> jax.Array:
        parts, rows = self.entries.times(weights), len(self.labels)
        return jax.ops.segment_sum(parts, self.row, rows, True, mode="promise_in_bounds")


def padded(rows: sparse.csr_array, width: int) -> Padded:
    limit_array("Drawing mini-batches from these sparse rows", (rows.shape[0], width), 12)
    return _filled(rows, np.arange(rows.shape[0]) * width, (rows.shape[0], width))


def piece_counts(rows: sparse.csr_array) -> np.ndarray:
    return -(-np.diff(rows.indptr) // _PIECE)


def in_pieces(
    rows: sparse.csr_array, labels: np.ndarray, weight: float, most_rows: int, most_pieces: int
) -> Pieces:
    counts, spare = piece_counts(rows), (0, most_rows - len(labels))
    entries = _filled(rows, (np.cumsum(counts) - counts) * _PIECE, (most_pieces, _PIECE))
    row = np.repeat(np.arange(len(labels), dtype=np.int32), counts)
    row = np.pad(row, (0, most_pieces - len(row)), constant_values=len(labels) - 1)
    weights = np.full(len(labels), weight, rows.dtype)
    return Pieces(entries, row, np.pad(labels, spare), np.pad(weights, spare))


def _filled(rows: sparse.csr_array, starts: np.ndarray, shape: tuple[int, int]) -> Padded:
    places = np.arange(rows.nnz) + np.repeat(starts - rows.indptr[:-1], np.diff(rows.indptr))
    values, columns = np.zeros(shape, rows.dtype), np.zeros(shape, np.int32)
    values.flat[places], columns.flat[places] = rows.data, rows.indices
    return Padded(values, columns)
