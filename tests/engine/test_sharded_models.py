"""A mesh of agents × model."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding

import lead_jax
from lead_jax import checkpoint
from tests.helpers import KEY, assert_close, mesh_of

RING = lead_jax.topology.ring(4)
SPECS = {"in": jax.P("agents", None, "model"), "out": jax.P("agents", "model", None)}
GOALS = {name: np.random.default_rng(0).normal(size=(4, 64, 256)).astype("f") for name in SPECS}


def mesh_with(kind):
    return jax.make_mesh((4, 2), ("agents", "model"), axis_types=(kind,) * 2)


def moved(text):
    """The type and size of all that passes between devices."""
    kinds = "collective-permute|all-gather|all-reduce|all-to-all"
    lines = re.findall(rf"= (.*?) (?:{kinds})(?:-start)?\(", text)
    arrays = [array for line in lines for array in re.findall(r"(\w+)\[([\d,]*)\]", line)]
    return [(dtype, np.prod([int(n) for n in shape.split(",") if n])) for dtype, shape in arrays]


@pytest.mark.one_in(quick=4)
@pytest.mark.parametrize(
    ("kind", "mapped"),
    [
        (AxisType.Auto, False),
        (AxisType.Explicit, False),
        (AxisType.Auto, True),
        (AxisType.Explicit, True),
    ],
)
def test_only_payloads_and_scales_move_and_the_optimum_is_reached(kind, mapped):
    if (kind, mapped) == (AxisType.Explicit, True) and jax.__version_info__ < (0, 11):
        pytest.skip("This jax gathers an explicit axis inside shard_map, as docs/hosts.md says.")
    mesh = mesh_with(kind)
    goals = jax.device_put(GOALS, {k: NamedSharding(mesh, spec) for k, spec in SPECS.items()})
    tx = lead_jax.lead(0.5, RING, axis_name="agents" if mapped else None)

    def step(x, state, goals):
        updates, state = tx.update(optax.tree.sub(x, goals), state, x)
        return optax.apply_updates(x, updates), state

    wrap = jax.shard_map(in_specs=jax.P("agents"), out_specs=jax.P("agents"), axis_names={"agents"})
    init, step = (jax.jit(wrap(f) if mapped else f) for f in (tx.init, step))
    with jax.set_mesh(mesh):
        x, state = goals, init(goals)
        opening, text = lead_jax.bytes_sent(state), step.lower(x, state, goals).compile().as_text()
        for _ in range(80):
            x, state = jax.block_until_ready(step(x, state, goals))
        each_step = (lead_jax.bytes_sent(state) - opening) / 80
    assert 8 * sum(size * {"u8": 1, "f32": 4}[dtype] for dtype, size in moved(text)) == each_step
    assert each_step < 8 * 2 * 64 * 256 * 2.45 / 8
    assert x["in"].sharding.is_equivalent_to(goals["in"].sharding, 3)
    assert state.rule.d["out"].sharding.is_equivalent_to(goals["out"].sharding, 3)
    assert_close(x["out"], np.tile(GOALS["out"].mean(axis=0), (4, 1, 1)), 1e-5)


def test_with_every_axis_mapped_each_shards_bytes_count():
    tx, spec = lead_jax.dgd(0.5, RING, axis_name="agents"), SPECS["in"]
    wrap = jax.shard_map(mesh=mesh_with(AxisType.Auto), in_specs=spec, out_specs=jax.P("agents"))
    sent = jax.jit(wrap(lambda x: tx.update(x, tx.init(x), x)[1]))(GOALS["in"])
    assert lead_jax.bytes_sent(sent) == 8 * 64 * 256 * 4


def test_a_state_from_off_the_mesh_is_refused():
    tx, x = lead_jax.lead(0.5, RING), GOALS["in"]
    placed = jax.device_put(x, NamedSharding(mesh_of(4), jax.P("agents")))
    with pytest.raises(ValueError, match="whole floats"):
        tx.update(placed, tx.init(x), placed)


@pytest.mark.slow
def test_run_trains_and_resumes_a_sharded_model(tmp_path):
    def loss(x, batch):
        return jnp.square(x - batch[0]).sum() / 2

    def start(mesh):
        zeros = jnp.zeros((64, 256), device=mesh and NamedSharding(mesh, jax.P(None, "model")))
        return lead_jax.init_state(loss, zeros, GOALS["in"][:, None], tx, mesh=mesh)

    tx = lead_jax.lead(0.5, RING)
    state = lead_jax.run(start(mesh_with(AxisType.Explicit)), KEY, 20, every=20)[0]
    assert state.params.addressable_shards[0].data.shape == (1, 64, 128)
    checkpoint.save(tmp_path, state)
    for mesh in (mesh_with(AxisType.Explicit), None):
        resumed = lead_jax.run(checkpoint.restore(tmp_path, start(mesh))[0], KEY, 60, every=60)[0]
        assert_close(resumed.params, np.tile(GOALS["in"].mean(axis=0), (4, 1, 1)), 1e-5)
