"""Sweep a grid over alpha, gamma and the learning rate, in one compilation."""

import argparse
import contextlib
import functools
import math

import jax
import numpy as np
from tqdm import tqdm

from lead_jax._app.jobs import arguments, output, recipes
from lead_jax._app.jobs.job import prepare, say
from lead_jax._training.grid import sweep
from lead_jax._utils import checks, files

_GRID = {"alpha": [0.1, 0.3, 0.5, 0.7, 0.9], "gamma": [0.2, 0.4, 0.6, 0.8, 1.0]}
_LIST = "values, as A,B,C or as START:STOP:COUNT"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_problem(parser)
    arguments.add_network(parser)
    add = arguments.add_method(parser)
    add("--algorithm", default="lead", metavar="NAME", help="one method (default: lead)")
    add("--learning-rate", type=_values, metavar="LIST", help=_LIST)
    add("--alpha", type=_values, metavar="LIST", help=_LIST)
    add("--gamma", type=_values, metavar="LIST", help=_LIST)
    add("--seeds", type=int, default=1, metavar="N", help="runs for each cell (default: 1)")
    add = parser.add_argument_group("output").add_argument
    add("--out", metavar="DIR", help="save the table and a heat map")
    add("--json", action="store_true", help="print every cell as JSON")


def main(args: argparse.Namespace) -> int:
    with files.locked(args.out) if args.out else contextlib.nullcontext():
        return _sweep(args)


def _sweep(args: argparse.Namespace) -> int:
    method = recipes.canonical(args.algorithm)
    takes, grid = recipes.accepted(method), {}
    for name, default in _GRID.items():
        if name in takes:
            grid[name] = getattr(args, name) or default
        elif getattr(args, name):
            raise ValueError(f"{method} has no {name}. Leave out --{name}.")
    seeds = range(args.seed, args.seed + checks.integer("--seeds", args.seeds, 1, 100_000))
    job = prepare(args, None, None, None)
    jax.config.update("jax_enable_x64", job.settings["dtype"] == "float64")
    recipe, problem = job.recipe_for(method), job.problem
    grid["learning_rate"] = args.learning_rate or [recipe.learning_rate * k for k in (0.5, 1, 2)]
    if args.out:
        files.require_unused(args.out)

    cells = math.prod(map(len, grid.values())) * len(seeds)
    with tqdm(total=cells, unit="cell", leave=False, delay=1) as bar:
        result = sweep(
            problem.loss_fn,
            problem.params,
            problem.shares,
            functools.partial(recipes.make_optimizer, method, job.topology, recipe),
            grid,
            job.steps,
            seeds=seeds,
            optimum=problem.optimum,
            batch_size=job.batch_size,
            svrg=args.svrg,
            progress=bar.update,
        )
    metric = "loss" if problem.optimum is None else "distance"
    columns = {name: values.tolist() for name, values in result._columns().items()}
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    ranked = sorted((row for row in rows if row["status"] == "ok"), key=lambda row: row[metric])
    say(f"{cells - len(ranked):,} of {cells:,} runs diverged. The best, by {metric}:")
    print(files.to_json(rows) if args.json else output.table(ranked[:10] or rows[:10]))
    if args.out:
        from lead_jax._utils import plots

        settings = {"algorithm": method, "steps": job.steps, **job.settings, **grid}
        files.claim_folder(args.out, settings, False, output.FORMAT_VERSION)
        files.write_csv(args.out / "sweep.csv", list(columns), (list(r.values()) for r in rows))
        plots.save(result.plot(metric), args.out / "sweep.png")
    return 0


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
