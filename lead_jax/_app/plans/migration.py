"""Recognize a plan's folder of version 3, which recorded its rows and its formulas otherwise."""

import re
from collections.abc import Mapping
from typing import Any

from lead_jax._app.jobs.folder import Folder
from lead_jax._app.plans import inputs
from lead_jax._tables import legacy
from lead_jax.data._choices import READING_VERSION, Columns


def is_older(folder: Folder) -> bool:
    return folder.version < READING_VERSION


def of_a_site(folder: Folder, plan: str, name: str, data: str, choices: Columns) -> dict[str, Any]:
    """The settings that the folder's release would have recorded in another form."""
    read, table = inputs.for_a_site(
        plan, name, data, legacy.choices_of(folder.version, choices), ()
    )
    return {"data": legacy.plan_digest(table.frame)} | _formulas(folder, read.settings())


def of_a_rehearsal(folder: Folder, plan: str, data: str, choices: Columns) -> dict[str, Any]:
    read, tables = inputs.for_a_rehearsal(
        plan, data, legacy.choices_of(folder.version, choices), ()
    )
    digests = {table.name: [legacy.plan_digest(table.frame), table.min_cell] for table in tables}
    return read.settings() | {"data": digests} | _formulas(folder, read.settings())


def _formulas(folder: Folder, settings: Mapping[str, Any]) -> dict[str, Any]:
    """A formula is the stored one if only its grammar has changed, which moves brackets and a 1."""

    def bare(formula: str) -> str:
        return re.sub(r"~ 1 \+|[~() ]|\bnp\.", "", formula)

    stored = {key: text for key, text in folder.stored.items() if key.endswith(".formula")}
    return {key: text for key, text in stored.items() if bare(text) == bare(settings.get(key, ""))}
