"""Train with one or more methods, and compare them."""

import argparse
import contextlib
import sys
from pathlib import Path
from typing import Any

import jax

from lead_jax import distributed
from lead_jax._app.cli import placement, plans
from lead_jax._app.jobs import convergence, output, privacy, recipes
from lead_jax._app.jobs.folder import Folder, Row
from lead_jax._app.jobs.job import Job, in_words, prepare
from lead_jax._app.jobs.migration import resumed_job
from lead_jax._app.jobs.output import say
from lead_jax._app.jobs.private_run import PrivateRun
from lead_jax._app.jobs.reading import Reader
from lead_jax._app.jobs.spec import FLAGS, Spec, add_flags, add_ledger_flags, flag_of
from lead_jax._app.jobs.summary import summarize
from lead_jax._app.jobs.training import Interrupted, in_any_process, train
from lead_jax._problems.text import TEXT_MODELS
from lead_jax._utils import checks, files, model_file
from lead_jax._utils.scalars import Scalars
from lead_jax._utils.version import VERSION

_COMPARED = "lead,nids,dgd,choco_sgd,deep_squeeze,qdgd,centralized"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_flags(parser, FLAGS)
    add_ledger_flags(parser)
    plans.add_arguments(parser, at_a_site=False)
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
    spec = Spec.of(args)
    if plans.is_given(args):
        return plans.rehearse(spec, args)
    names = list(dict.fromkeys(filter(None, map(str.strip, (spec.algorithm or "").split(",")))))
    names = list(map(recipes.checked, names))
    if args.checkpoint_every is not None:
        checks.integer("--checkpoint-every", args.checkpoint_every, 0)
    if (args.resume or args.checkpoint_every) and not args.out:
        raise ValueError("Checkpoints live in the output folder. Add --out DIR.")
    if args.tensorboard:
        checks.optional_module("tensorboardX", "tensorboard")
    mesh = placement.connect(args)
    with contextlib.ExitStack() as held:
        return _run(spec, args, names, mesh, held)


def _run(
    spec: Spec, args: argparse.Namespace, names: list[str], mesh: Any, held: contextlib.ExitStack
) -> int:
    out = args.out and Folder(args.out, "run")
    secret = _private_run(spec, args, out, names)
    survey = secret.described if secret else None
    job = resumed_job(spec, out, survey) if args.resume else prepare(spec, Reader(), True, survey)
    jax.config.update("jax_enable_x64", job.settings["dtype"] == "float64")
    job = placement.keep_own_shares(job, mesh)
    usual = {
        **dict.fromkeys(TEXT_MODELS, "local_lead"),
        "synthetic": _COMPARED,
        "table": "lead,centralized",
        "pixels": "lead,nids,centralized",
    }
    of_a_private_run = "lead" if secret else "lead,centralized"
    names = names or (of_a_private_run if job.private else usual.get(job.kind, "lead")).split(",")
    jobs = {name: job.for_method(name) for name in names}
    optimizers = {m: recipes.make_optimizer(m, job.topology, jobs[m].recipe_for(m)) for m in names}
    for option in job.recipe.options:
        recipes.require_option(option, names)
    every = spec.eval_every or job.evaluate_every(with_curves=bool(args.out or args.tensorboard))
    if secret and job.private:
        secret.require_room(job.private)
    _agree_and_claim(args, out, job, names, every, held)
    if secret:
        secret.pay()
    final = _final_results(out, job, names) if args.resume and jax.process_index() == 0 else []
    if in_any_process(bool(final))[0]:
        say(f"{args.out} is finished, and stays as it is.")
        return _print(job, final, {}, args.json)
    _announce(job, optimizers)

    options = {"batch_size": job.batch_size, "svrg": spec.svrg, "mesh": mesh}
    options["reproducible"] = jax.default_backend() == "cpu"
    results, histories, advice = [], {}, {}
    for name, job in jobs.items():
        stem = recipes.stem(name)
        folder = _checkpoints(out, name) if out and args.checkpoint_every != 0 else None
        solver = convergence.solver_for(job, name, placement.own_agents(job, mesh))
        try:
            state, history = train(
                job,
                name,
                job.problem.start(optimizers[name], **options),
                every,
                folder,
                args.checkpoint_every,
                solver if job.preconditions(name) else None,
                held.enter_context(Scalars(args.tensorboard, stem)),
            )
        except Interrupted as stop:
            saved = "Saved: add --resume to go on." if folder else "Use --out for checkpoints."
            say(f"Stopped {name} at step {stop.step}. {saved}")
            return 128 + stop.signal
        model, row, advice[name] = summarize(job, name, solver, state, history)
        own = {"privacy": row["privacy"] | secret.of_the_ledger()} if secret else {}
        results.append({"algorithm": name, **row, **own, **job.recoded, "version": VERSION})
        histories[name] = history
        del state
        if history.status == "diverged":
            say(f"{name} diverged. {history.message}")
        if out and jax.process_index() == 0:
            model_path = out.path / f"model-{stem}.npz"
            if history.status == "ok":
                verdict = {
                    key: row[key] for key in ("status", "converged", "privacy") if key in row
                }
                model_file.write(model_path, model, job.problem.description | verdict)
            else:  # One from before a resume is no longer this run's result.
                model_path.unlink(missing_ok=True)
            out.write_results(results, histories)
    return _print(job, results, advice, args.json)


