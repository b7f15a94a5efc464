"""Sites agree on how their tables become features, from names, counts and sums alone."""

import dataclasses
from collections.abc import Callable
from pathlib import Path

import numpy as np

from lead_jax._sites.pool import Pool
from lead_jax._sites.wire import Header
from lead_jax.data import _encoding, _tabular
from lead_jax.data._cells import Cells
from lead_jax.data._choices import Columns
from lead_jax.data._dataset import Dataset, Encoding, Feature, Kind
from lead_jax.data._table import fold

_MOST_CATEGORIES = 10_000
_FEW_LABELS = 30


@dataclasses.dataclass(frozen=True)
class OwnTable:
    """A site's table, read before any link is made, so that its faults show at once."""

    parsed: _tabular.Parsed
    kinds: dict[str, Kind | None]  # None for a column that is empty here.
    identifiers: set[str]

    @classmethod
    def read(cls, path: Path, choices: Columns, notes: list[str]) -> "OwnTable":
        parsed = _tabular.parse([path], choices, notes)
        kinds, identifiers = _tabular.survey(parsed)
        return cls(parsed, kinds, identifiers)

    def settings(self) -> dict[str, object]:
        return {"target": fold(self.parsed.target), "columns": sorted(map(fold, self.kinds))}

    def agreed(self, pool: Pool, report: Callable[[str], None]) -> Dataset:
        parsed = self.parsed
        own = {fold(name): name for name in self.kinds}
        told: Header = {
            key: {"name": name, "kinds": [self.kinds[name]], "id": name in self.identifiers}
            for key, name in own.items()
        }
        columns = pool.merge(told, _merged)
        kinds = {}
        for key, column in columns.items():
            found = set(column["kinds"]) - {None}
            if not found or column["id"]:
                report(f"{column['name']!r} is empty or an identifier, and is left out.")
            elif found <= {"number", "boolean"} or len(found) == 1:
                kinds[key] = min(found)
            else:
                kinds[key] = "category"
        if not kinds:
            raise ValueError("The sites have no feature but empty columns and identifiers.")
        parsed = _tabular.without_gaps(parsed, {own[key]: kinds[key] for key in kinds}, [])
        summaries = {key: _summary(parsed.cells_of(own[key]), kinds[key]) for key in kinds}
        summaries = pool.merge(summaries, _merged)
        features = [
            _feature(columns[k]["name"], kinds[k], summaries[k], parsed.choices) for k in kinds
        ]
        for feature, summary in zip(features, summaries.values(), strict=True):
            if "categories" in feature:
                report(f"{feature['name']!r} has {len(feature['categories'])} categories in all.")
            elif summary["gaps"]:
                filled = f"filled with {feature['fill']:.6g}"
                report(f"{feature['name']!r} has {summary['gaps']:,} missing in all, {filled}.")

        as_text = pool.max([parsed.labels().dtype.kind == "U"]) > 0
        # Each site reads its own dates, in its own order of day and month.
        local = [_dated(f, parsed.cells_of(f["name"])) for f in features]
        table = parsed.tables[0]
        encoding = Encoding(
            columns=list(table.names),
            target=parsed.target,
            decimal=parsed.marks[0],
            na=list(parsed.choices.na),
            features=local,
        )
        return Dataset(
            _encoding.encode(encoding["features"], parsed.cells_of, []),
            parsed.labels(bool(as_text)),
            feature_names=_encoding.names_of(features),
            encoding=encoding,
            is_quantity=not as_text and bool(parsed.cells_of(parsed.target).signed().any()),
        )


def classes_of(dataset: Dataset, pool: Pool, model: str | None) -> np.ndarray | None:
    """All sites' classes, or None for a quantity. A quantity's values are never sent."""
    labels = dataset.labels
    values, text = np.unique(labels), labels.dtype.kind in "Ub"
    few = text or not (dataset.is_quantity or np.any(labels % 1) or len(values) > _FEW_LABELS)
    if model == "linear" or (model is None and pool.max([not few]) > 0):
        return None
    told = {"labels": {"values": values[: _MOST_CATEGORIES + 1].tolist(), "rows": len(labels)}}
    merged = pool.merge(told, _merged)["labels"]
    classes = np.array(sorted(merged["values"]))
    if model is None and not text and len(classes) > min(_FEW_LABELS, max(2, merged["rows"] // 5)):
        return None
    return classes


def _summary(cells: Cells, kind: Kind) -> Header:
    if kind == "category":
        return {"categories": _encoding.categories_of(cells)[: _MOST_CATEGORIES + 1]}
    feature = Feature(name=cells.name, kind=kind)
    values = _encoding.values_of(cells, _dated(feature, cells))
    gaps = int(np.isnan(values).sum())
    return {"sum": float(np.nansum(values)), "count": len(values) - gaps, "gaps": gaps}


def _dated(feature: Feature, cells: Cells) -> Feature:
    return feature | {"day_first": cells.day_first()} if feature["kind"] == "date" else feature


def _feature(name: str, kind: Kind, summary: Header, choices: Columns) -> Feature:
    if kind != "category":
        fill = 0.0 if choices.missing == "zero" else summary["sum"] / max(summary["count"], 1)
        return Feature(name=name, kind=kind, fill=fill)
    if len(summary["categories"]) > _MOST_CATEGORIES:
        raise ValueError(f"{name!r} has over {_MOST_CATEGORIES:,} categories. Use --ignore.")
    return Feature(name=name, kind=kind, categories=_encoding.distinct(summary["categories"]))


def _merged(first: Header, second: Header) -> Header:
    """Lists are joined, numbers added, and flags are true if either is. A name is the first's."""

    def merge(a: object, b: object) -> object:
        if isinstance(a, list) and isinstance(b, list):
            return list(dict.fromkeys(a + b))
        return a if isinstance(a, str) else a or b if isinstance(a, bool) else a + b  # type: ignore[operator]

    return {
        key: {k: merge(v, second[key][k]) for k, v in own.items()} for key, own in first.items()
    }
