"""Be one site of a network: fit a linear model on this site's table, with the other sites."""

import argparse
import contextlib
import logging
import sys

from lead_jax._app.cli import run
from lead_jax._app.jobs import arguments
from lead_jax._utils import checks, files

# What these flags decide is the kit's to say, or has no meaning for a site.
_REFUSED = [
    "agents",
    "agent_column",
    "split",
    "samples",
    "holdout",
    "batch_size",
    "rounds",
    "gossip_momentum",
    "schedule",
    "momentum",
    "absent",
    "link_failure",
    "svrg",
    "devices",
    "coordinator",
    "processes",
    "process_index",
    "all_files",
    "inner",
    "option",
]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("kit", metavar="KIT", help="this site's folder from `network create`")
    add(
        "--wait",
        type=float,
        default=600,
        metavar="SECONDS",
        help="how long a site that is otherwise finished waits for a missing member (default: 600)",
    )
    add("--listen", metavar="HOST:PORT", help="listen here, and not on the kit's address")
    run.add_arguments(parser)


def main(args: argparse.Namespace) -> int:
    for module in ("grpc", "cryptography"):
        checks.optional_module(module, "sites")
    from lead_jax._app.cli.site_job import SiteJob

    _check(args)
    log, handler = logging.getLogger("lead_jax.site"), logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
    log.setLevel(logging.INFO)
    with contextlib.ExitStack() as stack:
        log.addHandler(handler)
        stack.callback(log.removeHandler, handler)
        job = SiteJob(args)
        stack.enter_context(job.scalars)
        if args.out:
            stack.enter_context(files.locked(args.out))
        job.run()
    return 0


def _check(args: argparse.Namespace) -> None:
    run.check_early(args, [])
    checks.number("--wait", args.wait, 0)
    arguments.compressor(args)
    if args.data is None:
        raise ValueError("A site needs its own table. Add --data FILE.")
    given = [name for name in _REFUSED if getattr(args, name) not in (None, 0, "full", [])]
    given += ["local_steps"] * (args.local_steps not in (None, 1)) + ["dtype"] * (
        args.dtype == "float32"
    )
    given += ["learning_rate"] * (args.learning_rate not in (None, "auto"))
    if given:
        raise ValueError(f"A site has no use for --{given[0].replace('_', '-')}. Leave it out.")
    if args.problem not in (None, "linear", "logistic") or args.algorithm not in (
        None,
        "lead",
        "nids",
    ):
        raise ValueError(
            "This command fits linear and logistic regression, with lead or nids. For other models,"
            " use lead_jax.Site in your own loop."
        )
