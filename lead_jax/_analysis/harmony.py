"""Stop where sites write a column in different ways. They find that out by masked flags alone."""

from collections.abc import Sequence

import numpy as np

from lead_jax._analysis import holders
from lead_jax._analysis.holders import Column, Holder
from lead_jax._analysis.plan import TYPES, Plan
from lead_jax._analysis.pool import PlanPool, totals, value_flags, values_differ
from lead_jax._glm.design.agreement import UNITS_APART
from lead_jax._glm.design.shares import Refusal

_OCTAVES = np.arange(-40, 41)
_WORDS = {"number": "numbers", "category": "words", "date": "dates"}


def agree(
    plan: Plan, own: Sequence[Holder], pool: PlanPool
) -> tuple[dict[str, str], dict[str, str]]:
    """Each column's type, and for a flag its value besides 1: 0 at all sites, or 2."""
    votes = [
        {(name, k): v for name in plan.columns for k, v in _votes(holder.columns[name]).items()}
        for holder in own
    ]
    found = totals(pool, "how each column is written", votes, flags=True)
    types, flags = {}, {}
    for name in plan.columns:
        ways = [kind for kind, used in zip(TYPES, found[name, "type"], strict=True) if used]
        (from_0, from_1, wider), sizes = found[name, "codes"], _OCTAVES[found[name, "sizes"]]
        table, problem = f"under [columns.{name}] in the plan", None
        if len(ways) > 1:
            problem = f"{_WORDS[ways[0]]} at some sites and {_WORDS[ways[1]]} at others"
            fix = f"Give its `type`, its `levels` with each site's codes, or its `na` {table}."
        elif values_differ(found[name, "currency"]):
            problem, fix = "several currencies", "Use one."
        elif not plan.declared(name).type:
            fix = f'Write it alike, list its `levels`, or if meant put type = "number" {table}.'
            if from_0 and from_1 and not wider:
                problem = "0 and 1 at some sites, and 1 and 2 at others"
            elif (np.diff(sizes) >= UNITS_APART).any():
                problem = "far larger numbers at some sites than at others, as in another unit"
        if problem:
            public = f"{name!r} holds {problem}. {fix}"
            here = (f"{h.name} has {_WORDS.get(h.columns[name].type or '', 'none')}" for h in own)
            raise Refusal(public, f"{public} ({', '.join(here)}.)" if len(ways) > 1 else None)
        types[name] = next(iter(ways), "number")
        if not found[name, "no flag"].all():
            flags[name] = "2" if found[name, "no flag"][0] else "0"
        for holder in own:
            if holder.columns[name].type is None:
                holder.columns[name] = holders.empty(types[name], holder.rows)
    for holder in own:
        holders.check_expressions(plan, holder)
    return types, flags


def _votes(column: Column) -> dict[str, Sequence[object] | np.ndarray]:
    *codes, low, minus_high = column.marks
    values = column.values
    present = values[~np.isnan(values)] if isinstance(values, np.ndarray) else np.array([-1])
    low, high = np.clip([low, -minus_high], _OCTAVES[0], _OCTAVES[-1])
    return {
        "type": [column.type == kind for kind in TYPES],
        "codes": codes,
        "sizes": (low <= _OCTAVES) & (high >= _OCTAVES) & (minus_high > -9999),
        "no flag": [not np.isin(present, pair).all() for pair in ((0, 1), (1, 2))],
        "currency": value_flags(column.currency.encode()) * bool(column.currency),
    }
