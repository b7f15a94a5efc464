"""A plan's rehearsal, and its results as Python sees them."""

import dataclasses
import os
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lead_jax._analysis import model_files
from lead_jax._analysis.conduct import conduct
from lead_jax._analysis.consents import CONSENTS
from lead_jax._analysis.plan import Model, Plan
from lead_jax._analysis.results import Fit, Results
from lead_jax._app.jobs.folder import Folder
from lead_jax._app.plans import inputs, outputs, wide
from lead_jax._pooling.memory import RehearsalPool
from lead_jax._problems.saved_model import SavedModel
from lead_jax._utils import files
from lead_jax.data._choices import Columns
from lead_jax.data._dataset import Recoding


class ModelResult:
    """One model of a plan.

    Attributes:
        status: "ok"; "incomplete", which lacks something that was asked for; or "stopped".
        notes: What is lacking, why, and what to try.
        event: What a binomial or Cox model counts as one.
        rows_dropped: None if they are too few to be shown.
        statistics: Such as `log_likelihood` and `aic`.
    """

    def __init__(self, model: Model, fit: Fit, results: Results, choices: Columns) -> None:
        self._model, self._fit, self._results, self._choices = model, fit, results, choices
        self.status, self.notes, self.event = fit.status, fit.notes, fit.event
        self.rows_used, self.rows_dropped = fit.rows_used, fit.rows_dropped
        self.statistics = fit.statistics

    @property
    def coefficients(self) -> pd.DataFrame:
        """The columns of coefficients.csv, with the terms as the index."""
        self._require_a_fit()
        table = pd.DataFrame(outputs.coefficient_rows(self._fit)).set_index("term")
        return table.astype({name: float for name in table if name not in ("outcome", "note")})

    @property
    def recoded(self) -> pd.DataFrame:
        """The values of its columns that were not read as they are written."""
        return pd.DataFrame(self._fit.recoded, columns=Recoding._fields)

    def predict(self, rows: pd.DataFrame) -> np.ndarray:
        """A class, a mean, a count or a relative hazard for each row."""
        return self._saved().predict(rows)

    def probabilities(self, rows: pd.DataFrame) -> np.ndarray:
        """A column for each class, with the event's last."""
        return self._saved().probabilities(rows)

    def __repr__(self) -> str:
        return "\n".join([outputs.in_words(self._fit), *self.notes])

    def _saved(self) -> SavedModel:
        self._require_a_fit()
        return SavedModel(
            *model_files.contents(self._model, self._fit, self._results, self._choices)
        )

    def _require_a_fit(self) -> None:
        if self.status == "stopped":
            raise ValueError(f"{self._fit.name} was not fitted. {self.notes[0]}")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Analysis(Mapping[str, ModelResult]):
    """Each model's result, by its name. `settings` are what a folder remembers of the run."""

    plan: Plan
    results: Results
    choices: Columns
    settings: dict[str, Any]

    def __getitem__(self, name: str) -> ModelResult:
        for model, fit in zip(self.plan.models, self.results.models, strict=True):
            if model.name == name:
                return ModelResult(model, fit, self.results, self.choices)
        raise KeyError(f"The plan has no model {name!r}. It has {', '.join(self)}.")

    def __iter__(self) -> Iterator[str]:
        return (model.name for model in self.plan.models)

    def __len__(self) -> int:
        return len(self.plan.models)

    def __repr__(self) -> str:
        return "\n\n".join(map(repr, self.values()))

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the report, the coefficients and the models.

        The folder must be new, or hold the results of this very plan on these very rows.
        """
        out = Folder(files.local_folder(folder), "run --plan")
        with out.locked():
            try:
                out.check(self.settings, resume=True)
            except (ValueError, FileExistsError):
                raise FileExistsError(
                    f"{out.path} holds other files or other results. Choose another folder. Nothing"
                    " was changed."
                ) from None
            self.write(out, self.settings)

    def write(self, folder: Folder, settings: Mapping[str, Any]) -> None:
        folder.record(settings)
        outputs.write(folder, self.plan, self.results, self.choices)


def rehearse(
    source: str | os.PathLike[str] | Mapping[str, object],
    tables: Any,
    allow: Collection[str],
    secret_weights: bool,
    reading: Mapping[str, Any],
) -> Analysis:
    """Nothing leaves, so it takes most consents as given, and says which the sites will need."""
    spec, consents = inputs.spec_of(reading), inputs.consents_of(allow)
    if secret_weights and "exact" in consents:
        raise ValueError("--secret-weights and --allow exact contradict each other. Give one.")
    choices, assumed = spec.columns(), CONSENTS.keys() - {"unusual-terms"}
    assumed -= {"exact"} if secret_weights else set()
    plan, site_tables = inputs.for_a_rehearsal(source, tables, spec, {*consents, *assumed})
    sites, min_cell = [table.name for table in site_tables], site_tables[0].min_cell
    results = conduct(
        plan, site_tables, RehearsalPool(), sites, min_cell, wide.simulated, outputs.say
    )
    results.rehearsal = True
    for name in results.consents:
        if name not in consents:
            outputs.say(f"{CONSENTS[name]}. So at real sites, each must add --allow {name}.")
    data = {table.name: [inputs.digest(table), table.min_cell] for table in site_tables}
    settings = {"data": data, "allow": consents, "secret weights": secret_weights}
    return Analysis(plan, results, choices, settings | plan.settings())
