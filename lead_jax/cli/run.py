"""Train with one or more methods, and compare them."""

import argparse
import re
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import NamedSharding, PartitionSpec

from lead_jax import History, State, _checks, _files, _recipes, distributed, mean_model
from lead_jax.agents import pick
from lead_jax.cli import arguments, output, placement
from lead_jax.cli.job import Job, prepare, say
from lead_jax.cli.training import Interrupted, train
from lead_jax.saved_model import save_model

_COMPARED = "lead,nids,dgd,choco_sgd,deep_squeeze,qdgd,centralized"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_problem(parser)
    arguments.add_network(parser)
    add = arguments.add_method(parser)
    add(
        "--algorithm",
        metavar="NAME[,NAME...]",
        help=f"{', '.join(_recipes.LABELS)}, or FILE.py:FUNCTION",
    )
    add("--learning-rate", type=_learning_rate, metavar="ETA", help="a number, or `auto` for 1/L")
    add("--alpha", type=float, metavar="A", help="how fast LEAD's reference follows (default: 0.5)")
    add("--gamma", type=float, metavar="G", help="the strength of mixing (default: the method's)")
    add = parser.add_argument_group("output").add_argument
    add("--out", type=Path, metavar="DIR", help="save curves, a figure, models and checkpoints")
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
    _check_early(args, names)
    mesh = placement.connect(args)
    job = placement.keep_own_shares(prepare(args, args.learning_rate, args.alpha, args.gamma), mesh)
    convex = {
        "synthetic": _COMPARED,
        "table": "lead,centralized",
        "pixels": "lead,nids,centralized",
    }
    names = names or convex.get(job.kind, "lead").split(",")
    methods = {name: _recipes.canonical(name) for name in names}
    optimizers = {
        name: _recipes.make_optimizer(method, job.topology, job.recipe_for(method))
        for name, method in methods.items()
    }
    evaluations = {"synthetic": 100, "table": 100, "pixels": 20}.get(job.kind, 4)
    every = args.eval_every or -(-job.steps // (evaluations if args.out else min(evaluations, 10)))
    _agree_and_claim(args, job, list(methods.values()), every)
    _announce(job, list(methods.values()))

    options = {"batch_size": job.batch_size, "svrg": args.svrg, "mesh": mesh}
    options["reproducible"] = jax.default_backend() == "cpu"
    results, histories = [], {}
    for name, method in methods.items():
        stem = re.sub(r"\W+", "-", method.rpartition("/")[2])
        folder = (
            args.out / "checkpoints" / stem if args.out and args.checkpoint_every != 0 else None
        )
        try:
            state, history = train(
                job,
                name,
                job.problem.start(optimizers[name], **options),
                every,
                folder,
                args.checkpoint_every,
            )
        except Interrupted as stop:
            saved = "Saved: add --resume to go on." if folder else "Use --out for checkpoints."
            say(f"Stopped {name} at step {stop.step}. {saved}")
            return 128 + stop.signal
        model = _mean_model(state, mesh)
        results.append(_summary(name, job, state, model, history))
        histories[method] = history
        del state
        if history.status == "diverged":
            say(f"{name} diverged. {history.message}")
        if args.out and jax.process_index() == 0:
            if history.status == "ok":
                save_model(args.out / f"model-{stem}.npz", model, job.problem.description)
            output.write_results(args.out, results, histories)
    if jax.process_index() == 0:
        print(_files.to_json(results) if args.json else output.table(results), flush=True)
    return 0


def _check_early(args: argparse.Namespace, names: list[str]) -> None:
    if len(set(map(_recipes.canonical, names))) < len(names):
        raise ValueError("--algorithm names one method twice. List each once.")
    if args.eval_every is not None:
        _checks.integer("--eval-every", args.eval_every, 1)
    if args.checkpoint_every is not None:
        _checks.integer("--checkpoint-every", args.checkpoint_every, 0)
    if (args.resume or args.checkpoint_every) and not args.out:
        raise ValueError("Checkpoints live in the output folder. Add --out DIR.")
    if args.alpha is not None:
        _checks.number("--alpha", args.alpha, 0, 1, "(]")
    if args.gamma is not None:
        _checks.number("--gamma", args.gamma, 0, ends="()")


def _agree_and_claim(args: argparse.Namespace, job: Job, methods: list[str], every: int) -> None:
    settings = {"algorithm": methods, **job.settings}
    if jax.process_count() > 1:
        shapes = jax.tree.map(lambda leaf: str(leaf.shape), jax.tree.leaves(job.problem.params))
        flags = {"out": bool(args.out), "checkpoint_every": args.checkpoint_every}
        run = {"steps": job.steps, "eval_every": every, "resume": args.resume, **flags}
        distributed.require_same({**settings, **run, "model shape": shapes, "jax": jax.__version__})
    if args.out and jax.process_index() == 0:
        _files.claim_folder(args.out, settings, args.resume, output.FORMAT_VERSION)
    if jax.process_count() > 1:
        distributed.require_same({})  # Nobody reads the folder before process 0 has accepted it.


def _announce(job: Job, methods: list[str]) -> None:
    size = sum(leaf.size for leaf in jax.tree.leaves(job.problem.params))
    say(
        f"{job.settings['problem']} model, {size:,} parameters, {job.settings['dtype']};"
        f" {job.topology.agents} agents, {job.topology.name} graph; {job.steps:,} steps,"
        f" batch size {job.batch_size or 'full'}"
    )
    if classes := job.problem.description.get("classes"):
        listed = ", ".join(map(repr, classes[:12])) + ", ..." * (len(classes) > 12)
        say(f"{len(classes)} classes: {listed}")
    method = "lead" if "lead" in methods else methods[0]
    recipe, takes = vars(job.recipe_for(method)), _recipes.accepted(method)
    mixing = ("rounds", "alpha", "gamma", "dual_rate", "gossip_momentum")
    shown = ("learning_rate", "momentum", "weight_decay", *(n for n in mixing if n in takes))
    flags = [f"--{name.replace('_', '-')} {recipe[name]:g}" for name in shown if recipe[name]]
    say(" ".join(["Recipe:", *flags, *["--schedule cosine"] * bool(recipe["cosine_steps"])]))


def _mean_model(state: State, mesh: Any) -> Any:
    everywhere = None if mesh is None else NamedSharding(mesh, PartitionSpec())
    return jax.device_get(jax.jit(mean_model, out_shardings=everywhere)(state.params))


def _summary(name: str, job: Job, state: State, model: Any, history: History) -> dict[str, Any]:
    last = {curve: values[-1].item() for curve, values in history.curves.items()}
    summary = {"algorithm": name, "status": history.status, "steps": last["step"]}
    summary |= {
        k: last[k] for k in ("loss", "distance", "consensus_error", "bytes_sent") if k in last
    }
    if history.status == "ok" and (accuracy := job.problem.accuracy(model)) is not None:
        summary["test_accuracy"] = accuracy
        summary["agents_accuracy"] = _agents_accuracy(job, state)
    if history.evaluation_bytes:
        summary["evaluation_bytes"] = history.evaluation_bytes
    return summary


def _agents_accuracy(job: Job, state: State) -> float:
    """The mean test accuracy of the agents' own models. Each process tests those that it holds."""
    own = jax.tree.map(
        lambda leaf: np.concatenate([shard.data for shard in leaf.addressable_shards]), state.params
    )
    agents = range(len(jax.tree.leaves(own)[0]))
    total = sum(job.problem.accuracy(pick(own, agent)) or 0 for agent in agents)
    if jax.process_count() > 1:
        total = multihost_utils.process_allgather(np.array(total)).sum()
    return float(total / job.topology.agents)


def _learning_rate(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number or `auto`, got {text!r}") from None
