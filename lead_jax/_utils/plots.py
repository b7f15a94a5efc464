"""Figures. They use no pyplot state, so they need no screen and disturb no notebook."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps, colors, ticker
from matplotlib.figure import Figure

from lead_jax._utils import checks, files
from lead_jax._utils.labels import LABELS

AXIS_LABELS = {
    "step": "Steps",
    "bytes_sent": "Bytes sent by all agents",
    "gradients": "Gradients of single examples",
    "loss": "Loss of the mean model",
    "validation_loss": "Validation loss at all sites",
    "distance": "Distance to the optimum",
    "consensus_error": "Consensus error",
    "compression_error": "Compression error",
    "learning_rate": "η",
    "alpha": "α",
    "gamma": "γ",
}
_COLOUR_CODES = (
    "#d55e00 #0072b2 #009e73 #cc79a7 #e69f00 #56b4e9 #000000 #8c564b #7f7f7f #6a3d9a #b2df8a"
)
PALETTE = _COLOUR_CODES.split()
_COLOURS = dict(zip(LABELS, itertools.cycle(PALETTE)))
_DASHES = {"nids": "--", "centralized": ":", "extra": "-.", "deep_squeeze": "-."}

Curves = Mapping[str, np.ndarray]


def grid_of_axes(rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(4 * columns, 3.1 * rows + 0.6), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def curves(
    rows: Mapping[str, Mapping[str, Curves]],
    panels: Sequence[tuple[str, str]],
    across: bool = False,
) -> Figure:
    """A row of (x, y) panels for each group of runs. A leading axis of seeds becomes a band."""
    figure, axes = grid_of_axes(
        *((1, len(rows) * len(panels)) if across else (len(rows), len(panels)))
    )
    lines, colours = {}, _colours_of(name for runs in rows.values() for name in runs)
    for row, (heading, runs) in zip(axes.reshape(len(rows), -1), rows.items(), strict=True):
        row[0].set_title(heading, loc="left", fontsize="medium", parse_math=False)
        for axis, (x, y) in zip(row, panels, strict=True):
            for name, run in runs.items():
                style = {"color": colours[name], "linestyle": _DASHES.get(name, "-")}
                lines[LABELS.get(name, name)] = band(axis, run, x, y, **style)
            style_axis(axis, x, y, runs)
    legend(figure, lines, 7 if axes.shape[1] > 2 else 4)
    return figure


def _colours_of(names: Iterable[str]) -> dict[str, str | None]:
    """A method's usual colour, or a free one where it has none or another line has taken it."""
    usual = {name: _COLOURS.get(name) for name in names}
    free, colours = (c for c in PALETTE if c not in usual.values()), dict[str, str | None]()
    for name, colour in usual.items():
        colours[name] = colour if colour and colour not in colours.values() else next(free, colour)
    return colours


def legend(figure: Figure, lines: Mapping[str, Any], columns: int) -> None:
    # matplotlib hides a label that starts with an underscore, so the names go in afterwards.
    place: dict[str, Any] = {"loc": "outside lower center", "ncols": columns, "frameon": False}
    texts = figure.legend(lines.values(), [" "] * len(lines), **place).get_texts()
    for text, name in zip(texts, lines, strict=True):
        text.set(text=name, parse_math=False)


def band(axis: Any, run: Curves, x: str, y: str, **style: str | None) -> Any:
    xs, ys = np.median(np.atleast_2d(run[x]), axis=0), np.atleast_2d(run[y]).astype(float)
    shown = np.isfinite(ys) & (ys < 1e30) & ((ys > 0) | (y == "loss"))
    ys = np.where(shown & ((xs > 0) | (x != "bytes_sent")), ys, np.nan)
    (line,) = axis.plot(xs, np.median(ys, axis=0), **style)
    if len(ys) > 1:
        axis.fill_between(xs, ys.min(0), ys.max(0), color=line.get_color(), alpha=0.2, lw=0)
    return line


