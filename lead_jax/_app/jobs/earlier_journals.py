"""Read what sites kept up to release 0.3.0, as today's journal. Their files stay as they are."""

from typing import Any

import msgspec
import numpy as np

from lead_jax._app.jobs.folder import Folder
from lead_jax._app.jobs.outcome import Outcome
from lead_jax._app.jobs.own_data import impersonal
from lead_jax._federation import journal
from lead_jax._federation.journal import Entries, Result
from lead_jax._problems.saved_model import load_model
from lead_jax._utils import files
from lead_jax.data._arrays import npz_arrays


class _TableProgress(msgspec.Struct):
    """The JSON in progress.npz of version 2."""

    run: str = ""
    layout: str = ""
    steps: int = 0
    bytes_sent: int = 0
    curves: dict[str, list[float | int | None]] = {}
    outcome: Outcome | None = None
    shared: bool = True


class _NetworkProgress(msgspec.Struct):
    """training.json of version 1."""

    terms: str | None = None
    bytes_sent: int = 0
    curves: dict[str, list[float | int | None]] = {}


def of_a_table(folder: Folder, members: list[str], model_name: str) -> Entries | None:
    path = folder.path / "progress.npz"
    if (folder.path / journal.NAME).exists() or not (path.exists() or folder.results()):
        return None
    if folder.version > 3 and not path.exists():  # This release wrote its results.
        return None
    stored = npz_arrays(path) if path.exists() else {}
    version = stored["format_version"].item() if stored else 1
    files.check_version(path, version, 2)
    if version == 1:
        old = _of_version_1(folder, stored, members)
    else:
        old = msgspec.json.decode(stored["progress"].item(), type=_TableProgress)
    entries = Entries(journal.FORMAT_VERSION, old.run, steps=old.steps, curves=old.curves)
    entries.bytes_sent = old.bytes_sent
    if stored:
        entries.progress = {"layout": old.layout, "model": stored["model"].tolist()}
    if old.outcome:
        description = impersonal(old.outcome.description)
        entries.result = msgspec.structs.replace(old.outcome, description=description).as_result()
        entries.shared = old.shared
        entries.files = dict.fromkeys(
            ["results.json", *([model_name] if old.outcome.model else [])], 1
        )
    return entries


def of_a_network(folder: Folder, model_name: str) -> Entries | None:
    path = folder.path / "training.json"
    if (folder.path / journal.NAME).exists() or not path.exists():
        return None
    old = files.read_struct(path, _NetworkProgress, 1)
    entries = journal.new_entries()
    entries.began, entries.terms = "", old.terms
    entries.bytes_sent, entries.curves = old.bytes_sent, old.curves
    for row in folder.results():
        missing = row.get("missing", [])
        figures: dict[str, Any] = {k: v for k, v in row.items() if k not in ("status", "missing")}
        members = {name: "" for name in row["sites"] if name not in missing}
        # Those releases could not hand a final model over later, so nobody is waited for.
        entries.result = Result(members, missing, row["steps"], {"row": figures}, is_closed=True)
        entries.shared, entries.files = True, dict.fromkeys(["results.json", model_name], 1)
    return entries


def _of_version_1(
    folder: Folder, stored: dict[str, np.ndarray], members: list[str]
) -> _TableProgress:
    """It had no tokens, and its result was in results.json and the model's file alone."""
    progress = _TableProgress()
    if stored:
        progress.layout, progress.steps = stored["layout"].item(), int(stored["steps"])
    for row in folder.results():
        if (path := folder.path / f"model-{row['algorithm']}.npz").exists():
            saved, progress.bytes_sent = load_model(path), row["bytes_sent"]
            progress.outcome = Outcome(
                runs=dict.fromkeys(row["sites"], ""),
                missing=[name for name in members if name not in row["sites"]],
                description=saved.description,
                model=np.append(saved.params["weights"], saved.params["bias"]).tolist(),
                steps=row["steps"],
                tolerance=1e-6,
                converged=row["converged"],
                loss=row["loss"],
                consensus_error=row["consensus_error"],
            )
    return progress
