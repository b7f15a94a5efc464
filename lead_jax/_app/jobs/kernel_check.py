"""One case of `lead-jax check`: a kernel beside the reference. It runs in a process of its own."""

import dataclasses
import functools
import sys
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import msgspec
import numpy as np
import optax

from lead_jax import topology
from lead_jax._backends import verdicts
from lead_jax._backends.messages import Coder
from lead_jax._backends.task import CannotLower
from lead_jax._core import placement
from lead_jax._core.inspection import backends
from lead_jax._core.optimizer import Optimizer, Settings, advance, build
from lead_jax.algorithms.beer import beer
from lead_jax.algorithms.lead import lead
from lead_jax.algorithms.lead_adam import lead_adam
from lead_jax.algorithms.local_lead import local_lead
from lead_jax.algorithms.nids import nids
from lead_jax.algorithms.qdgd import qdgd
from lead_jax.base import PyTree
from lead_jax.compression import quantize

_AGENTS, _REPEATS = 8, 5
# A last bit can tip the rounding of one entry in millions, which then differs by a level.
_TOLERANCE, _MOST_THAT_DIFFER = 1e-4, 1e-4
_FEW, _MANY = 8, 1000  # So a few may differ in any array that has many.

Step = Callable[[PyTree, PyTree], PyTree]  # The carry and the gradients, to the next carry.


class Case(NamedTuple):
    make: Callable[[], PyTree]
    dtype: str = "float32"
    applies: bool = False
    cells: int = 0
    devices: int = 1


def _lead() -> Optimizer:
    return lead(0.1, topology.ring(_AGENTS))


def _rounds() -> PyTree:
    return local_lead(optax.sgd(0.1), topology.one_peer(_AGENTS))


CASES = {
    "lead": Case(_lead),
    "lead_adam, bfloat16": Case(lambda: lead_adam(0.1, topology.ring(_AGENTS)), "bfloat16", True),
    "local_lead's rounds": Case(_rounds, applies=True),
    "nids, uncompressed": Case(lambda: nids(0.1, topology.ring(_AGENTS)), applies=True),
    "qdgd, no reference": Case(lambda: qdgd(0.1, topology.ring(_AGENTS)), applies=True),
    "beer, two messages": Case(lambda: beer(0.1, topology.ring(_AGENTS)), applies=True),
    "lead under vmap": Case(_lead, applies=True, cells=2),
    "rounds on two devices": Case(_rounds, applies=True, devices=2),
}
AT_A_SITE = "a site's message"


class Found(msgspec.Struct):
    """Where the kernel does not run, `unused` says why. The times are in seconds."""

    machine: str
    backend: str
    unused: str = ""
    is_right: bool = True
    kernel: float = 0
    reference: float = 0
    adam: float = 0


def check(name: str) -> Found:
    backend = jax.default_backend()
    found = Found(verdicts.machine(), backend)
    size = 2**19 if backend == "cpu" else 2**23
    case = CASES.get(name, CASES["lead"])
    if backend not in ("cpu", "gpu"):
        return msgspec.structs.replace(found, unused=f"there is no kernel for a {backend}")
    if case.devices > jax.local_device_count():
        return msgspec.structs.replace(found, unused="there is one device")
    x, g = (_model(size, case, seed) for seed in (0, 1))
    own = _messages(x) if name == AT_A_SITE else _steps(case, backend, x)
    if isinstance(own, str):
        return msgspec.structs.replace(found, unused=own)
    adam = optax.adam(0.1)

    def adam_step(carry: PyTree, g: PyTree) -> PyTree:
        moves, state = adam.update(g, carry[1])
        return optax.apply_updates(carry[0], moves), state

    results, times = zip(*(_tried(*each, g) for each in own), strict=True)
    found.kernel, found.reference = times
    results = tuple(map(_unrounded, results)) if case.dtype == "bfloat16" else results
    found.is_right, found.adam = _agree(*results), _tried(adam_step, (x, adam.init(x)), g)[1]
    return found


