"""Go on in a folder of an earlier release, with what its defaults were made explicit."""

import dataclasses
from typing import Any

from lead_jax._app.jobs.folder import Folder
from lead_jax._app.jobs.job import Job, prepare
from lead_jax._app.jobs.reading import Reader
from lead_jax._app.jobs.spec import Spec
from lead_jax._problems.saved_model import load_model
from lead_jax._problems.supervised import DEFAULT_L2


def with_old_defaults(spec: Spec, folder: Folder) -> Spec:
    """Until version 3, the default penalty for classes was on the weights as they are."""
    models = (load_model(path).description["model"] for path in folder.path.glob("model-*.npz"))
    was_default = folder.version < 3 and spec.l2 is None
    if was_default and (folder.stored.get("problem") or next(models, None)) == "logistic":
        return dataclasses.replace(spec, l2=DEFAULT_L2)
    return spec


def l2_as_stored(spec: Spec, folder: Folder) -> float | None:
    """To spell out what an old folder's default was is no change of its settings."""
    flags = folder.stored | folder.stored.get("given", {})
    was_default = (
        folder.version < 3 and flags.get("l2") is None and flags.get("problem") != "linear"
    )
    return None if was_default and spec.l2 == DEFAULT_L2 else spec.l2


def resumed_job(spec: Spec, folder: Folder, secret_survey: Any = None) -> Job:
    """Version 1 had no preconditioner."""
    reader = Reader(version=folder.version)
    job = prepare(with_old_defaults(spec, folder), reader, folder.version > 1, secret_survey)
    if job.private and folder.version < 4 and (stored := folder.stored.get("noise multiplier")):
        # The accountant's grid was coarser, which shows in runs of thousands of steps.
        private = dataclasses.replace(job.private, stored_multiplier=stored)
        problem = dataclasses.replace(job.problem, loss_fn=private)
        same = {name: folder.stored[name] for name in ("noise multiplier", "learning_rate")}
        recipe = dataclasses.replace(job.recipe, learning_rate=same["learning_rate"])
        if stored != job.private.multiplier:
            job = dataclasses.replace(
                job, problem=problem, recipe=recipe, settings=job.settings | same
            )
    job = with_its_own_defaults(job, folder)
    return dataclasses.replace(job, settings=job.settings | {"l2": l2_as_stored(spec, folder)})


def with_its_own_defaults(job: Job, folder: Folder) -> Job:
    """Version 4 changed the period of `local_lead`, and the weights that Muon takes."""
    recipe = dataclasses.replace(job.recipe, has_earlier_defaults=folder.version < 4)
    return dataclasses.replace(job, recipe=recipe)
