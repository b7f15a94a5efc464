"""A study's results as JSON, and as tables in Markdown, LaTeX and CSV."""

import itertools
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from lead_jax._app.studies.designs import COSTS
from lead_jax._app.studies.report import Report, Row
from lead_jax._utils import files

_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # At the start of a row, these two would belong to the line break before them.
    "*": "{*}",
}


def write(folder: Path, report: Report) -> None:
    files.write_text(folder / "results.json", files.to_json(report.results()))
    lines, caption, words = shown(report), caption_of(report), 2 + bool(report.plan.compare)
    files.write_text(folder / "table.md", f"{markdown(lines, words)}\n\n{caption}\n")
    files.write_text(folder / "table.tex", f"% {caption}\n{_latex(lines, words)}\n")
    flat = [
        {k: v for k, v in row.items() if k not in ("settings", "version")}
        for row in report.flat_results()
    ]
    _write_csv(folder / "table.csv", flat)
    _write_csv(folder / "runs.csv", report.every_run())
    _write_csv(folder / "curves.csv", _points(report))


def shown(report: Report) -> list[list[str]]:
    """A column has one style of number, and a cell has the seeds' median and their range."""
    best, target = report.best(), report.target()
    sound = [row.runs if row.status == "ok" else [] for row in best]
    columns = {}
    for name in _final_values(report):
        values = [[run.row[name] for run in runs] for runs in sound]
        columns[name.replace("_", " ").capitalize()] = _cells(values, _score_style(values))
    costs = [report.costs(runs, target) for runs in sound]
    for cost in COSTS:
        heading, style = _cost_style(cost, values := [spent[cost] for spent in costs])
        columns[heading] = _cells(values, style)
    totals = [[run.row["bytes_sent"] for run in runs] for runs in sound]
    heading, style = _cost_style("bytes", totals)
    columns[f"{heading} in all"] = _cells(totals, style)

    compared = ["Compared"] if report.plan.compare else []
    lines = [[*compared, "Method", "Best cell", *columns]]
    for row, first, *others in zip(best, *columns.values(), strict=True):
        cell = report.in_words({k: v for k, v in row.cell.choice.items() if k not in row.held})
        cell += f" (of {1 + len(row.tied)} tied)" if row.tied else ""
        condition = [report.in_words(row.held)] if compared else []
        lines.append([*condition, row.name, cell, first or row.status, *others])
    return lines


def _final_values(report: Report) -> list[str]:
    """The score, and then what tells how near the runs came to an optimum of the user's data."""
    names = [report.score, report.curve] if report.curve != "loss" else [report.score]
    if report.curve in ("gap", "loss"):
        names += filter(report.recorded, ("distance", "gradient_norm"))
    return list(dict.fromkeys(names))


def _cells(column: Sequence[Sequence[float]], style: Callable[[float], str]) -> list[str]:
    def text(value: float) -> str:
        return style(value) if np.isfinite(value) else "never"

    def cell(values: Sequence[float]) -> str:
        middle, low, high = (text(float(of(values))) for of in (np.median, np.min, np.max))
        return middle if low == high else f"{middle} [{low}, {high}]"

    return [cell(values) if values else "" for values in column]


def _score_style(column: Sequence[Sequence[float]]) -> Callable[[float], str]:
    sizes = _sizes(column)
    if sizes.min() < 0.01 or sizes.max() >= 1e5:
        return "{:.1e}".format
    return f"{{:,.{max(0, 3 - int(np.floor(np.log10(sizes.max()))))}f}}".format


