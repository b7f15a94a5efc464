"""What a user's own rule may do."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lead_jax
from lead_jax import compression
from tests.helpers import IRREGULAR, RING, assert_close, mesh_of, on_agents

pytestmark = pytest.mark.usefixtures("x64")


def one_step(rule, graph, x, devices=1):
    tx = lead_jax.decentralized(
        rule, graph, compressor=compression.identity(), axis_name="agents" if devices > 1 else None
    )

    def step(x):
        return tx.update(x, tx.init(x), x)

    return (on_agents(step, mesh_of(devices)) if devices > 1 else step)(x)


@pytest.mark.slow
def test_eight_rounds_on_eight_devices_are_traced_once_for_all_leaves():
    traces = []

    @dataclasses.dataclass(frozen=True)
    class Gossip(lead_jax.Rule):
        def step(self, x, g, state, hyper, mixer):
            traces.append(x.shape)
            for _ in range(8):
                x = x - mixer.send(x)[1]
            return x, state

    rng = np.random.default_rng(0)
    x = [rng.normal(size=(8, size)) for size in (1, 5, 9)]
    mixing = np.linalg.matrix_power(RING.matrix(), 8) - np.eye(8)
    assert_close(one_step(Gossip(), RING, x, 8)[0], [mixing @ leaf for leaf in x], 1e-12)
    assert len(traces) == 1


@dataclasses.dataclass(frozen=True)
class Normalized(lead_jax.Rule):
    """It uses a whole row's norm and width, and gossips one scalar for each agent."""

    def init(self, x, mixer):
        return x[:, 0]

    def step(self, x, g, mass, hyper, mixer):
        mixed = mixer.send(mass[:, None], exact=True)[1]
        step = g / jnp.linalg.norm(g, axis=1, keepdims=True) * x.shape[1] ** 0.5
        return x - step - mixer.send(x)[1], mass - mixed[:, 0]


@pytest.mark.parametrize("devices", [1, 5])
def test_a_rule_that_is_not_pointwise_sees_a_large_leaf_whole(devices):
    x, w = np.random.default_rng(0).normal(size=(5, 100_000)), IRREGULAR.matrix()
    with jax.enable_x64(False):  # This must leave no weights in float32 behind.
        one_step(Normalized(), IRREGULAR, x[:, :9].astype("f"), devices)
    updates, state = one_step(Normalized(), IRREGULAR, x, devices)
    assert_close(updates, w @ x - x - x / np.sqrt(np.mean(x**2, axis=1, keepdims=True)), 1e-10)
    assert_close(state.rule, w @ x[:, 0], 1e-12)
    assert lead_jax.bytes_sent(state) == 10 * 8 * 100_001


def test_it_is_refused_where_no_device_has_a_whole_leaf():
    mesh = jax.make_mesh((4, 2), ("agents", "model"))
    x = jax.device_put(jnp.ones((8, 4)), jax.NamedSharding(mesh, jax.P("agents", "model")))
    with pytest.raises(ValueError, match="see each leaf whole"):
        one_step(Normalized(), RING, x)


def test_a_message_inside_a_traced_loop_is_refused():
    @dataclasses.dataclass(frozen=True)
    class Looped(lead_jax.Rule):
        def step(self, x, g, state, hyper, mixer):
            return jax.lax.fori_loop(0, 2, lambda _, x: x - mixer.send(x)[1], x), state

    with pytest.raises(ValueError, match=r"mixer\.rounds"):
        one_step(Looped(), RING, jnp.ones((8, 2)))
