"""Turn the flags into a problem, a graph and a recipe, filling in the defaults."""

import argparse
import dataclasses
import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lead_jax import prox
from lead_jax._app.jobs import arguments
from lead_jax._app.jobs.recipes import INNER, Recipe, accepted, mixing_for
from lead_jax._convex.solver import PERIOD
from lead_jax._problems.linear_models import with_sparse_batches
from lead_jax._problems.problem import Problem
from lead_jax._problems.supervised import NETWORKS, as_dense, divide, has_classes, supervised
from lead_jax._problems.synthetic import linear_regression
from lead_jax._problems.text import TEXT_MODELS, text_problem
from lead_jax._utils import checks
from lead_jax.compression._quantize import NearestQuantizer, Quantizer
from lead_jax.data._choices import Columns
from lead_jax.data._dataset import Dataset, subsample, with_validation
from lead_jax.data._graph import load_topology
from lead_jax.data._shares import parse_split
from lead_jax.data._text import read_passages
from lead_jax.topology import Topology

_PLAIN = {"schedule": "constant", "momentum": 0.0, "weight_decay": 0.0, "inner": "sgd"}
_TEXT = {"steps": 4000, "learning_rate": 0.5, "schedule": "cosine", "inner": "adamw"}
_DEFAULTS: dict[str, dict[str, Any]] = {
    "synthetic": {"steps": 300, "batch_size": "full", "learning_rate": 0.1},
    "table": {"steps": 1000, "batch_size": "full", "learning_rate": "auto"},
    "pixels": {"steps": 1000, "batch_size": 512, "learning_rate": 0.1},
    "custom": {"steps": 1000, "batch_size": 64, "learning_rate": 0.1},
    "alexnet": {"steps": 1000, "batch_size": 64, "learning_rate": 0.1},
    "alexnet-240mb": {"steps": 1000, "batch_size": 64, "learning_rate": 0.01},
    "text": _TEXT | {"batch_size": 4},
    "text-large": _TEXT | {"batch_size": 8},
    "cnn": {
        "steps": 16000,
        "batch_size": 4,
        "learning_rate": 0.16,
        "schedule": "cosine",
        "momentum": 0.9,
        "weight_decay": 5e-4,
        "rounds": 3,
    },
}
_EVALUATIONS = {"synthetic": 100, "table": 100, "pixels": 20, **dict.fromkeys(TEXT_MODELS, 20)}
_MOST_STEPS = 100_000  # Of a run that goes on until it converges.
_CNN_MIXING: dict[str, Any] = {"alpha": 0.2, "gamma": 2.0, "dual_rate": 0.1, "gossip_momentum": 0.5}


