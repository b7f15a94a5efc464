"""Recognize a plan's folder of version 3, which recorded its rows and its formulas otherwise."""

import re
from collections.abc import Mapping
from typing import Any

import msgspec

from lead_jax._app.jobs.folder import Folder
from lead_jax._app.plans import inputs
from lead_jax._federation import journal
from lead_jax._tables import legacy
from lead_jax._tables.policy import MIN_CELL
from lead_jax._utils import files
from lead_jax.data._choices import READING_VERSION, Columns


class _Progress(msgspec.Struct):
    """plan.json of version 1."""

    run: str
    runs: dict[str, str] = {}
    results: dict[str, Any] | None = None
    shared: bool = False


def earlier_journal(folder: Folder) -> journal.Entries | None:
    path = folder.path / "plan.json"
    if (folder.path / journal.NAME).exists() or not path.exists():
        return None
    old = files.read_struct(path, _Progress, 1)
    entries = journal.Entries(journal.FORMAT_VERSION, old.run, partners=old.runs)
    # Its results cannot give the models' files again, so they count only once those were written.
    if old.results and (old.shared or folder.results()):
        entries.result, entries.shared = journal.Result(old.runs, [], 0, old.results), old.shared
        entries.files = dict.fromkeys(["results.json", "report.html"], 1)
    return entries


def is_older(folder: Folder) -> bool:
    return folder.version < READING_VERSION


def of_a_site(
    folder: Folder, source: str, name: str, data: str, choices: Columns
) -> dict[str, Any]:
    """The settings that the folder's release would have recorded in another form.

    There a plan could lower min_cell, so the stored one stands. Today's floor holds for what is
    sent.
    """
    older = legacy.choices_of(folder.version, choices)
    plan, (frame,) = inputs.read(source, {name: files.existing(data, "--data")}, older)
    stored = {"data": legacy.plan_digest(frame), "its min_cell": folder.stored["its min_cell"]}
    return stored | _formulas(folder, plan.settings())


def of_a_rehearsal(folder: Folder, source: str, data: str, choices: Columns) -> dict[str, Any]:
    older = legacy.choices_of(folder.version, choices)
    plan, frames = inputs.read(source, inputs.named(data, older), older, may_divide=True)
    min_cell = max(plan.min_cell or MIN_CELL, choices.min_cell)
    digests = {frame.name: [legacy.plan_digest(frame), min_cell] for frame in frames}
    return plan.settings() | {"data": digests} | _formulas(folder, plan.settings())


def _formulas(folder: Folder, settings: Mapping[str, Any]) -> dict[str, Any]:
    """A formula is the stored one if only its grammar has changed, which moves brackets and a 1."""

    def bare(formula: str) -> str:
        return re.sub(r"~ 1 \+|[~() ]|\bnp\.", "", formula)

    stored = {key: text for key, text in folder.stored.items() if key.endswith(".formula")}
    return {key: text for key, text in stored.items() if bare(text) == bare(settings.get(key, ""))}
