"""What a private run learns of its data before it trains.

The columns' names and kinds, the list of classes and the number of rows are taken to be public.
Categories are hashed, so none is ever named. The scaling is paid for.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from lead_jax._analysis import levels
from lead_jax._analysis.pool import PlanPool, RehearsalPool
from lead_jax._glm.design import agreement, encoding, kinds, spelling, targets
from lead_jax._glm.design.shares import Refusal, TableShare, names_in, owners_of
from lead_jax._glm.design.table import encoding_of
from lead_jax._glm.design.tally import counted
from lead_jax._glm.pool import LocalPool
from lead_jax._privacy import scaling
from lead_jax.data import _numbers
from lead_jax.data._dataset import Dataset, Feature, Kind, dense

_KINDS: tuple[Kind, ...] = ("number", "boolean", "date", "category")
_SPREADS = 3.0  # A scaled value is cut off here.


class Noised(NamedTuple):
    """The last two arguments of `scaling.learn`."""

    noise: float
    release: Callable[[np.ndarray], np.ndarray]


def own_kinds(share: TableShare) -> dict[str, Kind | None]:
    """Of the features and the target. A bad cell shows here, before anything leaves."""
    found: dict[str, Kind | None] = {}
    for counts in counted([share], LocalPool(), [*share.candidates, share.target]):
        name, is_target = counts.name, counts.name == share.target
        if is_target or not kinds.is_named_as_identifier(name, share.choices):
            kind = kinds.kind_of(counts, share.choices, is_target)
            if not kinds.is_flagged(name, share.choices.categorical):
                kinds.check_slips(share, name, counts.total, kind)
            found[name] = kind if counts.total.present else None
            if kind and kind != "category":
                encoding.own_values(share, name, kind)
    return found


def features_of(shares: Sequence[TableShare], pool: PlanPool) -> list[Feature]:
    """A gap is NaN in them, until the scaling fills it."""
    target, names = agreement.columns_of(shares, pool)
    names = [name for name in names if not kinds.is_named_as_identifier(name, shares[0].choices)]

    def votes(share: TableShare) -> list[list[bool]]:
        own, table = own_kinds(share), share.tables[0]
        return [[own[table.find(name)] == kind for kind in _KINDS] for name in (*names, target)]

    features = []
    for name, used in zip(
        (*names, target), pool.about("each column's kind").max(map(votes, shares)), strict=True
    ):
        found = [kind for kind, is_used in zip(_KINDS, used, strict=True) if is_used]
        if len(found) > 1 and found != ["number", "boolean"]:
            raise Refusal(
                f"{name!r} holds a {found[0]} at some sites, and a {found[-1]} at others. Write it"
                f" alike, or add --categorical {name!r} or --ignore {name!r} at every site."
            )
        if name != target and found:
            is_number = found[-1] != "category"
            features.append(
                Feature(name=name, kind=found[-1], fill=np.nan)
                if is_number
                else Feature(name=name, kind="hashed")
            )
    if not features:
        raise Refusal("The table has no feature but empty columns and identifiers.")
    return features


def dataset_of(shares: Sequence[TableShare], features: Sequence[Feature]) -> Dataset:
    """Each row is encoded by itself. One with no target is left out."""
    first, rows = shares[0], sum(share.rows for share in shares)
    numeric = all(
        own_kinds(dataclasses.replace(s, candidates=()))[s.target] != "category" for s in shares
    )
    shares = [share.only(~encoding.gaps(share.cells(share.target), numeric)) for share in shares]
    cells = [share.cells(share.target) for share in shares]
    labels = np.concatenate([own.numbers[own.codes] if numeric else names_in(own) for own in cells])
    sites = np.repeat([share.name for share in shares], [share.rows for share in shares])
    return Dataset(
        np.vstack([dense(encoding.encode(features, share, [])) for share in shares]),
        labels,
        feature_names=encoding.names_of(features),
        sites=sites if len(shares) > 1 else owners_of(shares[0]),
        encoding=encoding_of(features, [first]),
        rows_dropped=rows - len(labels),
    )


def in_a_simulation(shares: Sequence[TableShare]) -> Dataset:
    return dataset_of(shares, features_of(shares, RehearsalPool()))


def classes_of(
    dataset: Dataset, pool: PlanPool, classify: bool | None, given: str | None, least: int
) -> list[Any] | None:
    """Only those of which some site has `least` rows are named, and nobody learns which site."""
    labels = dataset.labels
    is_text = labels.dtype.kind == "U"
    if given:
        names = [name.strip() for name in given.split(",")]
    else:
        values, counts = np.unique(labels, return_counts=True)
        if classify is None and not dataset.is_images:
            varied = targets.are_varied(values)
            classify = not pool.about("whether the target is a quantity").max([varied])
        if classify is False:
            return None
        own = [(0, name) for name in targets.names_of(values[counts >= least])]
        fitting = [entry for entry in own if len(entry[1].encode()) <= levels.LONGEST_NAME]
        names = [name for _, name in levels.pooled(pool, [fitting])]
    numbers = [_numbers.parse(name, ".") for name in names]
    classes: list[Any] = sorted(spelling.distinct(names, any_case=True))
    if labels.dtype == bool:
        classes = [False, True]
    elif not is_text and None not in numbers:
        classes = sorted({int(n) if n % 1 == 0 else n for n in numbers if n is not None})
    if not 2 <= len(classes) <= targets.MOST_CLASSES:
        raise Refusal(
            f"The target has {len(classes):,} classes with {least} rows or more at some site. List"
            " them, as in --classes no,yes, or use --problem linear."
        )
    return classes


def needs_scaling(dataset: Dataset, is_quantity: bool) -> bool:
    return bool(is_quantity or _numeric(dataset).any())


def scaled(dataset: Dataset, is_quantity: bool, rows: float, noised: Noised) -> dict[str, Any]:
    """For the model's description."""
    numeric, about = _numeric(dataset), dict[str, Any]()
    columns = (
        dense(dataset.features)[:, numeric] if numeric.any() else np.zeros((len(dataset.labels), 0))
    )
    columns = np.c_[columns, dataset.labels] if is_quantity else columns
    centres, spreads = scaling.learn(columns.astype(float), rows, *noised)
    if is_quantity:
        about["target"] = {"mean": centres[-1], "scale": spreads[-1]}
    if numeric.any():
        mean, scale = np.zeros(len(numeric)), np.ones(len(numeric))
        mean[numeric], scale[numeric] = centres[: numeric.sum()], spreads[: numeric.sum()]
        about |= {"mean": mean.tolist(), "scale": scale.tolist(), "clip": _SPREADS}
    return about


def filled(features: Sequence[Feature], description: dict[str, Any]) -> list[Feature]:
    """A gap stands for its column's centre."""
    centres = dict(zip(description["features"], description.get("mean", ()), strict=False))
    return [f | {"fill": centres[f["name"]]} if "fill" in f else f for f in features]


def _numeric(dataset: Dataset) -> np.ndarray:
    """Pixels and LIBSVM's columns come scaled."""
    if dataset.encoding:
        own = dataset.encoding["features"]
        return np.repeat(
            [f["kind"] != "hashed" for f in own], [len(encoding.names_of([f])) for f in own]
        )
    is_plain = dataset.features.ndim == 2 and isinstance(dataset.features, np.ndarray)
    return np.ones(dataset.features.shape[1] * is_plain, bool)
