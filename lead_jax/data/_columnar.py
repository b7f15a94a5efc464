"""Tables that name and type their columns: DataFrames, Parquet, and SPSS's, Stata's and SAS's."""

import collections
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lead_jax._utils import checks
from lead_jax.data import _numbers, _sources
from lead_jax.data._choices import Columns
from lead_jax.data._dataset import limit_table
from lead_jax.data._date_formats import as_dates
from lead_jax.data._grid import Grid, Labels
from lead_jax.data._spelling import fold, tidy, without_point

_PARQUET = (".parquet", ".pq")
_STATISTICAL = {  # pyreadstat's functions.
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".dta": "read_dta",
    ".xpt": "read_xport",
    ".sas7bdat": "read_sas7bdat",
}
SUFFIXES = (*_PARQUET, *_STATISTICAL)


def is_partitioned(folder: Path) -> bool:
    """Whether a folder is one Parquet table, with a subfolder such as year=2024 for each part."""
    parts = (entry for entry in folder.glob("*=*") if entry.is_dir())
    return any(file.suffix in _PARQUET for part in parts for file in part.rglob("*"))


def read_columns(path: Path, suffix: str, choices: Columns) -> Grid:
    if suffix in _PARQUET:
        frame, index = _parquet(path, choices)
        return _grid(frame, _orders(frame) if choices.rules.value_labels else {}, index)
    return _grid(*_statistical(path, suffix, choices))


def read_dataframe(frame: pd.DataFrame, source: object, choices: Columns) -> Grid:
    """Its index is no column."""
    limit_table(source, len(frame), len(frame.columns), 64)
    if frame.empty:
        raise ValueError(f"{source} has no rows, or no columns.")
    return _grid(frame, _orders(frame) if choices.rules.value_labels else {})


def _grid(frame: pd.DataFrame, labels: Mapping[str, Labels], index: tuple[str, ...] = ()) -> Grid:
    names = ["" if name.startswith("__index_level_") else name for name in map(str, frame.columns)]
    values = frame.astype(object).where(frame.notna(), "").to_numpy()
    cells = np.vstack([np.array(names, object), np.frompyfunc(str, 1, 1)(values)])
    return Grid(cells, np.arange(len(cells)), named=True, row_names=index, labels=labels)


def _orders(frame: pd.DataFrame) -> dict[str, Labels]:
    """The levels of pandas' categorical columns, where someone has put them in an order."""
    found = {}
    for name, dtype in frame.dtypes.items():
        if not isinstance(dtype, pd.CategoricalDtype):
            continue
        levels = dtype.categories
        names = [tidy(str(level)) for level in levels]
        if dtype.ordered or not levels.is_monotonic_increasing:
            found[fold(str(name))] = Labels(dict(zip(names, range(len(names)), strict=True)), True)
        elif pd.api.types.is_any_real_numeric_dtype(levels):
            found[fold(str(name))] = Labels(dict(zip(names, levels, strict=True)), True)
    return found


