"""A study's figures, at the width of a paper's column, or of two.

Each value of what is compared has a panel of its own, and a method looks the same in all figures.
"""

import itertools
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from lead_jax._app.studies.choosing import padded
from lead_jax._app.studies.designs import ACROSS, COSTS, Design
from lead_jax._app.studies.report import Best, Report, Row
from lead_jax._utils import files, plots

_COLUMN_INCHES, _ROW_INCHES, _MOST_COLUMNS = 3.3, 2.0, 3
_LETTER_INCHES, _HANDLE_INCHES, _LONGEST_LINE = 0.066, 0.5, 36  # At 8 points.
_MARGIN_INCHES = 0.6  # What ticks and labels take of a panel's width or height.
# Type 42, because publishers refuse the Type 3 fonts that matplotlib embeds by default.
_STYLE = {"font.size": 8, "pdf.fonttype": 42, "lines.linewidth": 1.2}


class Panel(NamedTuple):
    held: Row  # The values of what is compared.
    shown: list[Best]


def write(folder: Path, report: Report) -> None:
    drawing = _Drawing(report)
    with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        _save(drawing.curves(Design("curves", x=tuple(COSTS))), folder / "curves", ".png", ".pdf")
        for cost in COSTS:
            _save(drawing.curves(Design(cost, x=(cost,))), folder / f"curves-{cost}", ".pdf")
        _save(drawing.trade_off(), folder / "trade-off", ".png", ".pdf")
        for design in report.plan.figures:
            _save(drawing.curves(design), folder / design.name, ".png", ".pdf")


