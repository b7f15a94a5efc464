"""A study's results as JSON, and as tables in Markdown, LaTeX and CSV."""

import re
from collections.abc import Sequence
from pathlib import Path

from lead_jax._app.jobs.output import cell as number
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
    lines, caption = shown(report), caption_of(report)
    files.write_text(folder / "table.md", f"{markdown(lines)}\n\n{caption}\n")
    files.write_text(folder / "table.tex", f"% {caption}\n{_latex(lines)}\n")
    flat = [{k: v for k, v in row.items() if k != "settings"} for row in report.flat_results()]
    _write_csv(folder / "table.csv", flat)
    _write_csv(folder / "runs.csv", report.every_run())


def shown(report: Report) -> list[list[str]]:
    score = report.score
    lines = [["Method", "Best cell", score.replace("_", " ").capitalize(), "Range", "Sent"]]
    lines[0] += ["Steps", "Gradients", "Bytes", "Seconds"]
    for own, row in zip(report.best(), report.results(), strict=True):
        tuned = {k: v for k, v in own.cell.choice.items() if k not in report.plan.compare}
        line = [own.label, ", ".join(f"{name}={value}" for name, value in tuned.items())]
        if row["status"] == "ok":
            ends = [run.row[score] for run in own.runs]
            spread = f"{_short(min(ends))} to {_short(max(ends))}" if len(ends) > 1 else ""
            line += [_short(row[score]), spread, _size(row["bytes_sent"])]
        else:
            line += [row["status"], "", ""]
        steps, gradients, sent, seconds = row["to_target"].values()
        costs = ["never", "", "", ""]
        if steps is not None:
            costs = [number(round(steps)), number(round(gradients)), _size(sent), f"{seconds:,.2f}"]
        lines.append(line + costs)
    return lines


def caption_of(report: Report) -> str:
    plan, criterion = report.plan, report.criterion.replace("_", " ")
    chosen = f"the final {criterion}" if plan.tune_by == "end" else f"{plan.tune_by} to the target"
    return (
        f"Medians over {plan.seeds} seed(s). Cells were chosen by {chosen}. The last four columns"
        f" are the costs of a {report.curve} of {report.target(report.best()):g}. Seconds are for"
        f" {plan.bandwidth:g} Mbit/s, {plan.latency:g} ms of latency and {plan.step_time:g} ms of"
        " computation a step."
    )


def markdown(lines: Sequence[Sequence[str]]) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"([\\`*|<>\[\]$&~]|\b_|_\b)", r"\\\1", " ".join(text.split()))

    rows = [f"| {' | '.join(map(escaped, line))} |" for line in lines]
    return "\n".join([rows[0], "|---|---|" + "--:|" * (len(lines[0]) - 2), *rows[1:]])


def _latex(lines: Sequence[Sequence[str]]) -> str:
    def escaped(text: str) -> str:
        return "".join(_LATEX.get(character, character) for character in " ".join(text.split()))

    head, *rows = (" & ".join(map(escaped, line)) + r" \\" for line in lines)
    columns = "ll" + "r" * (len(lines[0]) - 2)
    body = [r"\hline", head, r"\hline", *rows, r"\hline"]
    return "\n".join([rf"\begin{{tabular}}{{{columns}}}", *body, r"\end{tabular}"])


def _write_csv(path: Path, rows: Sequence[Row]) -> None:
    names = list(dict.fromkeys(name for row in rows for name in row))
    files.write_csv(path, names, ([row.get(name) for name in names] for row in rows))


def _short(value: float) -> str:
    return f"{value:#.4g}" if 0.01 <= abs(value) < 1000 else f"{value:.1e}"


def _size(count: float) -> str:
    power = min(4, max(0, (len(str(round(count))) - 1) // 3))
    return f"{count / 1000**power:.4g} {' kMGT'[power].strip()}B"