def _parquet(path: Path, choices: Columns) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The rows, and the columns that pandas saved as their index."""
    arrow, parquet = (checks.optional_module(m, "tables") for m in ("pyarrow", "pyarrow.parquet"))
    try:
        source = path if path.is_dir() else io.BytesIO(_sources.read_bytes(path, choices.part))
        # As plain values, the partitions' keys may be null.
        keys = checks.optional_module("pyarrow.dataset", "tables").HivePartitioning.discover()
        dataset = parquet.ParquetDataset(source, partitioning=keys)
        parts = dataset.fragments
        limit_table(path, sum(part.metadata.num_rows for part in parts), len(dataset.schema), 64)
        stored = parts[0].physical_schema.names
        if path.is_dir():  # One part may have whole numbers where another has fractions.
            schemas = [dataset.schema, *(part.physical_schema for part in parts)]
            schema = arrow.unify_schemas(schemas, promote_options="permissive")
            dataset = parquet.ParquetDataset(source, schema=schema, partitioning=keys)
        table = dataset.read()
        about = table.schema.pandas_metadata or {}
        frame = table.to_pandas(ignore_metadata=True, integer_object_nulls=True)
    except arrow.ArrowTypeError as error:
        raise ValueError(f"The parts of {path} differ ({error}). Save them alike.") from None
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"{path} is damaged, or not Parquet ({error}). Save it again.") from None
    # Other writers than pandas list a column's values as they meet them, which is no order.
    categorical = {c["name"] for c in about.get("columns", ()) if c["pandas_type"] == "categorical"}
    unordered = [name for name in frame.select_dtypes("category") if name not in categorical]
    frame = frame.astype(dict.fromkeys(unordered, object))
    if not choices.rules.parquet_index:
        return frame, ()
    # The file has these last, where the target is expected.
    index = tuple(name for name in about.get("index_columns", ()) if isinstance(name, str))
    return frame[sorted(frame, key=lambda name: name in stored and name not in index)], index


def _statistical(
    path: Path, suffix: str, choices: Columns
) -> tuple[pd.DataFrame, dict[str, Labels]]:
    """Codes become their labels, and the values that the file declares as missing become gaps."""
    module = checks.optional_module("pyreadstat", "tables")
    read, content = getattr(module, _STATISTICAL[suffix]), _sources.read_bytes(path, choices.part)
    options = {"encoding": choices.encoding} if choices.encoding and suffix != ".por" else {}
    own_dates = choices.rules.all_date_formats  # pyreadstat knows only some of the formats.
    with_gaps = {"user_missing": True} if _STATISTICAL[suffix] == "read_sav" else {}
    try:
        declared = read(io.BytesIO(content), metadataonly=True, **options, **with_gaps)[1]
        limit_table(path, declared.number_rows or 0, declared.number_columns, 64)
        frame, about = read(io.BytesIO(content), disable_datetime_conversion=own_dates, **options)
    except (module.ReadstatError, module.PyreadstatError, UnicodeError) as error:
        raise ValueError(
            f"{path} cannot be read ({error}). Save it again, or give its --encoding."
        ) from None
    labels = {}
    for name in frame.columns:
        column, named = frame[name], about.variable_value_labels.get(name, {})
        form, dates = about.original_variable_types.get(name) or "", None
        if own_dates and pd.api.types.is_numeric_dtype(column):
            dates = as_dates(column.to_numpy(float), form, suffix)
        if dates is not None:
            frame[name], named = dates, {}
        if choices.rules.value_labels:
            named = _distinct_labels(named)
            labels[fold(name)] = _labels(column, named, declared.missing_ranges.get(name, ()))
        if named:
            frame[name] = [named.get(value, value) for value in column]
    return frame, labels


def _distinct_labels(labels: Mapping[Any, str]) -> dict[Any, str]:
    """Two codes with one label stay two values, and a blank label is none."""
    tidied = {code: tidy(label) for code, label in labels.items() if tidy(label)}
    uses = collections.Counter(map(str.casefold, tidied.values()))
    return {
        code: label if uses[label.casefold()] == 1 else f"{label} ({without_point(str(code))})"
        for code, label in tidied.items()
    }


def _labels(column: pd.Series, named: Mapping[Any, str], gaps: Any) -> Labels:
    ranges = (dict.fromkeys(without_point(str(gap[end])) for end in ("lo", "hi")) for gap in gaps)
    declared_gaps = tuple(map(" to ".join, ranges)) if column.isna().any() else ()
    codes = {label: float(code) for code, label in named.items() if not isinstance(code, str)}
    if all(_numbers.parse(label, ".") is not None for label in codes):  # As doses of 10 and 20.
        return Labels(declared_gaps=declared_gaps)
    values = column.dropna().unique()
    are_categories = 2 * sum(value in named for value in values) > len(values)
    return Labels(codes, are_categories, declared_gaps)
