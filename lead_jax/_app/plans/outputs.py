"""A plan's files, and what the command prints."""

import msgspec

from lead_jax._analysis import prediction
from lead_jax._analysis.plan import Plan
from lead_jax._analysis.results import Coefficient, Fit, Results
from lead_jax._app.jobs import convergence, output
from lead_jax._app.jobs.folder import Folder
from lead_jax._app.plans import report
from lead_jax._federation.protocol.links import printable
from lead_jax._utils import files, model_file

_FIRST = ("term", "estimate", "std_error", "ci_low", "ci_high", "p_value")
_MOST_PRINTED = 60


def write(folder: Folder, plan: Plan, results: Results) -> None:
    """results.json comes last, so that it marks a folder as whole."""
    for model, fit in zip(plan.models, results.models, strict=True):
        if fit.status != "stopped":
            (own := folder.path / model.name).mkdir(exist_ok=True)
            rows = [_row(fit, coefficient) for coefficient in fit.coefficients]
            files.write_csv(own / "coefficients.csv", list(rows[0]), [[*r.values()] for r in rows])
            model_file.write(own / "model.npz", *prediction.model_of(plan, model, fit, results))
    files.write_text(folder.path / "report.html", report.page(plan, results))
    files.write_text(folder.path / "results.json", _as_json(results))


def show(results: Results, as_json: bool) -> int:
    """Returns the exit status."""
    print(_as_json(results) if as_json else "\n\n".join(map(_in_words, results.models)), flush=True)
    for fit in results.models:
        for note in fit.notes[:_MOST_PRINTED]:
            output.say(printable(f"{fit.name}: {note}"))
    return 0 if all(fit.status == "ok" for fit in results.models) else convergence.FELL_SHORT


def _as_json(results: Results) -> str:
    """A list, as `run` prints, with an object for each model."""
    about = msgspec.to_builtins(results)
    models = about.pop("models")
    del about["types"]
    return files.to_json([model | about for model in models])


def _row(fit: Fit, coefficient: Coefficient) -> dict[str, object]:
    row = {name: getattr(coefficient, name) for name in _FIRST}
    if fit.family == "multinomial":
        row["outcome"] = coefficient.outcome
    if ratio := report.RATIOS.get(fit.family):
        name = ratio.lower().replace(" ", "_")
        row |= {name + end: report.ratio(row[key]) for end, key in report.ENDS.items()}
    rest = ("model_std_error", "sandwich_std_error", "note")
    return row | {name: getattr(coefficient, name) for name in rest}


def _in_words(fit: Fit) -> str:
    if fit.status == "stopped":
        return f"{fit.name}: {fit.family}, not fitted"
    names = ["term", *["outcome"] * (fit.family == "multinomial"), *_FIRST[1:]]
    lines = [[printable(output.cell(getattr(row, n))) for n in names] for row in fit.coefficients]
    more = f"\nand {len(lines) - _MOST_PRINTED:,} more" * (len(lines) > _MOST_PRINTED)
    heading = f"{fit.name}: {fit.family}, {fit.rows_used:,} rows used, {fit.rows_dropped:,} dropped"
    return f"{heading}\n{output.aligned([names, *lines[:_MOST_PRINTED]])}{more}"
