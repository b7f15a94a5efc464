"""Be one site of a network: train on this site's data, with the other sites."""

import argparse
import contextlib
import itertools
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np

from lead_jax._app.cli import plans
from lead_jax._app.jobs import convergence, output, privacy, recipes
from lead_jax._app.jobs.folder import Folder, Row
from lead_jax._app.jobs.spec import Spec, add_flags, flag_of, section
from lead_jax._problems.linear_models import class_scores, regression
from lead_jax._problems.problem import score
from lead_jax._training.loop import History
from lead_jax._utils import checks, files, model_file
from lead_jax._utils.scalars import Scalars
from lead_jax._utils.version import VERSION

if TYPE_CHECKING:
    from lead_jax._app.jobs.site import SiteJob
    from lead_jax._federation.identity.kits import Kit

_CODEC = ("bits", "norm", "block_size", "compressor")
_FOR_NETWORKS = (
    *("samples", "holdout", "dtype", "topology", "learning_rate", "eval_every", "batch_size"),
    *("rounds", "gossip_momentum", "schedule", "momentum", "every", "inner", "option"),
)
_FLAGS = (
    *("problem", "data", "test", "target", "standardize", "l2", "l1", "box", "weight_decay"),
    *(*section("header"), "ignore", "keep", "categorical", "missing", "min_cell", *_CODEC),
    *("algorithm", "alpha", "gamma", "dual_rate", "tolerance", "steps", "seed", *_FOR_NETWORKS),
    *section("epsilon"),
)
_HELP = {
    "data": "this site's table, text, folder of images by class, or NPZ, as for `run`",
    "part": "a sheet, or a file in a zip",
    "compressor": "quantize (default), nearest, identity, top-k:F or random-k:F",
    "algorithm": "lead, nids, and for networks local_lead, lead_adam or FILE.py:FUNCTION (default:"
    " local_lead for text, else lead)",
}

log = logging.getLogger("lead_jax.site")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("kit", metavar="KIT", help="this site's folder from `network create`")
    add(
        "--wait",
        type=float,
        default=600,
        metavar="SECONDS",
        help="how long to wait for a missing member, before a partial fit (default: 600)",
    )
    add("--without", action="append", default=[], metavar="NAME", help="leave a member out")
    add("--listen", metavar="HOST:PORT", help="listen here, and not on the kit's address")
    add("--proxy", metavar="URL", help="dial through this HTTP proxy")
    add("--ledger", metavar="FILE", help="add up there what all runs with --epsilon have spent")
    add(
        "--budget",
        type=float,
        metavar="EPSILON",
        help="refuse a run that takes the ledger past this",
    )
    changes = {name: {"help": text} for name, text in _HELP.items()}
    changes["algorithm"]["metavar"] = "NAME"
    add_flags(parser, _FLAGS, **changes)
    plans.add_arguments(parser, at_a_site=True)
    add = parser.add_argument_group("output").add_argument
    add("--out", metavar="DIR", help="for the model and the results (default: results/site-NAME)")
    add("--json", action="store_true", help="print the results as JSON")
    add("--tensorboard", metavar="DIR", help="write the curves there as scalars")
    add("--resume", action="store_true", help="continue, complete or show the run in --out")


def main(args: argparse.Namespace) -> int:
    for module in ("grpc", "cryptography"):
        checks.optional_module(module, "sites")
    from lead_jax._app.jobs.own_data import has_a_table
    from lead_jax._federation.identity import kits

    spec, kit = Spec.of(args), kits.load(args.kit, args.proxy)
    checks.number("--wait", args.wait, 0)
    others = [name for name in kit.verified(kit.signed_roster()).active if name != kit.name]
    without = [
        checks.choice("other site", n, others) for own in args.without for n in own.split(",")
    ]
    if spec.epsilon is None and (args.ledger or args.budget is not None):
        raise ValueError("A run without --epsilon has no bound that a ledger could keep. Add it.")
    if spec.epsilon and args.seed is not None:
        raise ValueError(
            "With --epsilon a site takes no --seed: noise that can be repeated can be subtracted."
            " Leave it out."
        )
    path = args.out or _default_folder(kit.name, args.resume)
    if plans.is_given(args):
        return plans.at_a_site(spec, kit, Folder(path, "site --plan"), args)
    folder = Folder(path, "site")
    is_linear = spec.problem in (None, "linear", "logistic")
    fit = _fit_table if has_a_table(spec) and is_linear and not spec.epsilon else _fit_network
    with output.site_log(), folder.locked():
        return fit(spec, kit, folder, set(without), args)


def _fit_table(
    spec: Spec, kit: "Kit", folder: Folder, without: set[str], args: argparse.Namespace
) -> int:
    from lead_jax._app.jobs.site import SiteJob
    from lead_jax._federation.net.node import Node

    if spec.algorithm not in (None, "lead", "nids"):
        raise ValueError("Sites fit a linear model of a table with lead or nids. Choose one.")
    _refuse_unused(spec, spec.algorithm or "lead", _FOR_NETWORKS, "A linear model of a table")
    jax.config.update("jax_enable_x64", True)
    job = SiteJob(spec, kit, folder, args.resume, without)
    if job.is_finished:
        log.info("%s is finished, and stays as it is.", folder.path)
    else:
        with (
            Scalars(args.tensorboard, kit.name) as scalars,
            contextlib.closing(Node(kit, job.shared_settings, args.listen)) as node,
        ):
            job.fit(node, args.wait, scalars.extend)
    return _show(job, _written(job), args.json)


