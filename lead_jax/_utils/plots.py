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
    "bits": "Bits sent by all agents",
    "exchanges": "Rounds of communication",
    "gap": "$f - f^*$",
    "gradient_norm": "Norm of the gradient",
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
_UNITS = {"bytes_sent": "B", "bits": "bit"}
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
    legend(figure, lines.items(), 7 if axes.shape[1] > 2 else 4)
    return figure


def _colours_of(names: Iterable[str]) -> dict[str, str | None]:
    """A method's usual colour, or a free one where it has none or another line has taken it."""
    usual = {name: _COLOURS.get(name) for name in names}
    free, colours = (c for c in PALETTE if c not in usual.values()), dict[str, str | None]()
    for name, colour in usual.items():
        colours[name] = colour if colour and colour not in colours.values() else next(free, colour)
    return colours


def legend(
    figure: Figure, entries: Iterable[tuple[str, Any]], columns: int, formulas: bool = False
) -> None:
    # matplotlib hides a label that starts with an underscore, so the names go in afterwards.
    entries = list(entries)
    place: dict[str, Any] = {"loc": "outside lower center", "ncols": columns, "frameon": False}
    texts = figure.legend([line for _, line in entries], [" "] * len(entries), **place).get_texts()
    for text, (name, _) in zip(texts, entries, strict=True):
        text.set(text=name, parse_math=formulas)


def band(axis: Any, run: Curves, x: str, y: str, **style: str | None) -> Any:
    xs, ys = np.median(np.atleast_2d(run[x]), axis=0), np.atleast_2d(run[y]).astype(float)
    ys = np.where(np.isfinite(ys) & (ys < 1e30) & ((ys > 0) | (y == "loss")), ys, np.nan)
    (line,) = axis.plot(xs, np.median(ys, axis=0), **style)
    if len(ys) > 1:
        axis.fill_between(xs, ys.min(0), ys.max(0), color=line.get_color(), alpha=0.2, lw=0)
    return line


def style_axis(
    axis: Any,
    x: str,
    y: str,
    runs: Mapping[str, Curves],
    x_scale: str | None = None,
    y_scale: str | None = None,
) -> None:
    """By default bytes and bits have a logarithmic scale, and so has a y that is positive."""
    axis.set(xlabel=AXIS_LABELS.get(x, x), ylabel=AXIS_LABELS.get(y, y))
    axis.grid(alpha=0.25)
    points = np.concatenate([np.zeros((0, 2)), *(line.get_xydata() for line in axis.lines)])
    xs, ys = points[np.isfinite(points).all(axis=1)].T
    if not ys.size:
        return
    if (x_scale or ("log" if x in _UNITS else "linear")) == "log" and xs.max() > 0:
        _logarithmic_from_the_start(axis, xs)
    if x in _UNITS:
        axis.xaxis.set_major_formatter(ticker.EngFormatter(_UNITS[x]))
    elif x == "gradients":
        axis.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))
    place_ticks(axis.xaxis, whole=x != "seconds")

    if y_scale != "linear" and ys.min() > 0:
        axis.set_yscale("log")
    if y in ("loss", "gap", "distance", "gradient_norm") and ys.min() > 0 and runs:
        start = max(np.atleast_2d(run[y])[:, 0].max() for run in runs.values())
        if ys.max() > 3 * start > ys.min():  # A run that diverges leaves the frame.
            axis.set_ylim(0.8 * ys.min(), 3 * start)
    place_ticks(axis.yaxis)


def _logarithmic_from_the_start(axis: Any, xs: np.ndarray) -> None:
    """A curve may start at zero, which then gets a short linear stretch before the first decade."""
    if xs.min() > 0:
        axis.set_xscale("log")
    else:
        first_decade = 10 ** np.floor(np.log10(xs[xs > 0].min()))
        decades = np.log10(xs.max() / first_decade)
        axis.set_xscale("symlog", linthresh=first_decade, linscale=max(0.3, decades / 6))
        axis.set_xlim(0, xs.max() * 10 ** (0.05 * decades))


def place_ticks(side: Any, whole: bool = False) -> None:
    """At least two labelled ticks whatever the range, and few enough for a narrow panel."""
    (low, high), scale = side.get_view_interval(), side.get_scale()
    is_across = side.axis_name == "x"
    has_a_unit = isinstance(side.get_major_formatter(), ticker.EngFormatter)
    side.set_minor_formatter(ticker.NullFormatter())
    if scale == "linear":
        most = 3 if has_a_unit else 5
        side.set_major_locator(ticker.MaxNLocator(most, integer=whole, steps=[1, 2, 5, 10]))
    elif scale == "symlog":
        first, last = round(np.log10(side.get_transform().linthresh)), int(np.log10(high))
        powers = range(last, first - (last == first), -max(1, -(-(last - first) // 3)))
        side.set_major_locator(ticker.FixedLocator([0, *(10.0**power for power in powers)]))
    elif high > 100 * low:
        side.set_major_locator(ticker.LogLocator(numticks=5 if is_across else 7))
        if not has_a_unit:
            side.set_major_formatter(ticker.LogFormatterSciNotation())
    else:
        if high < 5 * low:
            side.set_major_locator(ticker.MaxNLocator(2 if is_across else 4, steps=[1, 2, 5, 10]))
        else:
            multiples = (1, 3) if is_across and high > 10 * low else (1, 2, 5)
            side.set_major_locator(ticker.LogLocator(subs=multiples))
        if not has_a_unit:
            side.set_major_formatter("{x:g}")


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
