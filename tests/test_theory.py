import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lead_jax
from lead_jax import compression, theory
from lead_jax.algorithms.lead import Lead
from lead_jax.data._graph import NAMED
from tests.helpers import RING, Quadratic

pytestmark = pytest.mark.usefixtures("x64")


@dataclasses.dataclass(frozen=True)
class LeakyLead(Lead):
    """Deliberately broken: D forgets."""

    def step(self, x, g, state, hyper, mixer):
        return super().step(x, g, state._replace(d=0.9 * state.d), hyper, mixer)


def simulate(problem, graph, compressor, p, steps, noise=0.0, rule=None, seeds=32):
    """X, D and H, each shaped (seeds, steps, agents, size)."""

    def one(seed):
        tx = lead_jax.decentralized(
            rule or Lead(), graph, compressor=compressor, seed=seed, dual_rate=1, **p._asdict()
        )

        def step(carry, key):
            x, state = carry
            g = problem.gradient(x) + noise * jax.random.normal(key, x.shape)
            updates, new = tx.update(g, state, x)
            return (optax.apply_updates(x, updates), new), (x, state.rule.d, state.rule.h.rows)

        x = jnp.asarray(problem.start)
        return jax.lax.scan(step, (x, tx.init(x)), jax.random.split(jax.random.key(seed), steps))[1]

    return jax.device_get(jax.vmap(one)(jnp.arange(seeds)))


def setting(case):
    rng = np.random.default_rng(case)
    graph = list(NAMED.values())[case](int(rng.integers(3, 8)))
    compressor = compression.identity() if case == 5 else compression.quantize(1 + case % 4)
    problem = Quadratic(graph.agents, 6, case, 1, rng.uniform(1.5, 4))
    c = theory.constants(graph, compressor, problem.a.min(), problem.a.max(), 6)
    eta = rng.uniform(0.4, 1) * theory.learning_rate_limit(c)
    gamma = rng.uniform(0.3, 0.7) * theory.gamma_limit(c, eta)
    p = theory.Parameters(eta, np.mean(theory.alpha_range(c, eta, gamma)), gamma)
    return problem, graph, compressor, c, p


def mean_lyapunov(problem, graph, c, p, xs, ds, hs):
    errors = xs - problem.optimum, ds + problem.gradient(problem.optimum), hs - problem.optimum
    return theory.lyapunov(c, p, graph, *errors).mean(axis=0) / graph.agents


def consensus(xs):
    return np.square(xs - xs.mean(axis=2, keepdims=True)).sum(axis=3).mean(axis=(0, 2))


def guarantees_hold(case, rule):
    problem, graph, compressor, c, p = setting(case)
    steps = min(600, int(-25 / np.log(theory.rate(c, p))))
    xs, ds, hs = simulate(problem, graph, compressor, p, steps, rule=rule)
    values = mean_lyapunov(problem, graph, c, p, xs, ds, hs)
    contracts = (values[1:] <= theory.rate(c, p) * values[:-1] + 1e-24).all()
    return contracts, (consensus(xs) <= theory.consensus_bound(c, p, values[0], range(steps))).all()


@pytest.mark.parametrize("case", range(6))
def test_theorem_1_and_corollary_2(case):
    assert guarantees_hold(case, Lead()) == (True, True)


def test_a_broken_update_fails_both():
    assert guarantees_hold(2, LeakyLead()) == (False, False)


def test_the_noise_floor_is_bounded_and_scales_with_the_variance():
    problem, graph, compressor, c, p = setting(2)
    floors = []
    for q, noise in [(p, 0.1), (p, 0.2), (theory.safe_parameters(c), 0.1)]:
        run = simulate(problem, graph, compressor, q, 800, noise)
        floors.append(mean_lyapunov(problem, graph, c, q, *run)[400:].mean())
        assert floors[-1] <= theory.noise_floor(c, q, 6 * noise**2)
    assert floors[1] / floors[0] == pytest.approx(4, rel=0.1)


@pytest.mark.one_in(quick=2)
@pytest.mark.parametrize(("rule", "expected"), [(Lead(), True), (LeakyLead(), False)])
def test_theorem_2s_schedules_give_a_slope_of_minus_one(rule, expected):
    problem, graph = Quadratic(4, 4, 0, 1, 1.5), lead_jax.topology.complete(4)
    compressor = compression.quantize(1)
    p = theory.diminishing_schedules(theory.constants(graph, compressor, 1, 1.5, 4))
    xs = simulate(problem, graph, compressor, p, 20_000, 1.0, rule, seeds=16)[0]
    errors = np.square(xs - problem.optimum).sum(axis=3).mean(axis=(0, 2))
    slope = np.polyfit(np.log(np.arange(2000, 20_000)), np.log(errors[2000:]), 1)[0]
    assert (abs(slope + 1) < 0.15) == expected


@pytest.mark.parametrize("big_c", [0, 1e-9, 0.3, 11, 1e4])
@pytest.mark.parametrize("kappa", [1, 40, 1e4])
def test_corollary_1_lies_in_theorem_1s_range(big_c, kappa):
    c = theory.Constants(1, kappa, big_c, *RING.spectrum())
    assert 0 < theory.rate(c, theory.safe_parameters(c)) < 1
    for schedule in theory.diminishing_schedules(c):
        assert 0 < schedule(1000) < schedule(0) < np.inf


def test_bad_constants_are_refused():
    with pytest.raises(ValueError, match="exceeds L"):
        theory.Constants(2, 1, 0, 1, 1)
    with pytest.raises(ValueError, match="no rate"):
        theory.rate(theory.Constants(1, 40, 11, 0.2, 1.3), theory.Parameters(0.01, 0.5, 1.0))
