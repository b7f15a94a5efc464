"""Train with one or more methods, and compare them."""

import argparse
import contextlib
import re
import sys
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import NamedSharding, PartitionSpec

from lead_jax import History, State, distributed, mean_model
from lead_jax._app import recipes
from lead_jax._app.cli import arguments, convergence, output, placement
from lead_jax._app.cli.job import Job, prepare, say
from lead_jax._app.cli.training import Interrupted, train
from lead_jax._backends.gradients import pick
from lead_jax._convex.solver import PERIOD
from lead_jax._problems.saved_model import save_model
from lead_jax._training.pooling import own_rows
from lead_jax._utils import checks, files

_COMPARED = "lead,nids,dgd,choco_sgd,deep_squeeze,qdgd,centralized"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_problem(parser)
    arguments.add_network(parser)
    add = arguments.add_method(parser)
    add(
        "--algorithm",
        metavar="NAME[,NAME...]",
        help=f"{', '.join(recipes.LABELS)}, or FILE.py:FUNCTION",
    )
    add("--learning-rate", type=_learning_rate, metavar="ETA", help="a number, or `auto`")
    add(
        "--tolerance",
        type=float,
        metavar="T",
        help="the relative distance from the optimum that counts as converged (default: 1e-6)",
    )
    add(
        "--alpha",
        type=float,
        metavar="A",
        help="how fast LEAD's reference follows (default: to suit the compressor)",
    )
    add("--gamma", type=float, metavar="G", help="the strength of mixing (default: the method's)")
    add = parser.add_argument_group("output").add_argument
    add("--out", metavar="DIR", help="save curves, a figure, models and checkpoints")
    add("--json", action="store_true", help="print the results as JSON")
    add("--eval-every", type=int, metavar="K", help="steps between evaluations")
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
    began = {"precondition": True, "version_1": stored.get("format_version") == 1}
    job = prepare(args, args.learning_rate, args.alpha, args.gamma, **began)
    job = placement.keep_own_shares(job, mesh)
    convex = {
        "synthetic": _COMPARED,
        "table": "lead,centralized",
        "pixels": "lead,nids,centralized",
    }
    names = names or convex.get(job.kind, "lead").split(",")
    methods = {name: recipes.canonical(name) for name in names}
    optimizers = {
        name: recipes.make_optimizer(method, job.topology, job.recipe_for(method))
        for name, method in methods.items()
    }
    evaluations = {"synthetic": 100, "table": 100, "pixels": 20}.get(job.kind, 4)
    every = args.eval_every or -(-job.steps // (evaluations if args.out else min(evaluations, 10)))
    if job.open_ended:
        every = args.eval_every or (5 if args.out else PERIOD)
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
            )
        except Interrupted as stop:
            saved = "Saved: add --resume to go on." if folder else "Use --out for checkpoints."
            say(f"Stopped {name} at step {stop.step}. {saved}")
            return 128 + stop.signal
        model = _mean_model(state, mesh)
        if job.preconditions(method) and model["bias"].ndim and not job.recipe.weight_decay:
            model["bias"] = model["bias"] - model["bias"].mean()  # Softmax is blind to a shift.
        verdict = {}
        if fit:
            verdict["converged"], advice[name] = convergence.verdict(
                args, job, method, fit, state, history
            )
        results.append(_summary(name, job, state, model, history, verdict))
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
    if job.preconditions(method):
        flags[0] = "--learning-rate auto"
    say(" ".join(["Recipe:", *flags, *["--schedule cosine"] * bool(recipe["cosine_steps"])]))


def _mean_model(state: State, mesh: Any) -> Any:
    everywhere = None if mesh is None else NamedSharding(mesh, PartitionSpec())
    return jax.device_get(jax.jit(mean_model, out_shardings=everywhere)(state.params))


def _summary(
    name: str, job: Job, state: State, model: Any, history: History, verdict: dict[str, bool]
) -> dict[str, Any]:
    last = {curve: values[-1].item() for curve, values in history.curves.items()}
    summary = {"algorithm": name, "status": history.status, **verdict, "steps": last["step"]}
    summary |= {
        k: last[k] for k in ("loss", "distance", "consensus_error", "bytes_sent") if k in last
    }
    if history.status == "ok" and (tested := job.problem.tested(model)):
        summary[f"test_{tested[0]}"] = tested[1]
        summary[f"agents_{tested[0]}"] = _agents_score(job, state)
    if history.evaluation_bytes:
        summary["evaluation_bytes"] = history.evaluation_bytes
    return summary


def _agents_score(job: Job, state: State) -> float:
    """The mean test score of the agents' own models. Each process tests those that it holds."""
    own = own_rows(state.params)
    agents = range(len(jax.tree.leaves(own)[0]))
    total = sum((job.problem.tested(pick(own, agent)) or ("", 0))[1] for agent in agents)
    if jax.process_count() > 1:
        total = multihost_utils.process_allgather(np.array(total)).sum()
    return float(total / job.topology.agents)


def _learning_rate(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number or `auto`, got {text!r}") from None
