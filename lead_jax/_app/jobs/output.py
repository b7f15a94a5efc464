"""Tables for the terminal, and the files of `run --out`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from lead_jax._training.loop import History
from lead_jax._utils import files

FORMAT_VERSION = 2


def table(rows: Sequence[Mapping[str, Any]]) -> str:
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [[name.replace("_", " ") for name in names]]
    return aligned(lines + [[cell(row.get(name)) for name in names] for row in rows])


def aligned(lines: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])])
        for line in lines
    )


def cell(value: Any) -> str:
    if isinstance(value, list):
        return ",".join(value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.5g}" if 0.01 <= abs(value) < 1e5 or not value else f"{value:.2e}"
    return "-" if value is None else f"{value:,}" if isinstance(value, int) else str(value)


def write_results(folder: Path, results: list[dict], histories: Mapping[str, History]) -> None:
    from lead_jax._utils import plots

    files.write_text(folder / "results.json", files.to_json(results))
    recorded = next(iter(histories.values())).curves
    names = ["step", *sorted(recorded.keys() - {"step"})]
    rows = (
        [algorithm, *row]
        for algorithm, history in histories.items()
        for row in zip(*(history[name].tolist() for name in names), strict=True)
    )
    files.write_csv(folder / "curves.csv", ["algorithm", *names], rows)
    main = "distance" if "distance" in recorded else "loss"
    panels = [("step", main), ("bytes_sent", main), ("step", "consensus_error")]
    runs = {algorithm: history.curves for algorithm, history in histories.items()}
    plots.save(plots.curves({"": runs}, panels), folder / "curves.png")