class _Drawing:
    def __init__(self, report: Report) -> None:
        self._report, self._labels = report, report.plan.labels
        # Methods differ in their dashes and markers too, for print in grey.
        cycles = plots.PALETTE, ["-", "--", "-.", ":"], "osD^vP*X"
        self._names = {best.cell.method: best.name for best in report.best()}
        looks = zip(self._names, *map(itertools.cycle, cycles), strict=False)
        self._styles: dict[str, dict[str, Any]] = {
            method: {"color": c, "linestyle": d, "marker": m} for method, c, d, m in looks
        }

    def curves(self, design: Design) -> Figure:
        panels = self._panels(design.methods)
        pairs = list(itertools.product(design.y or [self._report.curve], design.x))
        figure, blocks, room = self._figure(design, panels, len(pairs), marked=False)
        for axes, (y, cost) in zip(blocks, pairs, strict=True):
            x = ACROSS[cost]
            for axis, panel in zip(axes, panels, strict=True):
                shown = (best for best in panel.shown if all(y in r.curves for r in best.runs))
                runs = {best.cell.method: _stacked(best, [x, y]) for best in shown}
                for method, run in runs.items():
                    plots.band(axis, run, x, y, **self._styles[method] | {"marker": ""})
                plots.style_axis(axis, x, y, runs, design.xscale, design.yscale)
                self._write(axis.xaxis.label, design.xlabel, cost, self._heading(x), room[0])
                self._write(axis.yaxis.label, design.ylabel, y, self._heading(y), room[1])
            _share_heights(axes)
        return figure

    def trade_off(self) -> Figure:
        """A point for each row of the table, with its seeds' range. Grey joins an algorithm's."""
        panels, score = self._panels(), self._report.score
        figure, (axes,), room = self._figure(Design("trade-off"), panels, 1, marked=True)
        for axis, panel in zip(axes, panels, strict=True):
            points: dict[str, list[tuple[float, float]]] = {}
            for best in (best for best in panel.shown if best.status == "ok"):
                ends = np.array([[run.row["bytes_sent"], run.row[score]] for run in best.runs])
                sent, middle = np.median(ends, axis=0)
                spread = [[middle - ends[:, 1].min()], [ends[:, 1].max() - middle]]
                style: dict[str, Any] = self._styles[best.cell.method] | {"linestyle": ""}
                axis.errorbar(sent, middle, spread, ms=4, capsize=2, **style)
                points.setdefault(best.cell.algorithm, []).append((sent, middle))
            for line in points.values():
                axis.plot(*np.array(sorted(line)).T, color="0.75", zorder=1)
            scale = "linear" if score == "loss" or score.startswith("test") else "log"
            plots.style_axis(axis, "bytes_sent", score, {}, y_scale=scale)
            self._write(axis.xaxis.label, None, "bytes", self._heading("bytes_sent"), room[0])
            self._write(axis.yaxis.label, None, score, self._heading(score), room[1])
        _share_heights(axes)
        return figure

    def _panels(self, methods: Sequence[str] = ()) -> list[Panel]:
        """A method that lacks a compared setting, as DGD lacks bits, is in all of its panels."""
        started = (best for best in self._report.best() if all(run.curves for run in best.runs))
        shown = [best for best in started if not methods or best.cell.method in methods]
        fullest = (a for a in shown if not any(a.held.items() < b.held.items() for b in shown))
        conditions = {repr(sorted(best.held.items())): best.held for best in fullest}.values()
        return [
            Panel(held, [best for best in shown if best.held.items() <= held.items()])
            for held in conditions or [{}]
        ]

    def _figure(
        self, design: Design, panels: list[Panel], blocks: int, marked: bool
    ) -> tuple[Figure, list[list[Axes]], tuple[int, int]]:
        """The panels' axes once for each block, and the letters that fit along and up a panel."""
        most = _MOST_COLUMNS if design.width is None else max(1, int(design.width / 1.6))
        if len(panels) == 1:
            columns, places = min(3 if blocks == 3 else 2, blocks, most), 1
        else:
            columns = min(2 if len(panels) in (2, 4) else _MOST_COLUMNS, most)
            places = -(-len(panels) // columns) * columns  # A block starts a new row.
        rows = -(-blocks * places // columns)
        width = design.width or _COLUMN_INCHES * min(columns, 2)
        methods = {best.cell.method: 0 for panel in panels for best in panel.shown}
        entries = {method: self._entry(method) for method in self._styles if method in methods}
        lines = [line for text in entries.values() for line in text.splitlines()]
        longest = max(map(len, lines), default=0)
        across = max(1, int(width / (_HANDLE_INCHES + _LETTER_INCHES * longest)))
        legend_inches = 0.1 + 0.17 * -(-len(lines) // across)
        height = design.height or (_ROW_INCHES + 0.3 * (rows == 1)) * rows + legend_inches
        inches = width / columns, (height - legend_inches) / rows
        along, up = (max(10, int((size - _MARGIN_INCHES) / _LETTER_INCHES)) for size in inches)

        figure = Figure(figsize=(width, height), layout="constrained")
        if design.title:
            figure.suptitle(_wrapped(design.title, along * columns), fontsize="medium")
        cells = iter(figure.subplots(rows, columns, squeeze=False).ravel())
        grid = [list(itertools.islice(cells, places))[: len(panels)] for _ in range(blocks)]
        for axis in set(figure.axes) - {axis for axes in grid for axis in axes}:
            axis.remove()
        for axes in grid:
            for axis, panel in zip(axes, panels, strict=True):
                axis.set_title(self._title(panel, along), loc="left", fontsize="medium")
        left_out: dict[str, Any] = {"linestyle": ""} if marked else {"marker": ""}
        handles = [Line2D([], [], ms=4, **self._styles[method] | left_out) for method in entries]
        plots.legend(figure, zip(entries.values(), handles, strict=True), across, formulas=True)
        return figure, grid, (along, up)

    def _entry(self, method: str) -> str:
        return _wrapped(self._word(method, self._names[method]), _LONGEST_LINE)

    def _title(self, panel: Panel, letters: int) -> str:
        parts = []
        for name, value in panel.held.items():
            short = self._report.short(value)
            # FILE.py:NAME goes by its name, unless that is all that tells two values apart.
            bare = short.rpartition(".py:")[2]
            values = {str(cell.choice.get(name)) for cell in self._report.plan.cells}
            is_clear = sum(other.endswith(f".py:{bare}") for other in values) == 1
            setting = self._word(name, name.replace("_", " ").capitalize())
            text = self._word(short, bare if is_clear else short)
            parts.append(f"{setting}: {text}" if setting else text)
        if len(title := ", ".join(parts)) <= letters:
            return title
        return "\n".join(_wrapped(part, letters) for part in parts)

    def _heading(self, curve: str) -> str:
        plan = self._report.plan
        if curve == "seconds":
            return f"Seconds at {plan.bandwidth:g} Mbit/s, {plan.latency:g} ms"
        return plots.AXIS_LABELS.get(curve, curve.replace("_", " ").capitalize())

    def _write(self, label: Any, given: str | None, key: str, usual: str, letters: int) -> None:
        label.set_text(_wrapped(self._labels.get(key, usual) if given is None else given, letters))

    def _word(self, key: str, usual: str) -> str:
        """Only a label of the file's may hold a formula. A name with dollar signs stays text."""
        return self._labels.get(key, usual.replace("$", r"\$"))


def _wrapped(text: str, letters: int) -> str:
    """A formula cannot be broken, and its length in letters says little."""
    if "\n" in text or "$" in text.replace(r"\$", ""):
        return text
    return textwrap.fill(text, letters)


def _share_heights(axes: Sequence[Axes]) -> None:
    """So that panels can be compared by eye."""
    drawn = [axis for axis in axes if axis.lines]
    if len({axis.get_yscale() for axis in drawn}) == 1:
        limits = np.array([axis.get_ylim() for axis in drawn])
        for axis in drawn:
            axis.set_ylim(limits.min(), limits.max())
            plots.place_ticks(axis.yaxis)


def _stacked(best: Best, names: Iterable[str]) -> dict[str, np.ndarray]:
    length = max(len(run.curves["step"]) for run in best.runs)
    return {n: np.stack([padded(run.curves[n], length) for run in best.runs]) for n in names}


def _save(figure: Figure, stem: Path, *suffixes: str) -> None:
    for suffix in suffixes:
        with files.replacing(stem.with_suffix(suffix)) as partial:
            figure.savefig(partial, dpi=200)
