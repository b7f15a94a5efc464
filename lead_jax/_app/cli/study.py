"""Run methods × grids × seeds from one TOML file, and write figures and tables."""

import argparse

import jax

from lead_jax._app.jobs import output
from lead_jax._utils import checks, files


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("plan", metavar="STUDY.toml", help="the methods, their grids and the seeds")
    add("--out", metavar="DIR", help="save runs, figures and tables; a second call resumes")
    add("--json", action="store_true", help="print the results as JSON")
    add("--again", action="append", metavar="METHOD", help="throw away its runs, and run it anew")
    add("--jobs", type=int, metavar="N", help="batches at once (default: one a device or core)")
    add("--devices", type=int, metavar="N", help="virtual devices on a CPU")
    add("--tensorboard", metavar="DIR", help="write each run's curves there as scalars")


def main(args: argparse.Namespace) -> int:
    from lead_jax._app.studies import tables
    from lead_jax._app.studies.conduct import conduct

    if args.devices and jax.config.jax_num_cpu_devices < args.devices:
        jax.config.update("jax_num_cpu_devices", checks.integer("--devices", args.devices, 1, 256))
    report = conduct(args.plan, args.out, args.jobs, args.tensorboard, args.again or ())
    if args.json:
        print(files.to_json(report.results()))
    else:
        print(f"{output.aligned(tables.shown(report))}\n\n{tables.caption_of(report)}")
    return 0