def _fit_network(
    spec: Spec, kit: "Kit", folder: Folder, without: set[str], args: argparse.Namespace
) -> int:
    from lead_jax._app.jobs.network_site import NetworkJob, method_of

    _refuse_unused(spec, method_of(spec), ["tolerance"], "A network")
    job = NetworkJob(spec, kit, folder, args.resume, without, args.ledger, args.budget)
    if row := job.stored_result():
        log.info("%s is finished, and stays as it is.", folder.path)
    else:
        with Scalars(args.tensorboard, kit.name) as scalars:
            try:
                row = job.fit(args.listen, args.wait, scalars.extend)
            except FloatingPointError as error:
                output.say(f"{job.method} diverged. {error}")
                return convergence.FELL_SHORT
    log.info("The model is %s.", job.model_path)
    print(files.to_json([row]) if args.json else output.table([row]), flush=True)
    if "privacy" in row:
        output.say(privacy.in_words(row["privacy"]))
    if missing := row.get("missing"):
        output.say(
            f"The sites finished without {', '.join(missing)}. Train again in a new folder or, to"
            f" accept this model, add --resume --without {','.join(missing)}."
        )
    return convergence.status_of(spec, [row], aims_at_optimum=False)


def _refuse_unused(spec: Spec, method: str, never: Sequence[str], model: str) -> None:
    takes, plain = recipes.accepted(method), Spec()
    for name in (
        *never,
        *_CODEC,
        "alpha",
        "gamma",
        "dual_rate",
        "rounds",
        "gossip_momentum",
        "inner",
    ):
        needs = "compressor" if name in _CODEC else name
        if getattr(spec, name) != getattr(plain, name) and (name in never or needs not in takes):
            who = model if name in never else method
            raise ValueError(f"{who} has no use for {flag_of(name)}. Leave it out.")


def _default_folder(name: str, resume: bool) -> Path:
    """The first that is unused or, to resume, the one before it."""
    before = path = Path("results", f"site-{name}")
    for number in itertools.count(2):
        if not Folder(path, "site").is_used():
            break
        before, path = path, Path("results", f"site-{name}-{number}")
    return before if resume else path


def _written(job: "SiteJob") -> Row:
    """The result's row. The model is saved before it is tested."""
    outcome, progress, folder = job.progress.outcome, job.progress, job.folder
    assert outcome
    about, missing = job.description(outcome), job.missing(outcome)
    row: Row = {
        "algorithm": job.method,
        "status": "diverged" if not outcome.model else "partial" if missing else "ok",
        "converged": outcome.converged and not missing,
        **{name: getattr(outcome, name) for name in ("steps", "loss", "consensus_error")},
        "bytes_sent": progress.bytes_sent,
        "sites": about["sites"],
        **({"missing": missing} if missing else {}),
    }
    path = folder.path / f"model-{job.method}.npz"
    stored = next((old for old in folder.results() if row.items() <= old.items()), None)
    row, is_new = stored or row | job.recoded(outcome) | {"version": VERSION}, stored is None
    try:
        if outcome.model:
            matrix = np.reshape(outcome.model, (len(about["features"]) + 1, -1))
            matrix = matrix if matrix.shape[1] > 1 else matrix[:, 0]
            params = convergence.centred({"weights": matrix[:-1], "bias": matrix[-1]}, job.spec)
            if is_new or not path.exists():
                model_file.write(path, params, about | {k: row[k] for k in ("status", "converged")})
            if test := job.test_set(about):
                classify = "classes" in about
                name, value = score(
                    class_scores if classify else regression, params, test, classify
                )
                row[f"test_{name}"] = value
        if is_new:
            # A result that another site handed over may come with no curve of this site's.
            last = {
                "step": row["steps"],
                **{k: row[k] for k in ("loss", "consensus_error", "bytes_sent")},
            }
            curves = progress.curves or {name: [value] for name, value in last.items()}
            history = History(
                {name: np.array([v or 0 for v in own]) for name, own in curves.items()}
            )
            folder.write_results([row], {job.method: history})
    except OSError as error:
        raise OSError(
            f"Cannot write in {folder.path} ({error}). Free space, and --resume."
        ) from None
    return row


def _show(job: "SiteJob", row: Row, as_json: bool) -> int:
    assert job.progress.outcome
    state = "converged" if row["converged"] else row["status"].replace("ok", "not at the optimum")
    log.info("Step %d, loss %.6g, %s.", row["steps"], row["loss"] or np.nan, state)
    if row["status"] != "diverged":
        log.info("The model is %s.", job.folder.path / f"model-{job.method}.npz")
    print(files.to_json([row]) if as_json else output.table([row]), flush=True)
    if advice := job.progress.outcome.advice:
        output.say(f"{job.method} {advice}")
    if missing := row.get("missing"):
        output.say(
            f"The model lacks the rows of {', '.join(missing)}. To complete it, start every site"
            f" again with --resume. To accept it, add --resume --without {','.join(missing)}."
        )
    return convergence.status_of(job.spec, [row], aims_at_optimum=True)
