"""Every method through optax's wrappers and JAX's shardings, beside `optax.adam`.

An idiom trains for a few steps in a way that should change nothing. So it must give what the same
optimizer gives bare.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding

import lead_jax
from lead_jax._app.jobs.recipes import accepted
from lead_jax._utils.labels import LABELS
from tests.helpers import KEY, Quadratic, assert_close, mesh_of, on_agents

RING = lead_jax.topology.ring(4)
GOAL = np.arange(1.0, 25, dtype="f").reshape(4, 6) / 8


def maker(name):
    make, takes = getattr(lead_jax, name), accepted(name)
    if "inner" not in takes:
        return functools.partial(make, topology=RING)
    graph, period = RING if "topology" in takes else 4, [2] * ("every" in takes)
    return lambda learning_rate: make(optax.sgd(learning_rate), graph, *period)


MAKERS = {"adam": optax.adam} | {name: maker(name) for name in LABELS}
MAKERS["streaming"] = lambda learning_rate: lead_jax.local_lead(
    optax.sgd(learning_rate), RING, 2, streaming=True
)


def trained(tx, x=None, steps=3, state=None, **extra):
    x = {"w": jnp.zeros((4, 6))} if x is None else x

    @jax.jit
    def step(x, state):
        updates, state = tx.update({"w": (x["w"] - GOAL).astype(x["w"].dtype)}, state, x, **extra)
        return optax.apply_updates(x, updates), state

    state = tx.init(x) if state is None else state
    for _ in range(steps):
        x, state = jax.block_until_ready(step(x, state))
    return x["w"]


def sharded(kind):
    def idiom(make):
        mesh = jax.make_mesh((2,), ("sites",), axis_types=(kind,), devices=jax.devices()[:2])
        return trained(
            make(0.25), jax.device_put({"w": 0 * GOAL}, NamedSharding(mesh, jax.P("sites")))
        )

    return idiom


def mapped_params(make):
    tx, marks = make(0.25), []
    state = tx.init({"w": jnp.zeros((4, 6))})
    state = optax.tree_map_params(tx, lambda x: marks.append(x.shape) or x + 0, state)
    assert marks.count((4, 6)) == sum(leaf.shape == (4, 6) for leaf in jax.tree.leaves(state))
    return trained(tx, state=state)


def in_bfloat16(wrap):
    def idiom(make):
        x = trained(wrap(make), {"w": jnp.zeros((4, 6), jnp.bfloat16)})
        assert x.dtype == jnp.bfloat16
        return x

    return idiom


IDIOMS = {
    "apply_if_finite": lambda make: trained(optax.apply_if_finite(make(0.25), 1)),
    "partition": lambda make: trained(optax.partition({0: make(0.25), 1: make(9.0)}, {"w": 0})),
    "masked": lambda make: trained(optax.masked(make(0.25), {"w": True})),
    "chain": lambda make: trained(optax.chain(optax.scale(1), make(0.25)), value=1.0),
    "MultiSteps": lambda make: trained(optax.MultiSteps(make(0.25), 2), steps=6),
    "accumulate": lambda make: trained(lead_jax.accumulate(make(0.25), 2), steps=6),
    "tree_map_params": mapped_params,
    "shapes": lambda make: trained(
        tx := make(0.25), state=tx.init({"w": jax.ShapeDtypeStruct((4, 6), "float32")})
    ),
    "automatic axes": sharded(AxisType.Auto),
    "explicit axes": sharded(AxisType.Explicit),
    "bfloat16, apply_if_finite": in_bfloat16(lambda make: optax.apply_if_finite(make(0.25), 1)),
    "bfloat16, inject_hyperparams": in_bfloat16(lambda make: optax.inject_hyperparams(make)(0.25)),
}
QUICK = ("adam", "lead")


@functools.cache
def bare(name, dtype):
    return trained(MAKERS[name](0.25), {"w": jnp.zeros((4, 6), dtype)})


@pytest.mark.one_in(quick=3, slow=9)
@pytest.mark.parametrize("idiom", IDIOMS)
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in MAKERS]
)
def test_an_idiom_changes_nothing(name, idiom):
    if (name, idiom) == ("adam", "bfloat16, inject_hyperparams"):
        pytest.skip("optax.adam's own b2 rounds to 1 there.")
    half = idiom.startswith("bfloat16")
    expected = bare(name, "bfloat16" if half else "f")
    assert_close(IDIOMS[idiom](MAKERS[name]), expected, 0.05 if half else 1e-5)


def test_one_devices_nan_skips_the_step_on_all_or_is_refused():
    inner = lead_jax.lead(0.25, RING, axis_name="a")

    def stepper(tx):
        def step(x, state, g):
            updates, state = tx.update(g, state, x)
            return x + updates, state

        return jax.pmap(step, "a"), jax.pmap(tx.init, "a")(0 * GOAL)

    step, state = stepper(optax.apply_if_finite(inner, 5))
    with pytest.raises(ValueError, match=r"lead_jax\.apply_if_finite"):
        step(0 * GOAL, state, GOAL)
    (step, state), x = stepper(lead_jax.apply_if_finite(inner, 5)), 0 * GOAL
    for k in range(4):
        x, state = step(x, state, np.where((k == 1) & (GOAL == 1), np.nan, x - GOAL))
    assert_close(x, trained(MAKERS["lead"](0.25)))


@pytest.mark.slow
def test_a_wrapped_optimizer_runs_and_resumes_on_a_mesh(tmp_path):
    problem, tx = Quadratic(4), optax.apply_if_finite(optax.chain(MAKERS["lead"](0.1)), 2)
    state = lead_jax.run(problem.state(tx, mesh=mesh_of(2)), KEY, 3)[0]
    lead_jax.checkpoint.save(tmp_path, state)
    state = lead_jax.checkpoint.restore(tmp_path, problem.state(tx))[0]
    expected = lead_jax.run(problem.state(MAKERS["lead"](0.1)), KEY, 6)[0]
    assert_close(lead_jax.run(state, KEY, 3)[0].params, expected.params, 1e-5)


def test_accumulating_sends_only_in_the_branch_that_updates():
    tx, x = lead_jax.accumulate(lead_jax.lead(0.1, RING, axis_name="a"), 4), jnp.zeros(3)
    jaxpr = jax.make_jaxpr(tx.update, axis_env=[("a", 4)])(x, tx.init(x), x).jaxpr
    (choice,) = [eqn for eqn in jaxpr.eqns if "ppermute" in str(eqn)]
    assert ["ppermute" in str(branch) for branch in choice.params["branches"]] == [False, True]


def test_chain_gives_each_agent_its_row_of_an_extra_argument():
    def update(updates, state, params, *, value, factor):
        return optax.tree.scale(value * factor, updates), state

    scale = optax.GradientTransformationExtraArgs(optax.init_empty_state, update)
    tx = lead_jax.chain(scale, lead_jax.dgd(1.0, RING))
    found = trained(tx, steps=1, value=np.arange(4.0), factor=2.0)
    assert_close(found, 2 * np.arange(4)[:, None] * GOAL)


def test_a_mask_sees_one_agents_shapes():
    tx = MAKERS["lead_adam"](
        0.1, weight_decay=0.5, mask=lambda m: jax.tree.map(lambda x: x.ndim > 1, m)
    )
    x = [jnp.ones((4, 2, 2)), jnp.ones((4, 2))]
    assert_close(tx.update(optax.tree.zeros_like(x), tx.init(x), x)[0], [-0.05 * x[0], 0 * x[1]])


@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
def test_a_small_prox_is_not_rounded_away(dtype):
    tx, goal = (
        lead_jax.proximal(MAKERS["lead"](0.002), lead_jax.prox.l1(0.5)),
        jnp.arange(4)[:, None],
    )

    def step(_, carry):
        updates, state = tx.update(carry[0] - goal.astype(dtype), carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    x = jnp.zeros((4, 1), dtype)
    assert_close(jax.lax.fori_loop(0, 6000, step, (x, tx.init(x)))[0], np.ones((4, 1)), 0.008)


def test_a_box_takes_any_tree():
    assert_close(
        lead_jax.prox.box(-1, 2)({"w": [np.array([-3, 0, 3])]}, 0.1), {"w": [np.array([-1, 0, 2])]}
    )


def test_multisteps_under_pmap_is_not_taken_for_a_skip():
    tx = optax.MultiSteps(lead_jax.dgd(0.5, RING, axis_name="a"), 1)
    updates = jax.pmap(lambda x, g: tx.update(g, tx.init(x), x)[0], "a")(0 * GOAL, GOAL)
    assert_close(updates, -GOAL / 2)


def test_an_update_between_devices_can_be_differentiated():
    tx = lead_jax.dgd(0.5, RING, axis_name="agents")
    update = on_agents(lambda x: tx.update(x, tx.init(x), x)[0], mesh_of(2))
    slope = jax.grad(lambda x: jnp.vdot(update(x), GOAL))(GOAL)
    assert_close(slope, (RING.matrix() - 1.5 * np.eye(4)) @ GOAL)
