import jax
import numpy as np
import optax
import pytest

import lead_jax
from lead_jax._problems.synthetic import linear_regression
from tests.helpers import IRREGULAR, KEY, RING, Quadratic, assert_close

pytestmark = pytest.mark.usefixtures("x64")


def steps_to_1e_8(optimizer, steps, **options):
    problem = linear_regression()
    state = problem.start(optimizer, **options)
    history = lead_jax.run(state, KEY, steps, every=10, optimum=problem.optimum)[1]
    return np.where(history["distance"] < 1e-8, history["step"], np.inf).min()


@pytest.mark.one_in(quick=3)
@pytest.mark.parametrize(("absent", "link_failure"), [(0.3, 0), (0.5, 0), (0.2, 0.3)])
def test_the_rule_for_gamma_survives_faults(absent, link_failure):
    gamma = (1 - absent) * (1 - link_failure) ** 0.5
    tx = lead_jax.unreliable(lead_jax.lead(0.1, RING, gamma=gamma), absent, link_failure)
    assert steps_to_1e_8(tx, 2500) < 2500


def test_only_messages_that_are_sent_count():
    tx = lead_jax.unreliable(lead_jax.lead(0.1, IRREGULAR), absent=0.3, link_failure=0.2)
    _, states = Quadratic(5).trajectory(tx, 2001)
    messages = np.diff(states.sent.astype(int) @ [2**16, 1], axis=0) / 10
    assert messages.sum() / (2000 * 10) == pytest.approx(0.7**2 * 0.8, rel=0.05)
    # An agent's D moves in exactly the steps in which it sends.
    np.testing.assert_array_equal(
        np.diff(states.rule.d[:30], axis=0).any(axis=2), messages[:29] > 0
    )
    assert_close(states.rule.d.sum(axis=1), np.zeros((2001, 12)), 1e-10)


@pytest.mark.slow
def test_local_steps_save_rounds():
    tx = lead_jax.lead(0.01, RING)
    assert (
        5 * steps_to_1e_8(lead_jax.local_steps(tx, 10), 3000) / 10 <= steps_to_1e_8(tx, 3000) < 3000
    )


def test_svrg_removes_the_noise_of_mini_batches():
    tx = lead_jax.lead(0.02, RING)
    assert steps_to_1e_8(tx, 2000, batch_size=20, svrg=True) < 2000
    assert steps_to_1e_8(tx, 2000, batch_size=20) == np.inf


def test_svrg_chains_in_optax():
    problem, tx = Quadratic(8), optax.chain(lead_jax.svrg(0.2), lead_jax.lead(0.1, RING))

    def step(carry, noise):
        x, state = carry
        functions = {
            "batch_grad_fn": lambda p: problem.gradient(p) + noise * p,
            "full_grad_fn": problem.gradient,
        }
        updates, state = tx.update(functions["batch_grad_fn"](x), state, x, **functions)
        return (x + updates, state), None

    noises = jax.random.normal(KEY, (500, 8, 12))
    x = jax.lax.scan(step, (problem.start, tx.init(problem.start)), noises)[0][0]
    assert_close(x, np.tile(problem.optimum, (8, 1)), 1e-8)


@pytest.mark.parametrize("method", [lead_jax.lead, lead_jax.extra])
def test_prox_reaches_the_closed_forms(method):
    problem = Quadratic(8)
    curvature, pull = problem.a.mean(0), (problem.a * problem.b).mean(0)
    optima = [
        (lead_jax.prox.elastic_net(2, 0.5), np.maximum(pull - 2, 0) / (curvature + 0.5)),
        (lead_jax.prox.box(0.8, 1.1), problem.optimum.clip(0.8, 1.1)),
    ]
    for prox, problem.optimum in optima:
        assert problem.error(lead_jax.proximal(method(0.1, RING), prox), 600) < 1e-9


def test_all_options_combine():
    problem = Quadratic(8)
    problem.optimum = problem.optimum.clip(0.8, 1.1)
    tx = lead_jax.unreliable(lead_jax.lead(0.05, RING, gamma=0.7, rounds=2), 0.1, 0.1)
    tx = lead_jax.proximal(lead_jax.local_steps(tx, 2), lead_jax.prox.box(0.8, 1.1))
    assert problem.error(lead_jax.chain(optax.ema(0.5), tx), 2000) < 1e-8
