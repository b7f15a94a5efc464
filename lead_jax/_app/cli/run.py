"""Train with one or more methods, and compare them."""

import argparse
import contextlib
import re
import sys
from typing import Any

import jax

from lead_jax import distributed
from lead_jax._app.jobs import arguments, convergence, output, placement, recipes
from lead_jax._app.jobs.job import Job, prepare, say
from lead_jax._app.jobs.summary import summarize
from lead_jax._app.jobs.training import Interrupted, train
from lead_jax._problems.saved_model import save_model
from lead_jax._problems.text import TEXT_MODELS
from lead_jax._utils import checks, files
from lead_jax._utils.scalars import Scalars

_COMPARED = "lead,nids,dgd,choco_sgd,deep_squeeze,qdgd,centralized"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_run(parser)
    add = parser.add_argument_group("output").add_argument
    add("--out", metavar="DIR", help="save curves, a figure, models and checkpoints")
    add("--json", action="store_true", help="print the results as JSON")
    add("--tensorboard", metavar="DIR", help="write the curves there as scalars")
    add("--resume", action="store_true", help="continue the run in --out")
    add(
        "--checkpoint-every",
        type=int,
        metavar="K",
        help="steps between checkpoints, or 0 for none (default: every five minutes)",
    )
    placement.add_arguments(parser)


def main(args: argparse.Namespace) -> int:
    names = list(dict.fromkeys(filter(None, map(str.strip, (args.algorithm or "").split(",")))))
    check_early(args, names)
    mesh = placement.connect(args)
    with contextlib.ExitStack() as held:
        return _run(args, names, mesh, held)


def _run(args: argparse.Namespace, names: list[str], mesh: Any, held: contextlib.ExitStack) -> int:
    stored = files.stored_settings(args.out, output.FORMAT_VERSION) if args.resume else {}
    numbers = args.learning_rate, args.alpha, args.gamma
    version_1 = stored.get("format_version") == 1
    job = prepare(args, *numbers, precondition=True, version_1=version_1)
    jax.config.update("jax_enable_x64", job.settings["dtype"] == "float64")
    job = placement.keep_own_shares(job, mesh)
    usual = {
        **dict.fromkeys(TEXT_MODELS, "local_lead"),
        "synthetic": _COMPARED,
        "table": "lead,centralized",
        "pixels": "lead,nids,centralized",
    }
    names = names or usual.get(job.kind, "lead").split(",")
    methods = {name: recipes.canonical(name) for name in names}
    optimizers = {
        name: recipes.make_optimizer(method, job.topology, job.recipe_for(method))
        for name, method in methods.items()
    }
    for option in job.recipe.options:
        checks.choice("option", option, set().union(*map(recipes.accepted, methods.values())))
    every = args.eval_every or job.evaluate_every(with_curves=bool(args.out or args.tensorboard))
    _agree_and_claim(args, job, list(methods.values()), every, held)
    _announce(job, list(methods.values()))

    options = {"batch_size": job.batch_size, "svrg": args.svrg, "mesh": mesh}
    options["reproducible"] = jax.default_backend() == "cpu"
    results, histories, advice = [], {}, {}
    for name, method in methods.items():
        stem = re.sub(r"\W+", "-", method.rpartition("/")[2])
        folder = (
            args.out / "checkpoints" / stem if args.out and args.checkpoint_every != 0 else None
        )
        fit = convergence.fit_for(args, job, method, placement.own_agents(job, mesh))
        model_file = args.out and args.out / f"model-{stem}.npz"
        try:
            state, history = train(
                job,
                name,
                job.problem.start(optimizers[name], **options),
                every,
                folder,
                args.checkpoint_every,
                fit if job.preconditions(method) else None,
                job.open_ended or args.tolerance is not None,
                held.enter_context(Scalars(args.tensorboard, stem)),
            )
        except Interrupted as stop:
            saved = "Saved: add --resume to go on." if folder else "Use --out for checkpoints."
            say(f"Stopped {name} at step {stop.step}. {saved}")
            return 128 + stop.signal
        model, row, advice[name] = summarize(args, job, method, fit, state, history)
        results.append({"algorithm": name, **row})
        histories[method] = history
        del state
        if history.status == "diverged":
            say(f"{name} diverged. {history.message}")
        if args.out and jax.process_index() == 0:
            if history.status == "ok":
                save_model(model_file, model, job.problem.description)
            else:  # One from before a resume is no longer this run's result.
                model_file.unlink(missing_ok=True)
            output.write_results(args.out, results, histories)
    if jax.process_index() == 0:
        print(files.to_json(results) if args.json else output.table(results), flush=True)
        for text in dict.fromkeys(filter(None, advice.values())):
            who = ", ".join(name for name in advice if advice[name] == text)
            print(f"{who} {text}", file=sys.stderr if args.json else sys.stdout, flush=True)
    return 0


