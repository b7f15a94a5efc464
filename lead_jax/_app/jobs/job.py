"""Turn a spec into a problem, a graph and a recipe, filling in the defaults."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from lead_jax import prox
from lead_jax._app.jobs import privacy, schedules
from lead_jax._app.jobs.reading import Reader
from lead_jax._app.jobs.recipes import INNER, Recipe, accepted, remarks
from lead_jax._app.jobs.spec import Spec
from lead_jax._core.suiting import Limits, limits
from lead_jax._glm.review import PERIOD
from lead_jax._pooling.contract import Pool
from lead_jax._pooling.memory import LocalPool
from lead_jax._privacy.mechanism import Private
from lead_jax._problems import private_linear
from lead_jax._problems.description import has_classes
from lead_jax._problems.linear_models import with_sparse_batches
from lead_jax._problems.problem import Problem
from lead_jax._problems.supervised import DEFAULT_L2, NETWORKS, divide, supervised
from lead_jax._problems.synthetic import linear_regression
from lead_jax._problems.text import TEXT_MODELS, text_problem
from lead_jax._training.state import Measures
from lead_jax.compression._quantize import NearestQuantizer, Quantizer
from lead_jax.data._dataset import Dataset, Recoding
from lead_jax.data._graph import load_topology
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
    "text-3m": _TEXT | {"batch_size": 4},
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
MOST_STEPS = 100_000  # The limit of a run that goes on until it converges.
_CNN_MIXING: dict[str, Any] = {"alpha": 0.2, "gamma": 2.0, "dual_rate": 0.1, "gossip_momentum": 0.5}


@dataclasses.dataclass(frozen=True)
class Job:
    spec: Spec
    kind: str
    problem: Problem
    topology: Topology
    recipe: Recipe
    steps: int
    batch_size: int | None
    settings: dict[str, Any]  # All that decides the results.
    decided: dict[str, Any]  # What the data decided, of the settings that were left open.
    preconditioned: bool = False
    open_ended: bool = False  # `steps` is only a limit.

    @property
    def private(self) -> Private | None:
        return self.problem.loss_fn if isinstance(self.problem.loss_fn, Private) else None

    @property
    def recoded(self) -> dict[str, Any]:
        """For a row of results: the table's values that were not read as they are written."""
        return {name: self.decided[name] for name in ("recoded",) if name in self.decided}

    def exported(self, params: Any) -> Any:
        """As a model's file holds them."""
        return private_linear.folded(params, self.problem.description)

    def for_method(self, algorithm: str) -> "Job":
        """With `--epsilon`, `centralized` is a trusted centre, which adds the noise once."""
        if not (self.private and algorithm == "centralized"):
            return self
        central = dataclasses.replace(self.private, noise="central")
        job = dataclasses.replace(self, problem=dataclasses.replace(self.problem, loss_fn=central))
        if self.settings["default learning rate"]:
            recipe = privacy.recipe(self.kind, self.problem, self.spec, central, self.topology)
            rate = recipe["learning_rate"]
            job = dataclasses.replace(
                job, recipe=dataclasses.replace(self.recipe, learning_rate=rate)
            )
        return job

    def preconditions(self, algorithm: str) -> bool:
        has_its_own = algorithm == "lead_adam" or "inner" in accepted(algorithm)
        return self.preconditioned and not has_its_own

    def remarks_on(self, algorithm: str) -> list[str]:
        """Sentences that name what was asked for, and does not reach this method."""
        recipe = self.recipe_for(algorithm)
        return remarks(algorithm, self.topology, recipe, self.spec.given())

    def evaluate_every(self, with_curves: bool) -> int:
        if self.open_ended:
            return 5 if with_curves else PERIOD
        count = _EVALUATIONS.get(self.kind, 4)
        return -(-self.steps // (count if with_curves else min(count, 10)))

    def recipe_for(self, algorithm: str) -> Recipe:
        """These mixings were tuned for LEAD on sound links, and are for that alone."""
        recipe = self.recipe
        if (self.kind == "cnn" or self.private) and algorithm == "lead":
            is_coarse = limits([self.spec.codec()]) != Limits()
            unsound = recipe.absent or recipe.link_failure or is_coarse
            mixing = (
                privacy.mixing(self.spec.codec(), self.topology) if self.private else _CNN_MIXING
            )
            tuned = ["dual_rate"] if unsound else mixing
            unset: dict[str, Any] = {
                name: mixing[name] for name in tuned if getattr(recipe, name) is None
            }
            recipe = dataclasses.replace(recipe, **unset)
        if algorithm == "lead_adam" and self.settings["default learning rate"]:
            recipe = dataclasses.replace(recipe, learning_rate=0.003)
        if "inner" in accepted(algorithm):
            recipe = self._with_inner(algorithm, recipe)
        if self.preconditions(algorithm):  # The preconditioner holds the rate and the penalties.
            recipe = dataclasses.replace(recipe, learning_rate=1.0, weight_decay=0.0, prox=None)
        return recipe

    def _with_inner(self, algorithm: str, recipe: Recipe) -> Recipe:
        """These methods keep their own rounds and messages, unless a flag names others."""
        changes: dict[str, Any] = {"rounds": self.spec.rounds}
        if algorithm == "muloco" and self.spec.inner is None:
            recipe = dataclasses.replace(recipe, inner="muon")
        if (rate := INNER[recipe.inner][1]) and self.settings["default learning rate"]:
            changes["learning_rate"] = rate
        if self.spec.compressor is None and self.spec.bits is None:
            changes["compressor"] = None
        elif self.spec.compressor is None and algorithm == "local_lead":
            assert isinstance(recipe.compressor, Quantizer)
            changes["compressor"] = NearestQuantizer(*dataclasses.astuple(recipe.compressor))
        return dataclasses.replace(recipe, **changes)


def prepare(
    spec: Spec,
    reader: Reader,
    precondition: bool = True,
    secret_survey: Callable[[Dataset, int], dict[str, Any]] | None = None,
) -> Job:
    """A `secret_survey` gives a private model's description. With it, all noise is secret."""
    dataset = reader.dataset(spec)
    topology = _topology(spec, dataset, reader.say)
    agents, agreed = topology.agents, None
    if spec.epsilon and dataset:
        from lead_jax._problems import private_data

        if secret_survey or dataset.units is not None:
            dataset = privacy.dealt(dataset, agents, spec.seed)
        if secret_survey:
            agreed = secret_survey(dataset, agents)
        else:
            agreed = privacy.simulated_description(spec, dataset, agents, reader.version)
        dataset = private_data.settled(dataset, agreed) if "paid" in agreed else dataset
    make = functools.partial(problem_of, spec, dataset, agents, say=reader.say, agreed=agreed)
    return _completed(spec, dataset, topology, make, precondition, bool(secret_survey))


def for_a_site(
    spec: Spec,
    dataset: Dataset,
    topology: Topology,
    agreed: dict[str, Any],
    say: Callable[[str], None],
) -> Job:
    """Its problem has one share. `agreed` is what the sites' pool said of all their data."""
    if spec.learning_rate == "auto":
        raise ValueError("At sites, --learning-rate auto is for tables. Give a number.")
    make = functools.partial(problem_of, spec, dataset, 1, say=say, agreed=agreed)
    return _completed(spec, dataset, topology, make, False)


def schedule_of(spec: Spec) -> str:
    return spec.schedule or _DEFAULTS.get(spec.problem or "", {}).get("schedule", "constant")


def _completed(
    spec: Spec,
    dataset: Dataset | None,
    topology: Topology,
    make_problem: Callable[[np.dtype], tuple[str, Problem]],
    precondition: bool,
    is_secret: bool = False,
) -> Job:
    narrow = (dataset and dataset.is_images) or spec.problem in TEXT_MODELS
    narrow = narrow or jax.default_backend() == "tpu"  # A TPU has no float64.
    dtype = spec.dtype or ("float32" if narrow else "float64")
    with jax.enable_x64(dtype == "float64"):
        kind, problem = make_problem(np.dtype(dtype))

    chosen, defaults, private = dict(vars(spec)), _DEFAULTS[kind], {}
    if spec.epsilon:
        own = privacy.planned(spec, problem.description, topology.agents)
        own = dataclasses.replace(own, is_secret=is_secret)
        own.require_fit(problem.params, None, problem.description["rows"])
        defaults, private = privacy.recipe(kind, problem, spec, own, topology), own.settings()
        spec = dataclasses.replace(spec, bits=spec.bits or defaults.get("bits"))
    chosen |= {k: v for k, v in (_PLAIN | defaults).items() if chosen[k] is None}
    batch_size = None if chosen["batch_size"] == "full" or private else chosen["batch_size"]
    automatic = chosen["learning_rate"] == "auto"
    preconditioned = precondition and automatic and kind in ("table", "pixels")
    noiseless = (batch_size is None or spec.svrg) and chosen["schedule"] == "constant"
    open_ended = preconditioned and noiseless and spec.steps is None
    steps = MOST_STEPS if open_ended else chosen["steps"]
    if dataset is not None and kind == "table" and not isinstance(dataset.features, np.ndarray):
        problem = with_sparse_batches(problem, 1 if private else batch_size)
    if private and dataset is not None:
        problem = privacy.private_problem(
            kind, problem, dataset, spec, own, chosen["learning_rate"]
        )
    if automatic:
        if problem.smoothness is None:
            raise ValueError("--learning-rate auto is for linear models. Give a number.")
        chosen["learning_rate"] = float(f"{1 / problem.smoothness(batch_size):.6g}")
    if spec.has_extra_terms:
        problem = dataclasses.replace(problem, optimum=None)  # They move the known optimum.
    # A network's weight decay is by custom no part of its training loss.
    decay = chosen["weight_decay"] if (problem.linear or problem.solve) and not private else 0.0
    problem = dataclasses.replace(problem, measures=Measures(_prox(spec, problem), decay))

    fields = {field.name for field in dataclasses.fields(Recipe)} - {"compressor"}
    chosen |= {"options": dict(spec.option)}
    options = {name: chosen[name] for name in sorted(fields & chosen.keys())}
    settings = {
        "problem": problem.description["model"],
        "data": problem.description.get("data_digest"),
        "split": spec.split or ("shuffled" if is_secret else "sorted"),
        "agents": topology.agents,
        "topology": f"{topology.name} {topology._digest}",
        "dtype": dtype,
        "batch_size": batch_size,
        "default learning rate": spec.learning_rate is None,
        **{name: chosen[name] for name in ("standardize", "l2", "l1", "box", "svrg")},
        **spec.codec_settings(),
        **options,
        **schedules.as_settings(chosen["schedule"], steps),
        **private,
    }
    settings["local_steps"] = settings.pop("every") or 1  # As folders have always named it.
    if preconditioned:
        settings["learning_rate"] = "auto"
    factor = schedules.factor_of(chosen["schedule"], steps)
    recipe = Recipe(
        **options, compressor=spec.codec(), prox=problem.measures.prox, rate_factor=factor
    )
    parts = kind, problem, topology, recipe, steps, batch_size, settings, decided(problem, dataset)
    return Job(spec, *parts, preconditioned, open_ended)


def decided(problem: Problem, dataset: Dataset | None) -> dict[str, Any]:
    if dataset is None:
        return {}
    about, rows = problem.description, len(dataset.labels)
    found = {"problem": about["model"], "rows_used": rows, "rows_dropped": dataset.rows_dropped}
    found |= {name: about[name] for name in ("classes", "l2", "l2_on") if name in about}
    return found | ({} if "delta" in about else recoded(dataset.recodings))


def recoded(recodings: Iterable[Recoding]) -> dict[str, Any]:
    """For a result. A private one has none, as they are read off the rows."""
    entries = [recoding._asdict() for recoding in recodings]
    return {"recoded": entries} if entries else {}


def in_words(found: dict[str, Any]) -> list[str]:
    """What `decided` gives, as lines for the log."""
    penalty = f", with an L2 penalty of {found.get('l2', 0):g} on the {found.get('l2_on')}"
    penalty *= bool(found.get("l2"))
    rows = f"{found['rows_used']:,} rows used, {found['rows_dropped']:,} dropped"
    lines = [f"{rows}. The model is {found['problem']}{penalty}."]
    if classes := found.get("classes"):
        listed = ", ".join(map(repr, classes[:12])) + ", ..." * (len(classes) > 12)
        lines.append(f"{len(classes)} classes: {listed}")
    return lines


def _topology(spec: Spec, dataset: Dataset | None, say: Callable[[str], None]) -> Topology:
    agents, origin = spec.agents, "--agents asks for"
    if dataset is not None and dataset.sites is not None:
        sites = len(np.unique(dataset.sites))
        if spec.split or agents not in (None, sites):
            raise ValueError(
                f"The data comes split among {sites} agents. Drop --split and --agents."
            )
        agents, origin = sites, "the data is split among"
    elif dataset is not None and spec.problem in TEXT_MODELS and dataset.labels.max() > 0:
        agents = int(dataset.labels.max()) + 1 if agents is None else agents
    return topology_of(spec, agents, origin, say)


def topology_of(
    spec: Spec,
    agents: int | None,
    origin: str = "the network has",
    say: Callable[[str], None] = lambda _: None,
) -> Topology:
    source = spec.topology or (
        "one-peer" if spec.problem in TEXT_MODELS or spec.epsilon else "ring"
    )
    topology = load_topology(source, 8 if agents is None else agents, say)
    if agents not in (None, topology.agents):
        raise ValueError(f"{source} has {topology.agents} agents, but {origin} {agents}.")
    return topology


def problem_of(
    spec: Spec,
    dataset: Dataset | None,
    agents: int,
    dtype: Any,
    say: Callable[[str], None],
    pool: Pool | None = None,
    agreed: dict[str, Any] | None = None,
) -> tuple[str, Problem]:
    """Its kind, and the problem. A site gives its own rows, and the pool of all sites."""
    if dataset is None:
        return "synthetic", linear_regression(agents, spec.seed, dtype)
    if spec.problem in TEXT_MODELS:
        shares = divide(dataset.features, dataset, agents, spec.split or "sorted", spec.seed)
        problem = text_problem(spec.problem, dataset, shares, spec.seed, dtype)
        return spec.problem, dataclasses.replace(
            problem, description=problem.description | (agreed or {})
        )
    if not (model := spec.problem):
        classify = "classes" in agreed if agreed else has_classes(dataset, pool or LocalPool())
        model = "logistic" if classify else "linear"
    if spec.problem is None and dataset.labels.dtype.kind in "fiu" and not dataset.is_images:
        kind = "a few whole numbers" if model == "logistic" else "a quantity"
        say(f"The target is {kind}, so this is {model} regression. See --problem.")
    linear = model in ("linear", "logistic")
    if spec.l2 is not None and not linear:
        raise ValueError("--l2 is for linear models. Use --weight-decay.")
    l2 = 0.0 if spec.l2 is None and (model != "logistic" or spec.epsilon) else spec.l2
    if l2 is None and (
        dataset.is_images or not (dataset.encoding or isinstance(dataset.features, np.ndarray))
    ):
        l2 = DEFAULT_L2  # Pixels have one unit, and LIBSVM's files come scaled.
    options = {"seed": spec.seed, "dtype": dtype, "l2": l2, "standardize": spec.standardize}
    options["private"] = bool(spec.epsilon)
    problem = supervised(
        model, dataset, agents, spec.split or "sorted", pool=pool, agreed=agreed, **options
    )
    if not linear:
        return model if model in NETWORKS else "custom", problem
    return "pixels" if dataset.is_images else "table", problem


def _prox(spec: Spec, problem: Problem) -> Any:
    shrink = prox.l1(spec.l1, problem.penalized) if spec.l1 else None
    clip = prox.box(spec.box[0], spec.box[1], problem.penalized) if spec.box else None
    if isinstance(shrink, prox.Penalized) and clip:
        # In one dimension, the prox of the sum is the composition.
        return prox.Penalized(lambda x, step: clip(shrink(x, step), step), shrink.penalty)
    return shrink or clip