def style_axis(axis: Any, x: str, y: str, runs: Mapping[str, Curves]) -> None:
    axis.set(xlabel=AXIS_LABELS.get(x, x), ylabel=AXIS_LABELS.get(y, y))
    axis.grid(alpha=0.25)
    drawn = np.concatenate([[], *(line.get_ydata() for line in axis.lines)])
    if not (drawn := drawn[np.isfinite(drawn)]).size:
        return
    if x == "bytes_sent":
        axis.set_xscale("log")
        left, right = axis.get_xlim()
        subs = (1,) if right > 100 * left else (1, 3) if right > 8 * left else (1, 2, 3, 5, 7)
        axis.xaxis.set_major_locator(
            ticker.LogLocator(subs=subs, numticks=5 if len(subs) < 2 else 9)
        )
        if right < 3 * left:
            axis.xaxis.set_major_locator(ticker.MaxNLocator(3))
        axis.xaxis.set_major_formatter(ticker.EngFormatter("B"))
        axis.xaxis.set_minor_formatter(ticker.NullFormatter())
    else:
        axis.xaxis.set_major_locator(
            ticker.MaxNLocator(5, integer=x != "seconds", steps=[1, 2, 5, 10])
        )
        if x == "gradients":
            axis.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))
    if drawn.min() > 0:
        axis.set_yscale("log")
    if y in ("loss", "distance") and drawn.min() > 0:  # A run that diverges leaves the frame.
        start = max(np.atleast_2d(run[y])[:, 0].max() for run in runs.values())
        if drawn.max() > 3 * start > drawn.min():
            axis.set_ylim(0.8 * drawn.min(), 3 * start)
    is_narrow = drawn.min() > 0 and axis.get_ylim()[1] < 30 * axis.get_ylim()[0]
    if y in ("loss", "validation_loss", "distance") and is_narrow:
        axis.yaxis.set_major_formatter("{x:g}")
        axis.yaxis.set_minor_locator(ticker.LogLocator(subs=(1.5, 2, 3, 4, 6)))
        axis.yaxis.set_minor_formatter("{x:g}")


def heat_maps(
    axes: Mapping[str, np.ndarray], values: np.ndarray, metric: str, x: str | None, y: str | None
) -> Figure:
    chosen = [checks.choice("axis", name, axes) for name in (x, y) if name]
    free = iter(sorted((n for n in axes if n not in chosen), key=lambda n: -len(axes[n])))
    x, y = x or next(free, None), y or next(free, None)
    others = list(free)
    order = [list(axes).index(name) for name in (*others, y, x) if name]
    xs, ys = (axes[name] if name else np.zeros(1) for name in (x, y))
    panels = values.transpose(order).reshape(-1, len(ys), len(xs))
    if len(panels) > 48:
        raise ValueError(f"The plot would have {len(panels)} panels. Use the table instead.")

    finite = panels[np.isfinite(panels)]
    low, high = (finite.min(), finite.max()) if finite.size else (1, 1)
    norm = colors.LogNorm(low, high) if 0 < 10 * low < high else colors.Normalize(low, high)
    columns = min(len(panels), 4)
    figure, grid = grid_of_axes(-(-len(panels) // columns), columns)
    titles = itertools.product(
        *([f"{AXIS_LABELS.get(n, n)} = {v:.3g}" for v in axes[n]] for n in others)
    )
    for axis, panel, title in zip(grid.flat, panels, titles, strict=False):
        image = axis.imshow(
            np.ma.masked_invalid(panel),
            origin="lower",
            aspect="auto",
            norm=norm,
            cmap=colormaps["viridis_r"].with_extremes(bad="0.85"),
        )
        axis.set_title(", ".join(title), fontsize="medium")
        for side, name, ticks in ((axis.xaxis, x, xs), (axis.yaxis, y, ys)):
            shown = range(0, len(ticks) if name else 0, -(-len(ticks) // 7))
            side.set_ticks(shown, [f"{ticks[i]:.2g}" for i in shown])
            side.set_label_text(AXIS_LABELS.get(name or "", name or ""))
    for axis in grid.flat[len(panels) :]:
        axis.set_visible(False)
    figure.colorbar(image, ax=grid, label=f"Final {metric.replace('_', ' ')} (grey: diverged)")
    return figure


def save(figure: Figure, path: Path) -> None:
    with files.replacing(path) as partial:
        figure.savefig(partial, dpi=90)