def _cost_style(cost: str, column: Sequence[Sequence[float]]) -> tuple[str, Callable[[float], str]]:
    """The heading with its unit, in which the least value has about three digits."""
    least = int(np.floor(np.log10(_sizes(column).min())))
    power = 3 * int(np.clip(least // 3, 0, 4)) * (cost in ("bytes", "gradients"))
    digits = max(0, 2 - least + power) * (cost != "steps" and (power > 0 or cost == "seconds"))
    unit = f"{' kMGT'[power // 3].strip()}B" if cost == "bytes" else cost.capitalize()
    scale = f" (x 1e{power})" * (cost == "gradients" and power > 0)
    return unit + scale, lambda value: f"{value / 10**power:,.{digits}f}"


def _sizes(column: Sequence[Sequence[float]]) -> np.ndarray:
    return np.abs([v for values in column for v in values if v and np.isfinite(v)] or [1])


def _points(report: Report) -> list[Row]:
    """Of the curves in the figures: those of each best cell."""
    return [
        {"algorithm": own.cell.method, **own.cell.choice, "seed": own.cell.seed(number)}
        | dict(zip(run.curves, point, strict=True))
        for own in report.best()
        for number, run in enumerate(own.runs)
        for point in zip(*(values.tolist() for values in run.curves.values()), strict=True)
    ]


def caption_of(report: Report) -> str:
    plan, best = report.plan, report.best()
    criteria = dict.fromkeys(row.criterion.replace("_", " ") for row in best if row.status == "ok")
    chosen = f"the final {' or '.join(criteria) or 'loss'}"
    if plan.tune_by != "end":
        chosen = f"{plan.tune_by} to the target"
    ties = " Of cells that tied, the cheapest is shown." if any(row.tied for row in best) else ""
    every = max(cell.settings.get("eval_every", 1) for cell in plan.cells)
    resolution = f", rounded up to {every:,} steps by eval_every" if every > 1 else ""
    return (
        f"Medians over {plan.seeds} seed(s), with their range in brackets. Cells were chosen by"
        f" {chosen}.{ties} From Steps to Seconds, the columns are the costs of a"
        f" {plan.target_of.replace('_', ' ')} of {report.target():.12g}{resolution}. Seconds are"
        f" the busiest agent's, for {plan.bandwidth:g} Mbit/s, {plan.latency:g} ms of latency and"
        f" {plan.step_time:g} ms of computation a step."
    )


def markdown(lines: Sequence[Sequence[str]], words: int) -> str:
    """The first `words` columns hold text, and the others numbers."""

    def escaped(text: str) -> str:
        return re.sub(r"([\\`*|<>\[\]$&~]|\b_|_\b)", r"\\\1", " ".join(text.split()))

    rows = [f"| {' | '.join([*map(escaped, line[:words]), *line[words:]])} |" for line in lines]
    return "\n".join([rows[0], "|" + "---|" * words + "--:|" * (len(lines[0]) - words), *rows[1:]])


def _latex(lines: Sequence[Sequence[str]], words: int) -> str:
    """To fit a page, a group's name stands above its rows, and a range below its median."""

    def escaped(text: str) -> str:
        return "".join(_LATEX.get(character, character) for character in " ".join(text.split()))

    def row(cells: Sequence[str], size: str = "") -> str:
        return " & ".join(size * bool(cell) + escaped(cell) for cell in cells) + r" \\"

    width, head = len(lines[0]) - words + 1, lines[0]
    body = [r"\hline", row([head[words - 2], *head[words:]]), r"\hline"]
    for group, rows in itertools.groupby(lines[1:], lambda line: line[: words - 2]):
        body += [rf"\multicolumn{{{width}}}{{l}}{{\emph{{{escaped(g)}}}}} \\" for g in group if g]
        for line in rows:
            parts = [cell.partition(" ") for cell in line[words:]]
            below = [line[words - 1], *(spread for _, _, spread in parts)]
            body += [row([line[words - 2], *(middle for middle, _, _ in parts)])]
            body += [row(below, r"\scriptsize ")] * any(below)
        body.append(r"\hline")
    return "\n".join([rf"\begin{{tabular}}{{l{'r' * (width - 1)}}}", *body, r"\end{tabular}"])


def _write_csv(path: Path, rows: Sequence[Row]) -> None:
    names = list(dict.fromkeys(name for row in rows for name in row))
    files.write_csv(path, names, ([row.get(name) for name in names] for row in rows))