def _model(size: int, case: Case, seed: int) -> list[jax.Array]:
    """A large leaf with a ragged end, a small one, and a scalar."""
    rng, leading = np.random.default_rng(seed), (case.cells,) * bool(case.cells)
    shapes = ((*leading, _AGENTS, *shape) for shape in ((size + 100,), (601,), ()))
    model = [jnp.asarray(rng.standard_normal(shape, "f"), case.dtype) for shape in shapes]
    if case.devices > 1:
        return jax.device_put(model, jax.NamedSharding(_mesh(case), jax.P("agents")))
    return model


def _steps(case: Case, backend: str, x: PyTree) -> list[tuple[Step, PyTree]] | str:
    given: Settings = case.make()._settings

    def mapped(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        def inside(*arguments: PyTree) -> PyTree:
            with placement.on_axis("agents"):
                return function(*arguments)

        if case.devices == 1:
            return jax.vmap(function) if case.cells else function
        specs = dict.fromkeys(("in_specs", "out_specs"), jax.P("agents"))
        return jax.shard_map(inside, mesh=_mesh(case), check_vma=False, **specs)  # type: ignore[call-overload]

    def step(settings: Settings, carry: PyTree, g: PyTree) -> PyTree:
        result, state, _ = advance(settings, g, carry[1], carry[0], case.applies)
        return result if case.applies else optax.apply_updates(carry[0], result), state

    methods = (dataclasses.replace(given.method, backend=name) for name in (backend, "reference"))
    both = [dataclasses.replace(given, method=method) for method in methods]
    one_cell = jax.tree.map(lambda leaf: jnp.zeros(_AGENTS, leaf.dtype), x)
    chosen, _, reason = backends(build(both[0]), one_cell)["[0]"].partition(", because ")
    if chosen != backend:
        return reason
    state = jax.jit(mapped(build(both[1]).init))(jax.tree.map(jnp.cos, x))
    return [(mapped(functools.partial(step, own)), (x, state)) for own in both]


def _messages(x: PyTree) -> list[tuple[Step, PyTree]] | str:
    def step(coder: Coder, carry: PyTree, g: PyTree) -> PyTree:
        return coder.decode(coder.encode(jnp.array([1, 2], "uint32"), carry, g[0]), carry)

    if not (coder := Coder.of(quantize(4, rounding="nearest"), x[0], "cpu")).compiled:
        return "sites have a kernel only on a CPU with a C compiler"
    return [(functools.partial(step, own), x[0]) for own in (coder, Coder(coder.codec, None))]


def _mesh(case: Case) -> jax.sharding.Mesh:
    return jax.sharding.Mesh(np.array(jax.local_devices()[: case.devices]), ("agents",))


def _tried(step: Step, carry: PyTree, g: PyTree) -> tuple[PyTree, float]:
    """The first step's result, and the median time of later ones."""
    compiled, times = jax.jit(step, donate_argnums=0), []
    carry = compiled(jax.tree.map(jnp.copy, carry), g)
    first = jax.tree.map(np.array, carry)
    for _ in range(_REPEATS):
        began = time.perf_counter()
        carry = jax.block_until_ready(compiled(carry, g))
        times.append(time.perf_counter() - began)
    return first, float(np.median(times))


def _unrounded(carry: PyTree) -> PyTree:
    """A half that rounds the other way has the difference in its residual."""
    x, state = carry
    rows = (leaf.reshape(len(leaf), -1).astype("f") for leaf in x)
    return [own + state.residual[str(k)] for k, own in enumerate(rows)], state.rule


def _agree(found: PyTree, expected: PyTree) -> bool:
    def agree(a: np.ndarray, b: np.ndarray) -> bool:
        differ = np.sum(~np.isclose(a, b, _TOLERANCE, _TOLERANCE))
        return bool(differ <= max(_MOST_THAT_DIFFER * a.size, _FEW * (a.size > _MANY)))

    return all(map(agree, jax.tree.leaves(found), jax.tree.leaves(expected)))


if __name__ == "__main__":
    warnings.simplefilter("error", CannotLower)  # Or the reference would be compared with itself.
    jax.config.update("jax_num_cpu_devices", CASES.get(sys.argv[1], CASES["lead"]).devices)
    print(
        msgspec.json.encode(Found(verdicts.machine(), jax.default_backend())).decode(), flush=True
    )
    print(msgspec.json.encode(check(sys.argv[1])).decode())