def _private_run(
    spec: Spec, args: argparse.Namespace, out: Folder | None, methods: list[str]
) -> PrivateRun | None:
    """None for a simulation. Every private run of 0.3.0 was one."""
    is_earlier = args.resume and out and out.version < 4
    if not spec.epsilon or args.seed is not None or is_earlier:
        if args.ledger or args.budget is not None:
            raise ValueError(
                "A ledger counts runs with --epsilon and without --seed. Leave it out."
            )
        return None
    if len(methods) > 1 or jax.process_count() > 1:
        raise ValueError(
            "With secret noise, one process trains one model, as each would spend its own epsilon."
            " Add --seed for a simulation that states no guarantee."
        )
    if out and not args.resume:
        out.require_unused()
    return PrivateRun(spec, out, args.ledger, args.budget)


def _print(job: Job, results: list[Row], advice: dict[str, str], as_json: bool) -> int:
    if jax.process_index() == 0:
        print(files.to_json(results) if as_json else output.table(results), flush=True)
        for text in dict.fromkeys(filter(None, advice.values())):
            who = ", ".join(name for name in advice if advice[name] == text)
            print(f"{who} {text}", file=sys.stderr if as_json else sys.stdout, flush=True)
        for row in results:
            if stated := row.get("privacy") or row.get("simulated_privacy"):
                say(f"{row['algorithm']}: {privacy.in_words(stated)}")
    return convergence.status_of(job.spec, results, job.kind == "table" or job.open_ended)


def _checkpoints(out: Folder, method: str) -> Path:
    return out.path / "checkpoints" / recipes.stem(method)


def _final_results(out: Folder, job: Job, methods: list[str]) -> list[Row]:
    """The stored results, where to go on would replace them by no more steps than they have."""

    def is_final(row: Row, method: str) -> bool:
        if any(_checkpoints(out, method).glob("step-*")):  # Resuming repeats the result.
            return job.steps < row["steps"]
        return job.steps <= row["steps"] or (job.open_ended and row.get("converged", False))

    rows = out.results()
    return rows if len(rows) == len(methods) and all(map(is_final, rows, methods)) else []


def _agree_and_claim(
    args: argparse.Namespace,
    out: Folder | None,
    job: Job,
    methods: list[str],
    every: int,
    held: contextlib.ExitStack,
) -> None:
    settings = {"algorithm": methods, **job.settings}
    if jax.process_count() > 1:
        shapes = jax.tree.map(lambda leaf: str(leaf.shape), jax.tree.leaves(job.problem.params))
        flags = {"out": bool(args.out), "checkpoint_every": args.checkpoint_every}
        run = {"steps": job.steps, "eval_every": every, "resume": args.resume, **flags}
        distributed.require_same({**settings, **run, "model shape": shapes, "jax": jax.__version__})
    if args.out and args.checkpoint_every != 0:
        distributed.require_shared(args.out)
    if out and jax.process_index() == 0:
        held.enter_context(out.locked())
        out.claim(settings, args.resume, job.decided)
    if jax.process_count() > 1:
        distributed.require_same({})  # Nobody reads the folder before process 0 has accepted it.


def _announce(job: Job, optimizers: dict[str, Any]) -> None:
    size = sum(leaf.size for leaf in jax.tree.leaves(job.problem.params))
    batch = f"{job.private.batch_size:.3g} on average" if job.private else job.batch_size
    length = "until converged" if job.open_ended else f"{job.steps:,} steps"
    say(
        f"{job.settings['problem']} model, {size:,} parameters, {job.settings['dtype']};"
        f" {job.topology.agents} agents, {job.topology.name} graph; {length},"
        f" batch size {batch or 'full'}"
    )
    for line in in_words(job.decided) if job.decided else ():
        say(line)
    method = "lead" if "lead" in optimizers else next(iter(optimizers))
    recipe, takes = vars(job.recipe_for(method)), recipes.accepted(method)
    recipe = recipe | recipes.mixing_of(optimizers[method])
    mixing = ("rounds", "alpha", "gamma", "dual_rate", "gossip_momentum")
    shown = ("learning_rate", "momentum", "weight_decay", *(n for n in mixing if n in takes))
    flags = [f"{flag_of(name)} {recipe[name]:g}" for name in shown if recipe[name]]
    if "inner" in takes:
        flags.append(f"--inner {recipe['inner']}")
    if job.preconditions(method):
        flags[0] = "--learning-rate auto"
    if recipe["rate_factor"]:
        flags.append(f"--schedule {job.spec.schedule or 'cosine'}")
    say(" ".join(["Recipe:", *flags]))
    for setting in job.spec.given():
        if without := [name for name in optimizers if not recipes.applies(setting, name)]:
            say(f"{flag_of(setting)} does not apply to {', '.join(without)}.")
    for name in optimizers:
        for remark in job.remarks_on(name):
            say(f"warning: {remark}")
