"""A study: methods × grids of settings × seeds, from one file to figures and tables."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas


def study(
    plan: str | os.PathLike[str] | Mapping[str, object],
    out: str | os.PathLike[str] | None = None,
    *,
    every_run: bool = False,
    jobs: int | None = None,
    tensorboard: str | os.PathLike[str] | None = None,
    again: str | Sequence[str] = (),
) -> "pandas.DataFrame":
    """Run a study, as `lead-jax study` does.

    Args:
        plan: The study's TOML file, or the same as a dictionary.
        out: A folder for the figures and tables, and for the finished runs, from which a second
            call resumes. By default nothing is kept.
        every_run: Return a row for each cell and seed.
        jobs: The batches of runs that go at once. By default one for each device, or for each core.
        tensorboard: A folder in which to write each run's curves as scalars.
        again: Methods whose stored runs are thrown away and made anew.

    Returns:
        A row for each method at its best cell, with the medians over the seeds, and a column for
        each setting that was varied.

    Examples:
        >>> methods = {"lead": {"learning_rate": [0.01, 0.1]}, "dgd": {}}
        >>> frame = lead_jax.study({"run": {"steps": 50}, "methods": methods})
        >>> frame.sort_values("distance")["algorithm"].tolist(), float(frame["learning_rate"][0])
        (['lead', 'dgd'], 0.1)
    """
    # Importing lead_jax must load no plotting library.
    import pandas

    from lead_jax._app.studies.conduct import conduct

    report = conduct(plan, out, jobs, tensorboard, [again] if isinstance(again, str) else again)
    return pandas.DataFrame(report.every_run() if every_run else report.flat_results())
