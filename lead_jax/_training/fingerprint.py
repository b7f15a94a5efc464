"""What must match for a checkpoint to continue a run."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

from lead_jax._core.optimizer import Found, Settings, survey
from lead_jax._core.suiting import Lowered
from lead_jax.base import Compressor, PyTree

_PROBED_STEPS = 4
_SAMPLED_ENTRIES = 4096  # Of each leaf.


def of_optimizer(optimizer: optax.GradientTransformation, params: PyTree) -> dict[str, object]:
    """The settings of each of this library's optimizers. Schedules cannot be compared."""
    described: dict[str, object] = {}
    for index, found in enumerate(found_in(optimizer, params)):
        suffix = f" in optimizer {index + 1}" if index else ""
        described |= {name + suffix: value for name, value in _settings(found).items()}
    return described


def of_site(settings: Settings, params: PyTree) -> dict[str, object]:
    """A site's links come from its kit, and its dither is its own."""
    model = jax.eval_shape(lambda: params)
    leaves = jax.tree.leaves_with_path(model)
    described = _settings((settings, model))
    del described["graph"], described["optimizer's seed"]
    return described | {
        f"params{jax.tree_util.keystr(k)}": f"{x.dtype}{list(x.shape)}" for k, x in leaves
    }


def of_a_job(
    settings: Settings, inner: optax.GradientTransformation | None, params: PyTree
) -> dict[str, object]:
    """What tells two jobs with the same settings apart. None of it has a name to compare."""
    probe = jax.tree.map(_probe, jax.eval_shape(lambda: params))
    described: dict[str, object] = {"the first model": of_weights(params)}
    if inner:
        moves = _response(lambda: _moves(inner, probe))
        # A GPU may multiply matrices with three digits, as in Muon's steps.
        loose = moves | {"tolerance": 0.02} if isinstance(moves, dict) else moves
        described["the inner optimizer's first steps"] = loose
    for name, value in settings.hyper.items():
        if callable(value):
            first = [float(value(jnp.int32(step))) for step in range(_PROBED_STEPS)]
            described[f"the first steps of the schedule of {name}"] = {"response": first}
    return described


def found_in(optimizer: optax.GradientTransformation, params: PyTree) -> list[Found]:
    leaves, tree = jax.tree.flatten(params)
    return _surveyed(optimizer, tree, tuple((leaf.shape, leaf.dtype) for leaf in leaves))


@functools.lru_cache(maxsize=16)
def _surveyed(
    optimizer: optax.GradientTransformation, tree: jax.tree_util.PyTreeDef, leaves: tuple
) -> list[Found]:
    return survey(optimizer, tree.unflatten(jax.ShapeDtypeStruct(*leaf) for leaf in leaves))


def _settings(found: Found) -> dict[str, object]:
    settings, model = found
    method, probe = settings.method, jax.tree.map(_probe, model)
    described: dict[str, object] = {
        "method": _fields(method.rule),
        "graph": method.topology._digest,
        "compression": _codecs(method.compressor, model),
        "steps in a round": method.local_steps,
        "links fail": method.unreliable,
        "masks": [sorted(names) for names in settings.spared(jax.tree.map(_stacked, probe))],
        "prox": method.prox and _response(lambda: method.prox(probe, jnp.float32(2**-6))),  # type: ignore[misc]
        "chain": settings.before and _response(lambda: _chained(settings.before, probe)),  # type: ignore[arg-type]
    }
    # optax.inject_hyperparams traces these, and keeps them in the state.
    for name, value in {**settings.hyper, "seed": settings.seed}.items():
        if not isinstance(value, jax.core.Tracer | Lowered):
            number = int if name == "seed" else float
            described[f"optimizer's {name}"] = "schedule" if callable(value) else number(value)
    return described


def _codecs(compressor: Compressor, model: PyTree) -> list[str]:
    codecs = compressor.for_leaves(model)
    if set(codecs) <= {compressor}:
        return _fields(compressor)
    return [" ".join(_fields(codec)) for codec in codecs]


def _fields(value: object) -> list[str]:
    fields = dataclasses.astuple(value) if dataclasses.is_dataclass(value) else ()  # type: ignore[arg-type]
    return [type(value).__name__.strip("_"), *(str(f) for f in fields if not callable(f))]


def _probe(leaf: jax.ShapeDtypeStruct) -> np.ndarray:
    """Values of both signs and of all sizes, in as many axes as the leaf has."""
    values = np.array([[1], [-1]], np.float32) * np.float32(4) ** np.arange(-8, 8, dtype=np.float32)
    return values.reshape(*[1] * (leaf.ndim - 1), -1) if leaf.ndim else np.float32(3)  # type: ignore[return-value]


def _stacked(leaf: np.ndarray) -> np.ndarray:
    return np.asarray(leaf)[None]


def _chained(before: optax.GradientTransformation, probe: PyTree) -> PyTree:
    params = jax.tree.map(_stacked, probe)
    updates, state = before.update(params, before.init(params), params)
    return updates, before.update(params, state, params)[0]


def _moves(inner: optax.GradientTransformation, probe: PyTree) -> PyTree:
    """How far each weight moves in all, under made-up gradients whose size changes."""

    def step(state: PyTree, factor: jax.Array) -> tuple[PyTree, PyTree]:
        moves, state = inner.update(optax.tree.scale(factor, probe), state, probe)
        return state, moves

    start = jax.tree.map(_without_its_seed, inner.init(probe))
    moves = jax.lax.scan(step, start, 0.5 ** jnp.arange(_PROBED_STEPS, dtype=jnp.float32))[1]
    return jax.tree.map(lambda leaf: abs(leaf).sum(axis=0), moves)


def _without_its_seed(leaf: jax.Array) -> jax.Array:
    """Each site may give its optimizer another random key."""
    is_a_key = jnp.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key)
    return jnp.zeros_like(leaf) if is_a_key else leaf


def thinned(flat: PyTree) -> PyTree:
    """The entries of a vector that `of_weights` looks at."""
    return flat[:: 1 + len(flat) // _SAMPLED_ENTRIES]


def of_weights(params: PyTree) -> dict[str, object]:
    """A few numbers that change with any seed, and hardly with another machine's rounding."""
    leaves = (np.asarray(leaf).ravel() for leaf in jax.tree.leaves(params))
    samples = [thinned(leaf).astype(float) for leaf in leaves]
    sample = np.concatenate(samples)
    size, places = np.sqrt(np.square(sample).mean()), np.arange(1, sample.size + 1)
    # A projection is about as large as one weight, and is shifted to be far from 0.
    shifted = [3 * size + sample @ np.sin(k * places) / np.sqrt(sample.size) for k in (1, 2)]
    return {"response": [float(number) for number in (size, *shifted)], "tolerance": 1e-4}


def _response(compute: PyTree) -> PyTree:
    """Functions cannot be compared, but what they make of the same numbers can."""
    try:
        outputs = jax.tree.leaves(jax.jit(compute)())
    except (TypeError, ValueError):  # It needs the true shapes, or further arguments.
        return "a function"
    by_size = sum(
        np.abs(np.asarray(leaf, float)).reshape(-1, 32)[0] for leaf in outputs if leaf.size == 32
    )
    scalars = sum(float(leaf.item()) for leaf in outputs if leaf.size == 1)
    return {"response": np.append(by_size, scalars).tolist()}
