"""A plan's files, and what the command prints."""

from pathlib import Path

import msgspec

from lead_jax._analysis import model_files
from lead_jax._analysis.plan import Plan
from lead_jax._analysis.readers import COUNTS_TO_THE_NEAREST
from lead_jax._analysis.results import Fit, Results
from lead_jax._app.jobs import convergence, output
from lead_jax._app.jobs.folder import Folder
from lead_jax._app.plans import report
from lead_jax._federation.protocol.messages import printable
from lead_jax._glm.secret_weights import RESULT_SPREAD
from lead_jax._utils import files, model_file
from lead_jax.data._choices import Columns

_FIRST = ("term", "estimate", "std_error", "ci_low", "ci_high", "p_value")
_LAST = ("model_std_error", "sandwich_std_error", "weight_error", "note")
_MOST_PRINTED = 60


def say(text: str) -> None:
    output.say(printable(text))


def write(folder: Folder, plan: Plan, results: Results, choices: Columns) -> list[Path]:
    """Returns the files. results.json comes last, so that it marks a folder as whole."""
    written = [folder.path / "report.html", folder.path / "results.json"]
    for model, fit in zip(plan.models, results.models, strict=True):
        if fit.status == "stopped":
            continue
        path, rows = folder.path / model.name, coefficient_rows(fit)
        path.mkdir(exist_ok=True)
        files.write_csv(path / "coefficients.csv", list(rows[0]), [[*r.values()] for r in rows])
        written.append(path / "coefficients.csv")
        if results.features:  # Results of version 1 have none, and keep the files that they wrote.
            model_file.write(
                path / "model.npz", *model_files.contents(model, fit, results, choices)
            )
            written.append(path / "model.npz")
    files.write_text(folder.path / "report.html", report.page(plan, results))
    files.write_text(folder.path / "results.json", _as_json(results))
    return written


def show_stored(folder: Folder, as_json: bool) -> int:
    """Print what results.json holds, as its own release wrote it."""
    models = folder.results()
    results = msgspec.convert(models[0] | {"models": models}, Results)
    return show(results, as_json, files.to_json(models))


def show(results: Results, as_json: bool, text: str = "") -> int:
    """Returns the exit status."""
    if as_json:
        print(text or _as_json(results), flush=True)
    else:
        print("\n\n".join(map(in_words, results.models)), flush=True)
    if not results.exact:
        say(
            f"Rows had secret weights, which move an estimate by about {RESULT_SPREAD:.2f} of its"
            f" standard error. Counts have noise, and are rounded to {COUNTS_TO_THE_NEAREST}."
        )
    for fit in results.models:
        for note in fit.notes[:_MOST_PRINTED]:
            say(f"{fit.name}: {note}")
    return 0 if all(fit.status == "ok" for fit in results.models) else convergence.FELL_SHORT


def coefficient_rows(fit: Fit) -> list[dict[str, object]]:
    rows, ratio = [], (fit.regression.ratio or "").lower().replace(" ", "_")
    for coefficient in fit.coefficients:
        row = {name: getattr(coefficient, name) for name in _FIRST}
        if coefficient.outcome:
            row["outcome"] = coefficient.outcome
        if ratio:
            row |= {ratio + end: report.ratio(row[key]) for end, key in report.ENDS.items()}
        rows.append(row | {name: getattr(coefficient, name) for name in _LAST})
    return rows


def in_words(fit: Fit) -> str:
    if fit.status == "stopped":
        return f"{fit.name}: {fit.family}, not fitted"
    dropped = "some" if fit.rows_dropped is None else f"{fit.rows_dropped:,}"
    lines = [f"{fit.name}: {fit.family}, {fit.rows_used:,} rows used, {dropped} dropped"]
    names = list(_FIRST)
    if fit.coefficients[0].outcome:
        names.insert(1, "outcome")
        lines.append(printable(f"Each outcome is set against {fit.classes[0]!r}."))
    elif fit.event:
        lines.append(printable(f"The event: {fit.event}"))
    shown = fit.coefficients[:_MOST_PRINTED]
    cells = [[printable(output.cell(getattr(row, name))) for name in names] for row in shown]
    lines.append(output.aligned([names, *cells]))
    if more := len(fit.coefficients) - len(shown):
        lines.append(f"and {more:,} more")
    return "\n".join(lines)


def _as_json(results: Results) -> str:
    """A list, as `run` prints, with an object for each model."""
    about = msgspec.to_builtins(results)
    models = about.pop("models")
    del about["features"]
    return files.to_json([model | about for model in models])