@dataclasses.dataclass(frozen=True)
class Job:
    kind: str
    problem: Problem
    topology: Topology
    recipe: Recipe
    steps: int
    batch_size: int | None
    settings: dict[str, Any]  # All that decides the results.
    preconditioned: bool = False
    open_ended: bool = False  # `steps` is only a limit.
    version_1: bool = False  # The run began in format 1, and keeps the choices made then.
    given: frozenset[str] = frozenset()  # The flags that are not left to their defaults.

    def preconditions(self, algorithm: str) -> bool:
        has_its_own = algorithm == "lead_adam" or "inner" in accepted(algorithm)
        return self.preconditioned and not has_its_own

    def evaluate_every(self, with_curves: bool) -> int:
        if self.open_ended:
            return 5 if with_curves else PERIOD
        count = _EVALUATIONS.get(self.kind, 4)
        return -(-self.steps // (count if with_curves else min(count, 10)))

    def recipe_for(self, algorithm: str) -> Recipe:
        """The CNN's mixing was tuned for LEAD on sound links, and would mislead elsewhere."""
        recipe = self.recipe
        if self.kind == "cnn" and algorithm == "lead":
            tuned = ["dual_rate"] if recipe.absent or recipe.link_failure else _CNN_MIXING
            unset = {name: _CNN_MIXING[name] for name in tuned if getattr(recipe, name) is None}
            recipe = dataclasses.replace(recipe, **unset)
        if algorithm == "lead_adam" and self.settings["default learning rate"]:
            recipe = dataclasses.replace(recipe, learning_rate=0.003)
        if "inner" in accepted(algorithm):
            recipe = self._with_inner(algorithm, recipe)
        if self.preconditions(algorithm):  # The preconditioner holds the rate and the penalties.
            recipe = dataclasses.replace(recipe, learning_rate=1.0, weight_decay=0.0, prox=None)
        if self.version_1:
            return recipe
        sizes = [leaf.size for leaf in jax.tree.leaves(self.problem.params)]
        return mixing_for(algorithm, recipe, max(sizes))

    def _with_inner(self, algorithm: str, recipe: Recipe) -> Recipe:
        """These methods keep their own rounds and messages, unless a flag names others."""
        changes: dict[str, Any] = {} if "rounds" in self.given else {"rounds": None}
        if (rate := INNER[recipe.inner][1]) and self.settings["default learning rate"]:
            changes["learning_rate"] = rate
        if not self.given & {"compressor", "bits"}:
            changes["compressor"] = None
        elif "compressor" not in self.given and algorithm == "local_lead":
            assert isinstance(recipe.compressor, Quantizer)
            changes["compressor"] = NearestQuantizer(*dataclasses.astuple(recipe.compressor))
        return dataclasses.replace(recipe, **changes)


def say(text: str) -> None:
    if not jax.distributed.is_initialized() or jax.process_index() == 0:
        print(text, file=sys.stderr, flush=True)


def _load(source: str, choices: Columns, test: str | None) -> Dataset:
    from lead_jax.data._load import load  # It brings pandas, which a run without data can spare.

    return load(source, choices, test)


class Reader:
    """Reads each source once and reports each note once, however many jobs ask.

    Args:
        validation: The share of the training examples to set aside, where there is a test set.
    """

    def __init__(self, validation: float = 0.0) -> None:
        self.validation, self.say = validation, functools.cache(say)
        self.load, self.read_passages = functools.cache(_load), functools.cache(read_passages)


def prepare(
    args: argparse.Namespace,
    learning_rate: Any,
    alpha: Any,
    gamma: Any,
    *,
    precondition: bool = False,
    version_1: bool = False,
    reader: Reader | None = None,
) -> Job:
    reader = reader or Reader()
    compressor = arguments.compressor(args)
    checks.integer("--seed", args.seed, 0, 2**32 - 1)
    parse_split(args.split or "sorted")
    if args.problem and not args.problem.endswith(".py"):
        checks.choice("problem", args.problem, ["linear", "logistic", *NETWORKS, *TEXT_MODELS])
    dataset = _dataset(args, version_1, reader)
    topology = _topology(args, dataset, reader.say)
    narrow = (dataset and dataset.is_images) or args.problem in TEXT_MODELS
    narrow = narrow or jax.default_backend() == "tpu"  # It has no float64.
    dtype = args.dtype or ("float32" if narrow else "float64")
    with jax.enable_x64(dtype == "float64"):
        kind, problem = _problem(args, dataset, topology.agents, np.dtype(dtype), reader.say)

    chosen = {**vars(args), "learning_rate": learning_rate}
    chosen |= {k: v for k, v in (_PLAIN | _DEFAULTS[kind]).items() if chosen[k] is None}
    steps = checks.integer("--steps", chosen["steps"], 1, 2**30)
    batch_size = None if chosen["batch_size"] == "full" else chosen["batch_size"]
    automatic = chosen["learning_rate"] == "auto"
    preconditioned = precondition and automatic and kind in ("table", "pixels") and not version_1
    noiseless = (batch_size is None or args.svrg) and chosen["schedule"] == "constant"
    open_ended = preconditioned and noiseless and args.steps is None
    steps = _MOST_STEPS if open_ended else steps
    if dataset is not None and kind == "table" and not isinstance(dataset.features, np.ndarray):
        problem = with_sparse_batches(problem, batch_size)
    if automatic:
        if problem.smoothness is None:
            raise ValueError("--learning-rate auto is for linear models. Give a number.")
        chosen["learning_rate"] = float(f"{1 / problem.smoothness(batch_size):.6g}")
    if args.l1 or args.box:
        problem = dataclasses.replace(problem, optimum=None)  # That was the smooth problem's.

    fields = {field.name for field in dataclasses.fields(Recipe)} - {"compressor"}
    chosen |= {"alpha": alpha, "gamma": gamma, "options": dict(args.option)}
    chosen["cosine_steps"] = steps if chosen["schedule"] == "cosine" else None
    options = {name: chosen[name] for name in sorted(fields & chosen.keys())}
    settings = {
        "problem": problem.description["model"],
        "data": problem.description.get("data_digest"),
        "split": args.split or "sorted",
        "agents": topology.agents,
        "topology": f"{topology.name} {topology._digest}",
        "dtype": dtype,
        "batch_size": batch_size,
        "default learning rate": learning_rate is None,
        **{name: chosen[name] for name in ("standardize", "l2", "l1", "box", "svrg")},
        **arguments.codec_settings(args),
        **options,
        "local_steps": 1 if args.local_steps is None else args.local_steps,
    }
    if preconditioned:
        settings["learning_rate"] = "auto"
    recipe = Recipe(**options, compressor=compressor, prox=_prox(args, problem))
    return Job(
        kind,
        problem,
        topology,
        recipe,
        steps,
        batch_size,
        settings,
        preconditioned,
        open_ended,
        version_1,
        frozenset(name for name, value in vars(args).items() if value is not None),
    )


def _dataset(args: argparse.Namespace, version_1: bool, reader: Reader) -> Dataset | None:
    if args.data is None:
        needing = ("target", "test", "agent_column", "standardize", "samples", "holdout", "l2")
        flags = [f"--{name.replace('_', '-')}" for name in needing if getattr(args, name)]
        if flags or args.problem not in (None, "linear"):
            what = flags[0] if flags else f"--problem {args.problem}"
            raise ValueError(f"{what} needs data. Add --data with a file or a folder.")
        return None
    if args.test and args.holdout:
        raise ValueError("--test and --holdout each give a test set. Use one of them.")
    choices = dataclasses.replace(
        arguments.columns(args), images=args.problem in NETWORKS, version_1=version_1
    )
    if args.problem in TEXT_MODELS:
        dataset = reader.read_passages(args.data, TEXT_MODELS[args.problem].context + 1, args.test)
        if args.split:  # The files are pooled, and divided afresh.
            dataset = dataclasses.replace(dataset, sites=None)
    else:
        dataset = reader.load(args.data, choices, args.test)
    for note in dataset.notes:
        reader.say(note)
    dataset = subsample(as_dense(dataset) if version_1 else dataset, args.samples, args.holdout)
    return with_validation(dataset, reader.validation)


def _topology(
    args: argparse.Namespace, dataset: Dataset | None, say: Callable[[str], None]
) -> Topology:
    agents, origin = args.agents, "--agents asks for"
    if dataset is not None and dataset.sites is not None:
        sites = len(np.unique(dataset.sites))
        if args.split or agents not in (None, sites):
            raise ValueError(
                f"The data comes split among {sites} agents. Drop --split and --agents."
            )
        agents, origin = sites, "the data is split among"
    elif dataset is not None and args.problem in TEXT_MODELS and dataset.labels.max() > 0:
        agents = int(dataset.labels.max()) + 1 if agents is None else agents
    source = args.topology or ("one-peer" if args.problem in TEXT_MODELS else "ring")
    topology = load_topology(source, 8 if agents is None else agents, say)
    if agents not in (None, topology.agents):
        raise ValueError(f"{source} has {topology.agents} agents, but {origin} {agents}.")
    return topology


def _problem(
    args: argparse.Namespace,
    dataset: Dataset | None,
    agents: int,
    dtype: Any,
    say: Callable[[str], None],
) -> tuple[str, Problem]:
    if dataset is None:
        return "synthetic", linear_regression(agents, args.seed, dtype)
    if args.problem in TEXT_MODELS:
        shares = divide(dataset.features, dataset, agents, args.split or "sorted", args.seed)
        return args.problem, text_problem(args.problem, dataset, shares, args.seed, dtype)
    model = args.problem or ("logistic" if has_classes(dataset) else "linear")
    if args.problem is None and dataset.labels.dtype.kind in "fiu" and not dataset.is_images:
        kind = "a few whole numbers" if model == "logistic" else "a quantity"
        say(f"The target is {kind}, so this is {model} regression. See --problem.")
    linear = model in ("linear", "logistic")
    if args.l2 is not None and not linear:
        raise ValueError("--l2 is for linear models. Use --weight-decay.")
    l2 = 1e-4 * (model == "logistic") if args.l2 is None else args.l2
    checks.number("--l2", l2, 0)
    options = {"seed": args.seed, "dtype": dtype, "l2": l2, "standardize": args.standardize}
    problem = supervised(model, dataset, agents, args.split or "sorted", **options)
    if not linear:
        return model if model in NETWORKS else "custom", problem
    return "pixels" if dataset.is_images else "table", problem


def _prox(args: argparse.Namespace, problem: Problem) -> Any:
    shrink = prox.l1(args.l1, problem.penalized) if args.l1 else None
    clip = prox.box(args.box[0], args.box[1], problem.penalized) if args.box else None
    if shrink and clip:  # In one dimension, the prox of the sum is the composition.
        return lambda params, step_size: clip(shrink(params, step_size), step_size)
    return shrink or clip
