"""A study's figures, at the width of a paper's column, or of two."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lead_jax._app.studies.plan import COSTS
from lead_jax._app.studies.report import Best, Report
from lead_jax._utils import files, plots
from lead_jax._utils.labels import LABELS

_COLUMN_INCHES = 3.3
# Type 42, because publishers refuse the Type 3 fonts that matplotlib embeds by default.
_STYLE = {"font.size": 8, "pdf.fonttype": 42, "lines.linewidth": 1.2}


def write(folder: Path, report: Report) -> None:
    best = [own for own in report.best() if all(run.curves for run in own.runs)]
    with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        _save(_curves(report, best, list(COSTS.values())), folder / "curves", ".png", ".pdf")
        for cost, name in COSTS.items():
            _save(_curves(report, best, [name]), folder / f"curves-{cost}", ".pdf")
        _save(_trade_off(report, best), folder / "trade-off", ".png", ".pdf")


def _curves(report: Report, best: Sequence[Best], costs: list[str]) -> Figure:
    side = 2 if len(costs) > 1 else 1
    figure = _figure(side, 2.2 * side, len(best))
    runs = {own.label: _stacked(own, [*costs, report.curve]) for own in best}
    lines = {}
    for axis, cost in zip(figure.subplots(side, side, squeeze=False).flat, costs, strict=True):
        for (label, run), style in zip(runs.items(), _styles(), strict=False):
            lines[label] = plots.band(axis, run, cost, report.curve, **style)
        plots.style_axis(axis, cost, report.curve, runs)
        if cost == "seconds":
            axis.set_xlabel(
                f"Seconds at {report.plan.bandwidth:g} Mbit/s, {report.plan.latency:g} ms"
            )
    plots.legend(figure, lines, 2 * side)
    return figure


def _trade_off(report: Report, best: Sequence[Best]) -> Figure:
    """A point for each row of the table, with its seeds' range. Lines join an algorithm's."""
    series: dict[str, list[np.ndarray]] = {}
    for own in best:
        if all(run.row["status"] == "ok" for run in own.runs):
            ends = np.array([[run.row["bytes_sent"], run.row[report.score]] for run in own.runs])
            point = np.append(np.median(ends, axis=0), [ends[:, 1].min(), ends[:, 1].max()])
            name = LABELS.get(own.cell.algorithm, own.cell.method)
            series.setdefault(name, []).append(point)
    figure, lines = _figure(1.5, 2.8, len(series)), {}
    axis: Axes = figure.subplots()
    markers = itertools.cycle("osD^vP*X")
    for (name, points), style, marker in zip(series.items(), _styles(), markers, strict=False):
        sent, middle, low, high = np.array(sorted(points, key=tuple)).T
        spread = [middle - low, high - middle]
        lines[name] = axis.errorbar(sent, middle, spread, marker=marker, ms=4, capsize=2, **style)  # type: ignore[arg-type]
    axis.set(xlabel=plots.AXIS_LABELS["bytes_sent"])
    axis.set_ylabel(
        plots.AXIS_LABELS.get(report.score, report.score.replace("_", " ").capitalize())
    )
    if series:
        axis.set(xscale="log", yscale="log" if report.score == "distance" else "linear")
    axis.xaxis.set_major_formatter(ticker.EngFormatter("B"))
    axis.xaxis.set_minor_formatter(ticker.NullFormatter())
    axis.grid(alpha=0.25)
    plots.legend(figure, lines, 3)
    return figure


def _figure(columns: float, height: float, entries: int) -> Figure:
    legend = 0.18 * -(-entries // int(2 * columns))
    return Figure(figsize=(_COLUMN_INCHES * columns, height + legend), layout="constrained")


def _styles() -> list[dict[str, str]]:
    """Lines differ in their dashes too, for print in grey."""
    pairs = zip(itertools.cycle(plots.PALETTE), itertools.cycle(["-", "--", "-.", ":"]))
    return [
        {"color": colour, "linestyle": dashes} for colour, dashes in itertools.islice(pairs, 999)
    ]


def _stacked(own: Best, names: Sequence[str]) -> dict[str, np.ndarray]:
    """A run that ended early stays where it ended."""
    length = max(len(run.curves["step"]) for run in own.runs)

    def padded(values: np.ndarray) -> np.ndarray:
        return np.pad(values, (0, length - len(values)), "edge")

    return {name: np.stack([padded(run.curves[name]) for run in own.runs]) for name in names}


def _save(figure: Figure, stem: Path, *suffixes: str) -> None:
    for suffix in suffixes:
        with files.replacing(stem.with_suffix(suffix)) as partial:
            figure.savefig(partial, dpi=200)
