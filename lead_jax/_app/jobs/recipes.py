"""Build any method by name, with the options that the command line offers."""

import dataclasses
import importlib
import inspect
import re
from collections.abc import Callable, Container, Iterable, Mapping
from typing import Any

import optax

from lead_jax._app.jobs.schedules import Factor, Rate
from lead_jax._core.inner import WithInner
from lead_jax._core.optimizer import Optimizer, Settings
from lead_jax._core.options import chain, local_steps, proximal, unreliable
from lead_jax._core.periods import earlier
from lead_jax._problems import user_code
from lead_jax._utils import checks
from lead_jax._utils.labels import LABELS
from lead_jax.algorithms.muon import muon
from lead_jax.compression import Compressor
from lead_jax.topology import Topology

# Each inner optimizer, with its default learning rate. SGD's is the problem's.
INNER: dict[str, tuple[Callable[..., optax.GradientTransformation], float | None]] = {
    "sgd": (optax.sgd, None),
    "adamw": (optax.adamw, 0.005),
    "lion": (optax.lion, 0.001),
    "muon": (muon, 0.005),
}
_SHARED_FILES = {"fed_avg": "diloco", "all_reduce": "power_sgd"}
_YARDSTICKS = ("centralized", "all_reduce")  # These take no local steps, and get no faults.
CODEC = ("bits", "compressor", "norm", "block_size")
_MIXING = ("alpha", "gamma", "rounds", "dual_rate", "gossip_momentum")
_THROUGH_KEYWORDS = ("compressor", "seed", *_MIXING)  # What a function with **kwargs is given.


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A method takes the settings that apply to it. None leaves a method's own default."""

    learning_rate: Any = 0.1
    alpha: Any = None
    gamma: Any = None
    rounds: int | None = None
    dual_rate: float | None = None
    gossip_momentum: float | None = None
    compressor: Compressor | None = None
    seed: Any = 0
    rate_factor: Factor | None = None
    momentum: float = 0.0
    weight_decay: float = 0.0
    every: int | None = None
    absent: float = 0.0
    link_failure: float = 0.0
    prox: Callable[..., Any] | None = None
    inner: str = "sgd"
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    has_earlier_defaults: bool = False  # It goes on in a folder of release 0.3.0 or before.


def checked(name: str) -> str:
    return name if ".py:" in name else checks.choice("algorithm", name, LABELS)


def factory(name: str) -> Callable[..., Optimizer]:
    """A method's function, from its name or from FILE.py:FUNCTION."""
    if ".py:" in checked(name):
        return user_code.named(name)
    home = importlib.import_module(f"lead_jax.algorithms.{_SHARED_FILES.get(name, name)}")
    return getattr(home, name)


def accepted(name: str) -> set[str]:
    """The arguments that a method's function can be given."""
    return _named_arguments(name) | set(_THROUGH_KEYWORDS if takes_any_keyword(name) else ())


def takes_any_keyword(name: str) -> bool:
    parameters = inspect.signature(factory(name)).parameters.values()
    return any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)


def applies(setting: str, name: str) -> bool:
    """Whether a flag of `run` has any effect on this method."""
    if setting in ("every", "absent", "link_failure"):
        return name not in _YARDSTICKS or setting in accepted(name)
    if setting in (*CODEC, *_MIXING, "inner"):
        return _argument_for(setting) in accepted(name)
    return True


def remarks(name: str, topology: Topology, recipe: Recipe, given: Iterable[str]) -> list[str]:
    """Sentences on the `given` flags that a user's function accepts, and then loses."""
    if ".py:" not in name:
        return []
    optimizer, lost = _made(name, topology, recipe)
    if isinstance(optimizer, Optimizer | WithInner):
        settings = optimizer._settings
        was_offered = "compressor" in accepted(name) - lost
        if recipe.compressor not in (None, settings.method.compressor):
            lost.add("compressor")
        # A function with **kwargs may swallow what it is given, without an error.
        unnamed = {"alpha", "gamma", "dual_rate", "seed"} - _named_arguments(name)
        for setting in unnamed & {*accepted(name), "seed"}:
            value = getattr(recipe, setting)
            changed: dict[str, Any] = {
                setting: value ^ 1 if setting == "seed" else (value or 1) / 2
            }
            other = _made(name, topology, dataclasses.replace(recipe, **changed))[0]._settings
            if _numbers(other) == _numbers(settings):
                lost.add(setting)
        if not (was_offered and settings.method.compressor.unbiased):  # It has no dither.
            lost.discard("seed")
    function = name.rpartition("/")[2]
    flags = [flag for flag in given if flag != "seed" and _argument_for(flag) in lost]
    found = [f"{function} does not pass {flag} on to its method as it is given." for flag in flags]
    if "seed" in lost:
        found.append(f"{function} does not pass on a seed, so all its seeds share one dither.")
    return found


