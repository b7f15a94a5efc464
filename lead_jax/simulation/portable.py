"""A state in a form that does not depend on its placement: named arrays, with no replicas."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding

from lead_jax import _hashing
from lead_jax._engine.links import Links
from lead_jax._engine.mixer import Reference
from lead_jax._engine.plan import Plan, plan
from lead_jax.optimizer import Optimizer
from lead_jax.simulation.state import State, on_mesh, specs
from lead_jax.simulation.step import without_data


def describe(state: State) -> dict[str, Any]:
    """What must match for a checkpoint to continue a run. Schedules cannot be compared."""
    setup, optimizer = state._setup, state._setup.optimizer
    if state.step.ndim != 1:
        raise ValueError("A state laid out for pmap cannot be checkpointed. Use mesh= instead.")
    shapes = _named(state.params, "params")
    described: dict[str, Any] = {
        "model": {name: f"{leaf.dtype}{list(leaf.shape)}" for name, leaf in shapes.items()},
        "batch size": setup.batch_size,
        "examples": setup.examples,
    }
    if isinstance(optimizer, Optimizer):
        method = optimizer._method
        described |= {
            "method": _fields(method.rule),
            "graph": method.topology._digest,
            "compression": _fields(method.compressor),
            "steps in a round": method.local_steps,
            "optimizer's seed": int(optimizer._seed),
        }
        for name, value in optimizer._hyper.items():
            described[f"optimizer's {name}"] = "schedule" if callable(value) else float(value)
    return described


def export(state: State) -> dict[str, jax.Array]:
    state = without_data(state)
    if state._setup.mesh is not None:
        state = dataclasses.replace(state, opt_state=_convert(_drop_replicas, _only_opt(state)))
    return {name: leaf for name, leaf in _arrays(state).items() if leaf.size}


def exported_shapes(like: State) -> dict[str, jax.ShapeDtypeStruct]:
    mesh, now = like._setup.mesh, _arrays(without_data(like))

    def placed(name: str, leaf: Any) -> jax.ShapeDtypeStruct:
        sharding = now[name].sharding
        if mesh and not name.startswith("metric/"):
            sharding = NamedSharding(mesh, specs(like._setup, leaf))
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding)

    return {name: placed(name, leaf) for name, leaf in jax.eval_shape(export, like).items()}


def rebuild(like: State, arrays: dict[str, jax.Array]) -> State:
    bare = without_data(like)
    leaves = [arrays.get(name, leaf) for name, leaf in _arrays(bare).items()]
    state = jax.tree.unflatten(jax.tree.structure(bare), leaves)
    if state._setup.mesh is not None:
        state = dataclasses.replace(state, opt_state=_convert(_add_replicas, _only_opt(state)))
    return dataclasses.replace(state, _data=like._data)


def inspect(arrays: dict[str, jax.Array]) -> tuple[dict[str, int], bool]:
    """Each array's checksum, the same however it is sharded, and whether all are finite."""
    results = jax.device_get(_inspect(arrays))
    return {name: int(pair[0]) for name, pair in results.items()}, all(
        pair[1] for pair in results.values()
    )


@jax.jit
def _inspect(arrays: dict[str, jax.Array]) -> dict[str, tuple[jax.Array, jax.Array]]:
    def checksum(array: jax.Array) -> jax.Array:
        array = array.astype(jnp.uint8) if array.dtype == bool else array
        words = jax.lax.bitcast_convert_type(array, f"uint{8 * min(4, array.dtype.itemsize)}")
        words = words.astype(jnp.uint32)
        for axis in range(words.ndim):
            index = jax.lax.broadcasted_iota(jnp.uint32, words.shape, axis)
            words = _hashing.bits(jnp.array([axis, 1], jnp.uint32), words ^ index)
        return words.sum(dtype=np.uint32)

    return {name: (checksum(array), jnp.isfinite(array).all()) for name, array in arrays.items()}


def _only_opt(state: State) -> State:
    return dataclasses.replace(state, params=None, model_state=None, _svrg=None, _metric=None)


@functools.partial(jax.jit, static_argnums=0)
def _convert(change: Callable[[Plan, Any, Any], Any], state: State) -> Any:
    setup = state._setup
    if not isinstance(setup.optimizer, Optimizer):
        raise ValueError(
            "On a mesh, checkpoints need to see the optimizer. Build it with lead_jax.chain, not"
            " inside optax's wrappers."
        )
    assert setup.mesh is not None
    method = setup.optimizer._method
    layout = plan(method.topology, setup.mesh.size, method.unreliable)

    def is_reference(node: Any) -> bool:
        return isinstance(node, Reference)

    def convert(opt_state: Any) -> Any:
        return jax.tree.map(
            lambda node: change(layout, setup.axis_name, node) if is_reference(node) else node,
            opt_state,
            is_leaf=is_reference,
        )

    sharded = specs(setup, state.opt_state)
    return on_mesh(setup, convert, (sharded,), sharded)(state.opt_state)


def _drop_replicas(layout: Plan, axis_name: Any, reference: Reference) -> Reference:
    return jax.tree.map(lambda rows: rows[: layout.block], reference)


def _add_replicas(layout: Plan, axis_name: Any, reference: Reference) -> Reference:
    own = _drop_replicas(layout, axis_name, reference)  # Empty leaves still have theirs.
    return Links(layout, axis_name, None).exchange(own)


def _arrays(state: State) -> dict[str, jax.Array]:
    return {name.lstrip("/_"): leaf for name, leaf in _named(state, "").items()}


def _named(tree: Any, root: str) -> dict[str, Any]:
    return {
        f"{root}/{jax.tree_util.keystr(path, simple=True, separator='/')}": leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def _fields(value: Any) -> list[str]:
    fields = dataclasses.astuple(value) if dataclasses.is_dataclass(value) else ()  # type: ignore[arg-type]
    return [type(value).__name__.strip("_"), *(str(f) for f in fields if not callable(f))]
