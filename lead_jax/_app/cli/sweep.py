"""Sweep a grid over alpha, gamma and the learning rate, in one compilation."""

import argparse
import contextlib
import functools
import itertools
import math
from typing import Any

import jax
import numpy as np

from lead_jax._app.jobs import output, recipes
from lead_jax._app.jobs.folder import Folder
from lead_jax._app.jobs.job import prepare
from lead_jax._app.jobs.reading import Reader
from lead_jax._app.jobs.spec import FLAGS, Spec, add_flags, section
from lead_jax._app.studies.inputs import Inputs
from lead_jax._app.studies.store import Store
from lead_jax._app.studies.trials import Trial
from lead_jax._problems import user_code
from lead_jax._training import state as states
from lead_jax._training.grid import Sweep, checked_axes, default_every, dtype_of, finer_marks
from lead_jax._training.tuning import distance_of_arrival, first_at
from lead_jax._utils import checks, files
from lead_jax._utils.version import VERSION

_GRID = {"alpha": [0.1, 0.3, 0.5, 0.7, 0.9], "gamma": [0.2, 0.4, 0.6, 0.8, 1.0]}
_AXES = (*_GRID, "learning_rate")
_LIST = "values, as A,B,C or as START:STOP:COUNT"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    names = FLAGS.keys() - {"tolerance", "eval_every", *section("epsilon")}
    lists = {n: {"type": _values, "metavar": "LIST", "help": _LIST, "dest": f"{n}s"} for n in _AXES}
    method = {"default": "lead", "metavar": "NAME", "help": "one method (default: lead)"}
    add_flags(parser, names, algorithm=method, **lists)
    add = parser.add_argument
    add("--seeds", type=int, default=1, metavar="N", help="runs for each cell (default: 1)")
    add = parser.add_argument_group("output").add_argument
    add("--out", metavar="DIR", help="save the runs, a table and a heat map; a second call resumes")
    add("--json", action="store_true", help="print every cell as JSON")


def main(args: argparse.Namespace) -> int:
    out = args.out and Folder(args.out, "sweep")
    with out.locked() if out else contextlib.nullcontext(), user_code.pinned():
        result = _sweep(Spec.of(args), args, out)
        rows, metric = _rows(result), result._main
        # The chosen cell comes first, then those that tie with it, and then the lowest.
        sound = [row for row in rows if row["status"] == "ok"]
        sound.sort(key=lambda row: (not row["best"], not row["tied"], row[metric]))
        lost = result.diverged.sum()
        output.say(f"{lost:,} of {len(rows):,} runs diverged. The best, by {metric}:")
        print(files.to_json(rows) if args.json else output.table((sound or rows)[:10]))
        if out:
            from lead_jax._utils import plots

            files.write_csv(out.path / "sweep.csv", list(rows[0]), (list(r.values()) for r in rows))
            plots.save(result.plot(metric), out.path / "sweep.png")
    return 0


def _rows(result: Sweep) -> list[dict[str, Any]]:
    """One for each cell and seed."""
    columns, choice = result._columns(), result._choice()
    if "distance" in result.curves:
        target = distance_of_arrival(result._dtype or result["loss"].dtype)
        steps = first_at(result["distance"], target, result.steps).ravel()
        columns["steps_to_optimum"] = np.array([int(s) if s < np.inf else None for s in steps])
    cell, is_sound = (
        np.arange(result.diverged.size) // len(result.axes["seed"]),
        columns["status"] == "ok",
    )
    columns["best"] = (cell == choice.best) & is_sound
    columns["tied"] = np.isin(cell, choice.tied) & is_sound & (len(choice.tied) > 1)
    values = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in values]


def _sweep(spec: Spec, args: argparse.Namespace, out: Folder | None) -> Sweep:
    method = recipes.checked(args.algorithm)
    takes, grid = recipes.accepted(method), {}
    for name, default in _GRID.items():
        if name in takes:
            grid[name] = getattr(args, f"{name}s") or default
        elif getattr(args, f"{name}s"):
            raise ValueError(f"{method} has no {name}. Leave out --{name}.")
    seeds = range(spec.seed, spec.seed + checks.integer("--seeds", args.seeds, 1, 100_000))
    job = prepare(spec, Reader(), precondition=False)
    jax.config.update("jax_enable_x64", job.settings["dtype"] == "float64")
    recipe = job.recipe_for(method)
    grid["learning_rate"] = args.learning_rates or [recipe.learning_rate * k for k in (0.5, 1, 2)]
    make = functools.partial(recipes.make_optimizer, method, job.topology, recipe)
    axes, sample = checked_axes(grid, seeds, make)
    runs = checks.integer("The number of runs", math.prod(map(len, axes.values())), 1, 10**6)
    if out:
        settings = {"algorithm": method, "steps": job.steps, "seeds": args.seeds, **job.settings}
        out.claim(settings | grid, out.version > 2, job.decided)

    cells = [tuple(zip(grid, own, strict=True)) for own in itertools.product(*grid.values())]
    every = default_every(job.steps, job.problem.optimum)
    problem, inputs = job.problem, Inputs.of(spec, method)
    given = problem.params, problem.shares, sample, job.batch_size, spec.svrg, None
    marks = finer_marks(states.prepare(problem.loss_fn, *given)[0], problem.params, job.steps, runs)
    name = f"sweep {VERSION} {inputs.fingerprints}"
    trial = Trial(name, problem, job.steps, job.batch_size, every, spec.svrg, tuple(marks), inputs)
    with output.Meter("run", runs) as meter:
        found = trial.run(method, make, cells, seeds, Store(out) if out else None, meter.add)
    curves = {name: values.reshape(*map(len, axes.values()), -1) for name, values in found.items()}
    steps, diverged = curves.pop("step")[(0,) * len(axes)], np.isinf(curves["loss"][..., -1])
    return Sweep(axes, steps, curves, diverged, _dtype=dtype_of(problem.params))


def _values(text: str) -> list[float]:
    try:
        if ":" not in text:
            return [float(value) for value in text.split(",")]
        start, stop, count = text.split(":")
        return np.linspace(
            float(start), float(stop), checks.integer("", int(count), 1, 10**6)
        ).tolist()
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected one or more {_LIST}, got {text!r}") from None
