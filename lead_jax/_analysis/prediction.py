"""A plan's model as a file, and that file's formula applied to new rows."""

from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import pandas as pd

from lead_jax._analysis import expressions, formulas, holders
from lead_jax._analysis.cohorts import positions
from lead_jax._analysis.design import matrix_of
from lead_jax._analysis.expressions import Expression
from lead_jax._analysis.holders import Holder
from lead_jax._analysis.plan import Declared, Model, Plan
from lead_jax._analysis.results import Fit, Results
from lead_jax.data._choices import Columns
from lead_jax.data._table import fold

_KINDS = {"gaussian": "linear", "binomial": "logistic", "multinomial": "logistic"}


class Stored(msgspec.Struct):
    """`formula` in a model's description. A factor is a text, and whether that is one column."""

    terms: list[list[tuple[str, bool]]]
    offset: tuple[str, bool] | None
    levels: dict[str, list[str]]
    columns: dict[str, Declared]


def model_of(
    plan: Plan, model: Model, fit: Fit, results: Results
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """The parameters and the description. An offset is one more feature, with a weight of 1."""
    names = list(dict.fromkeys(row.term for row in fit.coefficients))
    values = np.reshape([row.estimate or 0.0 for row in fit.coefficients], (-1, len(names))).T
    values = np.pad(values, ((0, 0), (1, 0))) if len(fit.classes) > 2 else values[:, 0]
    first = int(model.has_intercept)
    params = {"weights": values[first:], "bias": values[0] * first}
    if model.offset:
        params["weights"], names = np.append(params["weights"], 1), [*names, model.offset.text]

    def stored(own: Expression) -> tuple[str, bool]:
        return own.text, own.text == own.column

    used = [*model.formula.factors, *filter(None, [model.offset])]
    formula = Stored(
        [list(map(stored, term)) for term in model.formula.terms],
        stored(model.offset) if model.offset else None,
        fit.levels,
        {
            name: msgspec.structs.replace(plan.declared(name), type=results.types[name])
            for own in used
            for name in own.columns
        },
    )
    about = {
        "model": _KINDS.get(fit.family, fit.family),
        "features": names[first:],
        "input_shape": [len(names) - first],
        "formula": msgspec.to_builtins(formula),
        "sites": results.sites,
        "status": fit.status,
    }
    if about["model"] == "logistic":
        about["classes"] = fit.classes if model.outcome.text in fit.levels else [0, 1]
    return params, about


def features_of(
    path: Path, description: dict[str, Any], choices: Columns, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Those of the rows that the model can predict, and which rows those are."""
    stored = msgspec.convert(description["formula"], Stored)

    def expression(own: tuple[str, bool]) -> Expression:
        return Expression.of_column(own[0]) if own[1] else expressions.parse(own[0])

    terms = tuple(tuple(map(expression, term)) for term in stored.terms)
    formula = formulas.Formula(Expression.of_column(""), terms)
    share = holders.marked(
        holders.share_of("", path, stored.columns, choices, notes), stored.columns
    )
    if lacking := [name for name in stored.columns if fold(name) not in share.tables[0].index]:
        raise ValueError(f"{path} lacks the model's columns {lacking[:8]}. Add them.")
    columns = {n: holders.read_column(share, n, own, False) for n, own in stored.columns.items()}
    holder = Holder(path.name, share.rows, columns, 1, ())
    offsets = [expression(stored.offset)] if stored.offset else []
    usable = holder.complete(list(columns))
    for own in (*formula.factors, *offsets):
        if isinstance(values := holder.values(own), pd.Categorical):
            usable &= positions(values, stored.levels[own.text]) >= 0
        else:
            usable &= np.isfinite(values)
    if not usable.all():
        notes.append(
            f"{path}: {(~usable).sum():,} rows get no prediction, as they have a gap, a level that"
            " the model never saw, or a value outside its formula."
        )
    matrix = matrix_of(formula, holder, stored.levels, usable)[0][:, () in terms :]
    return np.c_[matrix, *(np.asarray(holder.values(own))[usable] for own in offsets)], usable
