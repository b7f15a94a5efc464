"""How each column becomes features. The encoding is found in training, and saved in the model."""

import hashlib
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from lead_jax._glm.design.kinds import not_a_number
from lead_jax._glm.design.shares import TableShare
from lead_jax._glm.design.spelling import distinct, key
from lead_jax.data._cells import CellError, Cells
from lead_jax.data._dataset import Feature, Kind, Matrix, limit_array

_DENSE_UP_TO = 2**24
_HASHES, _BUCKETS = 2, 32  # Two categories share both of their features once in a thousand.


def names_of(features: Sequence[Feature]) -> tuple[str, ...]:
    def names(feature: Feature) -> list[str]:
        if feature["kind"] == "hashed":
            return [f"{feature['name']}#{k}" for k in range(_HASHES * _BUCKETS)]
        return [f"{feature['name']}={c}" for c in feature.get("categories", ())] or [
            feature["name"]
        ]

    return tuple(name for feature in features for name in names(feature))


def encode(
    features: Sequence[Feature], share: TableShare, notes: list[str], all_rows: int | None = None
) -> Matrix:
    """A category that training never saw sets none of its column's features.

    `all_rows` counts those of all shares, so that all are dense or all are sparse.
    """
    blocks = []
    for feature in features:
        cells = share.cells(feature["name"])
        where = f"{cells.tables[0].path}: {cells.name!r}"
        if feature["kind"] == "hashed":
            blocks.append(_hashed(cells))
            continue
        if feature["kind"] == "category":
            position = {key(name): i for i, name in enumerate(feature["categories"])}
            found = np.array([position.get(word, -1) for word in category_keys(cells)])
            if (new := found < 0).any():
                notes.append(
                    f"{where} has a new category, such as {cells.example(new)}, in"
                    f" {cells.rows_with(new):,} rows. It counts as none of the known ones."
                )
            rows = np.flatnonzero(~new[cells.codes])
            ones = (np.ones(len(rows)), (rows, found[cells.codes[rows]]))
            blocks.append(sparse.csr_array(ones, shape=(len(cells.codes), len(position))))
            continue
        values = own_values(share, cells.name, feature["kind"], feature.get("day_first"))
        if (empty := np.isnan(values)).any():
            if "fill" not in feature:
                raise cells.error(cells.missing(True), "is missing.", "The model has no fill.")
            fill = "its centre" if np.isnan(feature["fill"]) else f"{feature['fill']:.6g}"
            notes.append(f"{where} has {empty.sum():,} missing, filled with {fill}.")
        blocks.append(np.where(empty, feature.get("fill", 0), values)[:, None])
    shape = blocks[0].shape[0], sum(block.shape[1] for block in blocks)
    if (all_rows or shape[0]) * shape[1] > _DENSE_UP_TO and shape[1] > 8 * len(blocks):
        return sparse.hstack(list(map(sparse.csr_array, blocks)), format="csr")
    limit_array(cells.tables[0].path, shape, 8)
    return np.hstack([b.toarray() if sparse.issparse(b) else b for b in blocks])


def _hashed(cells: Cells) -> sparse.csr_array:
    """Features that need no list of the categories."""
    digests = (hashlib.sha256(word.encode()).digest()[:_HASHES] for word in category_keys(cells))
    places = np.frombuffer(b"".join(digests), np.uint8).reshape(-1, _HASHES) % _BUCKETS
    places = (places + _BUCKETS * np.arange(_HASHES))[cells.codes].ravel()
    entries = np.full(len(places), _HASHES**-0.5), (np.arange(len(places)) // _HASHES, places)
    return sparse.csr_array(entries, shape=(len(cells.codes), _HASHES * _BUCKETS))


def own_values(
    share: TableShare, name: str, kind: Kind, day_first: bool | None = None
) -> np.ndarray:
    """Each row's number, or NaN where it is missing. `day_first` is for ambiguous dates."""
    cells = share.cells(name)
    values = cells.numbers
    if kind == "date":
        values = cells.days(_day_first(share.file.cells(name), day_first))
    elif kind == "boolean":
        values = np.where(np.isin(cells.numbers, (0, 1)), cells.numbers, cells.truths)
    if (bad := np.isnan(values) & ~cells.missing(among_numbers=True)).any():
        if kind == "number":
            raise not_a_number(cells, bad)
        raise cells.error(bad, f"is no {kind}.", "Correct it, or name it as missing with --na.")
    return values[cells.codes]


def _day_first(cells: Cells, otherwise: bool | None) -> bool | None:
    try:
        return cells.day_first()
    except CellError:
        if otherwise is None:
            raise
        return otherwise


def gaps(cells: Cells, among_numbers: bool) -> np.ndarray:
    """Which rows have no value."""
    return cells.missing(among_numbers)[cells.codes]


def categories_of(cells: Cells) -> list[str]:
    return distinct(_category_words(cells))


def category_keys(cells: Cells) -> np.ndarray:
    return np.array(list(map(key, _category_words(cells))), object)


def _category_words(cells: Cells) -> np.ndarray:
    return np.where(cells.missing(among_numbers=False), "", cells.words)
