"""Apply a saved model to a file, and print a row of CSV for each of its rows."""

import argparse
import csv
import io
import sys

from lead_jax._app.jobs.output import say
from lead_jax._app.jobs.privacy import in_words
from lead_jax._app.jobs.spec import Spec, add_flags, section
from lead_jax._problems.saved_model import load_model
from lead_jax._utils import files


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model", metavar="MODEL", help="a model-NAME.npz from `run --out`, or a plan's model.npz"
    )
    parser.add_argument("file", metavar="FILE", help="examples; columns are matched by name")
    add_flags(parser, section("header"))


def main(args: argparse.Namespace) -> int:
    from lead_jax._problems.loading import load_inputs

    if (path := files.existing(args.model, "predict")).is_dir():
        raise ValueError(f"{path} is a folder. Give a model in it, as {path / 'model-lead.npz'}.")
    model, notes = load_model(path), list[str]()
    about = model.description
    if "input_shape" not in about:
        raise ValueError(f"{path} was not trained on a file, so it has no columns to predict from.")
    file, choices = files.existing(args.file, "MODEL"), Spec.of(args).columns()
    features, usable = load_inputs(file, about, choices, notes)
    if missing := about.get("missing"):
        notes.append(f"The model is partial, and not converged. It lacks {', '.join(missing)}.")
    elif away := about.get("away"):
        notes.append(f"The model is partial. It lacks too many steps of {', '.join(away)}.")
    elif "converged" in about:
        verdict = "converged" if about["converged"] else "did not converge, and is not the optimum"
        notes.append(f"The model {verdict}.")
    if suspect := about.get("suspect"):
        notes.append(f"The model is suspect: its loss was far out at {', '.join(suspect)}.")
    if "privacy" in about:
        notes.append(in_words(about["privacy"]))
    elif "delta" in about:
        notes.append("The model is from a simulation of privacy, and has no guarantee.")
    for note in notes:
        say(note)
    columns = {"prediction": model.predict(features)}
    if classes := about.get("classes"):
        names = (f"probability_{name}" for name in classes)
        columns |= dict(zip(names, model.probabilities(features).T, strict=True))
    found = zip(*(column.tolist() for column in columns.values()), strict=True)
    rows = (next(found) if is_usable else [""] * len(columns) for is_usable in usable)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    csv.writer(sys.stdout, lineterminator="\n").writerows(map(files.inert, (list(columns), *rows)))
    return 0