def check_early(args: argparse.Namespace, names: list[str]) -> None:
    if len(set(map(recipes.canonical, names))) < len(names):
        raise ValueError("--algorithm names one method twice. List each once.")
    if args.eval_every is not None:
        checks.integer("--eval-every", args.eval_every, 1)
    if args.checkpoint_every is not None:
        checks.integer("--checkpoint-every", args.checkpoint_every, 0)
    if (args.resume or args.checkpoint_every) and not args.out:
        raise ValueError("Checkpoints live in the output folder. Add --out DIR.")
    if args.tensorboard:
        checks.optional_module("tensorboardX", "tensorboard")
    if args.tolerance is not None:
        checks.number("--tolerance", args.tolerance, 0, 1, "()")
    if args.alpha is not None:
        checks.number("--alpha", args.alpha, 0, 1, "(]")
    if args.gamma is not None:
        checks.number("--gamma", args.gamma, 0, ends="()")


def _agree_and_claim(
    args: argparse.Namespace, job: Job, methods: list[str], every: int, held: contextlib.ExitStack
) -> None:
    settings = {"algorithm": methods, **job.settings}
    if jax.process_count() > 1:
        shapes = jax.tree.map(lambda leaf: str(leaf.shape), jax.tree.leaves(job.problem.params))
        flags = {"out": bool(args.out), "checkpoint_every": args.checkpoint_every}
        run = {"steps": job.steps, "eval_every": every, "resume": args.resume, **flags}
        distributed.require_same({**settings, **run, "model shape": shapes, "jax": jax.__version__})
    if args.out and args.checkpoint_every != 0:
        distributed.require_shared(args.out)
    if args.out and jax.process_index() == 0:
        held.enter_context(files.locked(args.out))
        files.claim_folder(args.out, settings, args.resume, output.FORMAT_VERSION)
    if jax.process_count() > 1:
        distributed.require_same({})  # Nobody reads the folder before process 0 has accepted it.


def _announce(job: Job, methods: list[str]) -> None:
    size = sum(leaf.size for leaf in jax.tree.leaves(job.problem.params))
    length = "until converged" if job.open_ended else f"{job.steps:,} steps"
    say(
        f"{job.settings['problem']} model, {size:,} parameters, {job.settings['dtype']};"
        f" {job.topology.agents} agents, {job.topology.name} graph; {length},"
        f" batch size {job.batch_size or 'full'}"
    )
    if classes := job.problem.description.get("classes"):
        listed = ", ".join(map(repr, classes[:12])) + ", ..." * (len(classes) > 12)
        say(f"{len(classes)} classes: {listed}")
    method = "lead" if "lead" in methods else methods[0]
    recipe, takes = vars(job.recipe_for(method)), recipes.accepted(method)
    mixing = ("rounds", "alpha", "gamma", "dual_rate", "gossip_momentum")
    shown = ("learning_rate", "momentum", "weight_decay", *(n for n in mixing if n in takes))
    flags = [f"--{name.replace('_', '-')} {recipe[name]:g}" for name in shown if recipe[name]]
    if "inner" in takes:
        flags.append(f"--inner {recipe['inner']}")
    if job.preconditions(method):
        flags[0] = "--learning-rate auto"
    say(" ".join(["Recipe:", *flags, *["--schedule cosine"] * bool(recipe["cosine_steps"])]))
