"""report.html: the figures' geometry and the numbers' forms. The page itself is the template."""

import importlib.resources
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jinja2
import numpy as np
from matplotlib import ticker

from lead_jax._analysis.blurring import COUNT_NOISE
from lead_jax._analysis.consents import CONSENTS
from lead_jax._analysis.plan import Plan
from lead_jax._analysis.results import Check, Coefficient, Descriptive, Fit, Results
from lead_jax._formulas.terms import INTERCEPT
from lead_jax._glm.secret_weights import RESULT_SPREAD
from lead_jax._tables import recodings
from lead_jax.data._dataset import Recoding

ENDS = {"": "estimate", "_low": "ci_low", "_high": "ci_high"}


class Axis(NamedTuple):
    """It places a value from 0 to 100."""

    low: float
    high: float
    ticks: dict[float, str]

    @property
    def placed(self) -> list[tuple[float, str]]:
        return [(self.at(value), text) for value, text in self.ticks.items()]

    def at(self, value: float) -> float:
        return round(100 * (value - self.low) / (self.high - self.low), 2)


def page(plan: Plan, results: Results) -> str:
    pages = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    pages.filters |= {
        "number": number,
        "ratio": ratio,
        "count": count,
        "p": p_value,
    }
    text = importlib.resources.files(__package__).joinpath("report.html.j2").read_text("utf-8")
    tools = {
        "forest": forest,
        "roc": roc,
        "calibration": calibration,
        "recoded": recoded,
        "mean_and_sd": mean_and_sd,
    }
    words = {
        "CONSENTS": CONSENTS,
        "INTERCEPT": INTERCEPT,
        "SPREAD": RESULT_SPREAD,
        "NOISE": COUNT_NOISE,
    }
    models = list(zip(plan.models, results.models, strict=True))
    return pages.from_string(text).render(
        plan=plan, results=results, models=models, **tools, **words
    )


def recoded(fit: Fit) -> list[str]:
    return [recodings.in_words(Recoding(**entry)) for entry in fit.recoded]


def ratio(value: Any) -> float | None:
    return None if value is None else math.exp(value) if value < 709 else math.inf


def number(value: float | None, digits: int = 3) -> str:
    if value is None:
        return "–"
    size = abs(value)
    if size and not 1e-4 <= size < 1e9:
        text = f"{value:.2e}"
    elif size >= 10**digits:
        text = f"{value:,.0f}"
    else:
        text = f"{value:#.{digits}g}".removesuffix(".") if value else "0"
    return text.replace("-", "−")


def mean_and_sd(row: Descriptive) -> str:
    """With the decimals to which they have been rounded, the same for both."""
    texts = (np.format_float_positional(value or 0.0, trim="-") for value in (row.mean, row.sd))
    decimals = max(len(text.partition(".")[2]) for text in texts)
    return f"{row.mean:,.{decimals}f} ({row.sd:,.{decimals}f})".replace("-", "−")


def count(rows: int | None) -> str:
    return "not shown" if rows is None else f"{rows:,}"


def p_value(value: float | None) -> str:
    return "–" if value is None else "<0.001" if value < 0.001 else f"{value:.3f}"


def forest(fit: Fit) -> Axis:
    """In the units of the estimates, so logarithms for ratios. The intercept is not drawn."""

    def ends(row: Coefficient) -> list[float]:
        return [value for value in (row.estimate, row.ci_low, row.ci_high) if value is not None]

    values = [0, *(end for row in fit.coefficients if row.term != INTERCEPT for end in ends(row))]
    axis = _axis(values, 4)
    if not fit.regression.ratio:
        return axis
    span, powers = axis.high - axis.low, range(-300, 300)
    if span < 1:
        marks = list(_axis([math.exp(axis.low), math.exp(axis.high)], 4).ticks)
    elif span < 4:
        marks = [step * 10.0**power for power in range(-2, 3) for step in (1, 2, 5)]
    else:
        marks = [10.0**power for power in powers if power % math.ceil(span / 10) == 0]
    logs = {math.log(mark): f"{mark:.6g}" for mark in marks if mark > 0}
    return axis._replace(
        ticks={at: text for at, text in logs.items() if axis.low <= at <= axis.high}
    )


def roc(check: Check) -> str:
    """The points of a polyline, with the origin at the bottom left."""
    events = np.array([0, *(own.rows * own.observed for own in check.bins[::-1])]).cumsum()
    others = np.array([0, *(own.rows for own in check.bins[::-1])]).cumsum() - events
    points = zip(100 * others / others[-1], 100 - 100 * events / events[-1], strict=True)
    return " ".join(f"{x:.2f},{y:.2f}" for x, y in points)


def calibration(check: Check) -> tuple[Axis, list[tuple[float, float, float, float]]]:
    """For each bin: its point, and the two ends of the predictions that it holds."""
    means = [mean for row in check.bins for mean in (row.predicted, row.observed)]
    axis = _axis([*means, *([0] if check.auc is not None else [])], 5)

    def end(value: float | None, otherwise: float) -> float:
        return min(max(axis.at(otherwise if value is None else value), 0), 100)

    return axis, [
        (
            axis.at(b.predicted),
            100 - axis.at(b.observed),
            end(b.low, b.predicted),
            end(b.high, b.predicted),
        )
        for b in check.bins
    ]


def _axis(values: Sequence[float], ticks: int) -> Axis:
    low, high = float(min(values)), float(max(values))
    margin = (high - low) / 20 or 1
    low, high = low - margin, high + margin
    marks = ticker.MaxNLocator(ticks, steps=[1, 2, 5, 10]).tick_values(low, high)
    return Axis(
        low, high, {float(m): f"{m + 0:.6g}".replace("-", "−") for m in marks if low <= m <= high}
    )
