"""A spec's data."""

import dataclasses
import functools

from lead_jax._app.jobs.output import say
from lead_jax._app.jobs.spec import Spec, flag_of
from lead_jax._problems.supervised import as_dense
from lead_jax._problems.text import TEXT_MODELS
from lead_jax.data._choices import READING_VERSION, Columns
from lead_jax.data._dataset import Dataset, subsample, with_validation
from lead_jax.data._text import read_passages


def _load(source: str, choices: Columns, test: str | None, version: int) -> Dataset:
    from lead_jax._problems.loading import load  # A run without data can spare its pandas.
    from lead_jax._tables import legacy

    return load(source, legacy.choices_of(version, choices), test)


class Reader:
    """Reads each source once and reports each note once, however many jobs ask.

    Args:
        validation: The share of the training examples to set aside, where there is a test set.
        version: Of the folder that the jobs go on in, whose data must read as it did.
    """

    def __init__(self, validation: float = 0.0, version: int = READING_VERSION) -> None:
        self.validation, self.version, self.say = validation, version, functools.cache(say)
        self.load, self.read_passages = functools.cache(_load), functools.cache(read_passages)

    def dataset(self, spec: Spec) -> Dataset | None:
        if spec.data is None:
            needing = ("target", "test", "agent_column", "standardize", "samples", "holdout", "l2")
            flags = [flag_of(name) for name in needing if getattr(spec, name)]
            if flags or spec.problem not in (None, "linear"):
                what = flags[0] if flags else f"--problem {spec.problem}"
                raise ValueError(f"{what} needs data. Add --data with a file or a folder.")
            return None
        if spec.problem in TEXT_MODELS:
            length = TEXT_MODELS[spec.problem].context + 1
            dataset = self.read_passages(spec.data, length, spec.test, spec.encoding)
            if spec.split:  # The files are pooled, and divided afresh.
                dataset = dataclasses.replace(dataset, sites=None)
        else:
            dataset = self.load(spec.data, spec.columns(), spec.test, self.version)
        if (spec.min_cell or 1) > 1 and not (dataset.encoding or spec.epsilon):
            raise ValueError("--min-cell is for tables. Leave it out.")
        for note in dataset.notes:
            self.say(note)
        dataset = subsample(
            dataset if self.version > 1 else as_dense(dataset), spec.samples, spec.holdout
        )
        return with_validation(dataset, self.validation)