def require_option(option: str, methods: Iterable[str]) -> None:
    methods = list(methods)
    if not any(map(takes_any_keyword, methods)):
        checks.choice("option", option, set().union(*map(accepted, methods)))


def stem(method: str) -> str:
    """For the names of its files."""
    return re.sub(r"\W+", "-", method.rpartition("/")[2])


def make_optimizer(name: str, topology: Topology, recipe: Recipe, **changes: Any) -> Any:
    """`changes` are to the recipe's fields, or else to its options."""
    fields = {key: changes.pop(key) for key in vars(recipe) if key in changes}
    recipe = dataclasses.replace(recipe, **fields, options={**recipe.options, **changes})
    return _made(name, topology, recipe)[0]


def _made(name: str, topology: Topology, recipe: Recipe) -> tuple[Any, set[str]]:
    """The optimizer, and the arguments that a function with **kwargs turned down."""
    checks.number("learning_rate", recipe.learning_rate, 0)
    checks.number("momentum", recipe.momentum, 0, 1)
    checks.number("weight_decay", recipe.weight_decay, 0)
    takes, takes_any = accepted(name), takes_any_keyword(name)
    options = {k: v for k, v in vars(recipe).items() if k in takes and v is not None}
    options |= {key: value for key, value in recipe.options.items() if key in takes or takes_any}
    options |= {"agents": topology.agents} if "agents" in takes else {"topology": topology}
    rate = recipe.learning_rate
    if recipe.rate_factor:
        rate = Rate(rate, recipe.rate_factor)
    if "inner" in takes:
        optimizer, refused = _called(name, options | {"inner": _inner(recipe, rate)})
        optimizer = earlier(optimizer) if recipe.has_earlier_defaults else optimizer
    else:
        optimizer, refused = _called(name, options | {"learning_rate": rate})
        if before := _before(recipe, takes):
            optimizer = chain(*before, optimizer)
        if recipe.every not in (None, 1) and name not in _YARDSTICKS and "every" not in takes:
            optimizer = local_steps(optimizer, recipe.every)  # type: ignore[arg-type]
    if (recipe.absent or recipe.link_failure) and name not in _YARDSTICKS:
        optimizer = unreliable(optimizer, recipe.absent, recipe.link_failure)
    if recipe.prox and "inner" in takes:
        raise ValueError(f"{name} takes no prox. Leave out --l1 and --box, or use lead.")
    return proximal(optimizer, recipe.prox) if recipe.prox else optimizer, refused


def _called(name: str, options: dict[str, Any]) -> tuple[Any, set[str]]:
    """A wrapper's signature cannot tell what the method inside it takes, so only a call can."""
    optional, refused = set(_THROUGH_KEYWORDS) - _named_arguments(name), set[str]()
    while True:
        try:
            return factory(name)(**{k: v for k, v in options.items() if k not in refused}), refused
        except TypeError as error:
            blamed = {key for key in optional - refused if f"argument '{key}'" in str(error)}
            if not blamed:
                raise
            refused |= blamed


def _numbers(settings: Settings) -> dict[str, object]:
    constants = {name: value for name, value in settings.hyper.items() if not callable(value)}
    return {**constants, "seed": settings.seed}


def _named_arguments(name: str) -> set[str]:
    parameters = inspect.signature(factory(name)).parameters.values()
    return {p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}


def _argument_for(setting: str) -> str:
    return "compressor" if setting in CODEC else setting


def mixing_of(optimizer: Any) -> dict[str, float]:
    """The numbers that a method has chosen for itself, where it is one of this library's."""
    hyper = optimizer._settings.hyper if isinstance(optimizer, Optimizer) else {}
    return {
        name: hyper[name]
        for name in ("alpha", "gamma", "dual_rate")
        if isinstance(hyper.get(name), float)
    }


def _before(recipe: Recipe, takes: Container[str]) -> list[optax.GradientTransformation]:
    before = []
    if recipe.weight_decay and "weight_decay" not in takes:
        before.append(optax.add_decayed_weights(recipe.weight_decay))
    if recipe.momentum and "b1" not in takes:
        before.append(optax.ema(recipe.momentum, debias=False))
    return before


def _inner(recipe: Recipe, rate: optax.ScalarOrSchedule) -> optax.GradientTransformation:
    if recipe.inner == "sgd":
        return optax.chain(*_before(recipe, ()), optax.sgd(rate))
    momentum = {"beta" if recipe.inner == "muon" else "b1": recipe.momentum}
    options = momentum if recipe.momentum else {}
    make = INNER[recipe.inner][0]
    if recipe.inner == "muon" and recipe.has_earlier_defaults:  # It then took every matrix.
        make = optax.contrib.muon
    return make(rate, weight_decay=recipe.weight_decay, **options)
