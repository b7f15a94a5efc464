import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lead_jax
from lead_jax import compression
from lead_jax._problems.synthetic import linear_regression
from lead_jax.data._graph import NAMED
from tests.helpers import KEY, RING, Quadratic, assert_close, dither, numpy_quantize


def test_iterates_match_algorithm_1_in_numpy(x64):
    problem, w, (eta, alpha, gamma) = Quadratic(8), RING.matrix(), (0.2, 0.4, 0.8)
    x = h = problem.start
    d, h_w = 0 * x, w @ h
    tx = lead_jax.lead(eta, RING, alpha=alpha, gamma=gamma, seed=3)
    for step, ours in enumerate(problem.trajectory(tx, 20)[0]):
        assert_close(ours, x, 1e-9)
        g = problem.gradient(x)
        q = numpy_quantize(x - eta * g - eta * d - h, dither(step, 0, x.shape, seed=3))
        y_hat, y_hat_w = h + q, h_w + w @ q
        h, h_w = (1 - alpha) * h + alpha * y_hat, (1 - alpha) * h_w + alpha * y_hat_w
        d = d + gamma / (2 * eta) * (y_hat - y_hat_w)
        x = x - eta * g - eta * d


@settings(max_examples=8)
@given(st.sampled_from(list(NAMED)), st.integers(2, 21), st.integers(1, 4), st.floats(0.2, 1))
def test_invariants_hold_at_every_step(name, agents, bits, gamma):
    problem, graph, eta, alpha = Quadratic(agents), NAMED[name](agents), 0.15, 0.5
    with jax.enable_x64():
        tx = lead_jax.lead(eta, graph, compression.quantize(bits), alpha, gamma)
        xs, states = problem.trajectory(tx, 8)
    ds, hs, gs = states.rule.d, states.rule.h.rows, problem.gradient(xs)
    assert_close(ds.sum(axis=1), np.zeros((8, 12)), 1e-11)
    assert_close(xs[1:].mean(axis=1), (xs - eta * gs)[:-1].mean(axis=1), 1e-12)

    # Lemma 1 is an equality, whatever the compression error is.
    metric = 2 * np.linalg.pinv(np.eye(agents) - graph.matrix(), 1e-10) - gamma * np.eye(agents)
    best = problem.gradient(problem.optimum)

    def dual(v):
        return eta**2 / gamma * np.sum(v * (metric @ v))

    for k in range(7):
        error = hs[k] + (hs[k + 1] - hs[k]) / alpha - (xs[k] - eta * gs[k] - eta * ds[k])
        gap, noise, d_gap = xs[k] - problem.optimum, gs[k] - best, ds[k + 1] + best
        left = np.sum((xs[k + 1] - problem.optimum) ** 2) + dual(d_gap)
        right = np.sum(gap**2) + dual(ds[k] + best) - dual(ds[k + 1] - ds[k])
        right += np.sum(eta**2 * (noise**2 - d_gap**2) + 2 * eta * (error * d_gap - gap * noise))
        assert left == pytest.approx(right, rel=1e-9)


class TestWithAndWithoutJit(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_uncompressed_lead_follows_the_nids_recurrence(self):
        problem, tx = Quadratic(8), lead_jax.lead(0.1, RING, compression.identity())
        xs, state, update = [problem.start], tx.init(problem.start), self.variant(tx.update)
        for _ in range(5):
            updates, state = update(problem.gradient(xs[-1]), state, xs[-1])
            xs.append(xs[-1] + np.asarray(updates))
        half = (np.eye(8) + RING.matrix()) / 2
        for old, x, new in zip(xs, xs[1:], xs[2:], strict=False):
            assert_close(new, half @ (2 * x - old - 0.1 * problem.a * (x - old)), 1e-5)
        assert_close(state.rule.d.sum(axis=0), np.zeros(12), 1e-5)


def test_dither_is_independent_across_agents_leaves_steps_and_blocks():
    @dataclasses.dataclass(frozen=True)
    class Reveal(lead_jax.Rule):
        def step(self, x, g, state, hyper, mixer):
            return x + mixer.send(g)[0], state

    # Every entry but a block's first rounds up or down by a fair coin.
    block = np.append(1, np.full(511, 0.25)).astype(np.float32)
    grads = [jnp.tile(block, (8, 120))] * 2
    tx, params = lead_jax.decentralized(Reveal(), RING), jax.tree.map(jnp.zeros_like, grads)
    first, state = tx.update(grads, tx.init(params), params)
    both = [first, tx.update(grads, state, params)[0]]
    # Long stretches show a weak correlation. Short ones make 25 times as many pairs.
    for blocks, sigmas in ((30, 5), (6, 5.5)):
        coins = np.reshape(both, (-1, blocks, 512))
        coins = coins[..., 1:].reshape(len(coins), -1)
        correlations = np.corrcoef(coins) - np.eye(len(coins))
        assert np.abs(correlations).max() < sigmas / np.sqrt(coins.shape[1])


def test_small_leaves_of_one_size_keep_their_own_values_and_dither():
    tx, x = lead_jax.lead(0.1, RING), jax.random.normal(KEY, (8, 9))
    alone, _ = tx.update([x], tx.init([x]), [x])
    together, _ = tx.update([x, x, -x], tx.init([x] * 3), [x] * 3)
    assert_close(together[0], alone[0])
    assert_close(together[2].mean(axis=0), 0.1 * x.mean(axis=0))
    assert not np.allclose(together[0], together[1])


def test_the_papers_regression_is_solved_as_fast_as_by_nids_while_dgd_stalls(x64):
    problem = linear_regression()
    lead, nids, dgd = (
        lead_jax.run(problem.start(f(0.1, RING)), KEY, 300, optimum=problem.optimum)[1]["distance"]
        for f in (lead_jax.lead, lead_jax.nids, lead_jax.dgd)
    )
    assert lead[-1] < 1e-10
    assert np.argmax(lead < 1e-10) <= 1.15 * np.argmax(nids < 1e-10)
    assert dgd[-1] > 0.01


@pytest.mark.optimized
@pytest.mark.slow
def test_float32_does_not_drift():
    problem = linear_regression(dtype=np.float32)
    state = problem.start(lead_jax.lead(0.1, RING))
    assert lead_jax.run(state, KEY, 50_000, optimum=problem.optimum)[1]["distance"][-1] < 1e-5


@pytest.mark.parametrize("agents", [1, 2, 3])
def test_tiny_networks_converge(agents):
    assert Quadratic(agents).error(lead_jax.lead(0.2, lead_jax.topology.ring(agents)), 200) < 1e-5


@pytest.mark.slow
def test_rounds_mix_faster_and_every_byte_is_counted(x64):
    problem = Quadratic(8)
    one, four = (lead_jax.lead(0.3, RING, rounds=rounds, dual_rate=0.8) for rounds in (1, 4))
    assert problem.error(four, 60) < min(1e-7, problem.error(one, 60) / 100)
    message = compression.payload_bytes(compression.quantize().encode(KEY, problem.start[0]))
    after_two = jax.tree.map(lambda leaf: leaf[2], problem.trajectory(four, 3)[1])
    assert lead_jax.bytes_sent(after_two) == 16 * (12 * 8 + 2 * 4 * message)


def test_gossip_momentum_matches_the_heavy_ball_recurrence(x64):
    problem, (eta, gamma, beta, kappa) = Quadratic(8), (0.2, 1.5, 0.4, 0.3)
    tx = lead_jax.lead(
        eta, RING, compression.identity(), gamma=gamma, dual_rate=kappa, gossip_momentum=beta
    )
    x, d, move = problem.start, 0, 0
    for ours in problem.trajectory(tx, 20)[0]:
        assert_close(ours, x, 1e-12)
        y = x - eta * (problem.gradient(x) + d)
        x = y + gamma / 2 * (RING.matrix() @ y - y) + beta * move
        move = x - y
        d = d - kappa / eta * move


def test_gossip_momentum_mixes_a_long_ring_faster_for_the_same_bytes(x64):
    problem, ring = Quadratic(24), lead_jax.topology.ring(24)
    plain, heavy = (
        lead_jax.lead(0.3, ring, alpha=0.2, gamma=1.5, dual_rate=0.5, gossip_momentum=beta)
        for beta in (None, 0.5)
    )
    assert problem.error(heavy, 800) < min(1e-8, problem.error(plain, 800) / 100)
    np.testing.assert_array_equal(*(problem.trajectory(tx, 3)[1].sent for tx in (plain, heavy)))


def test_the_adam_variant_finds_the_optimum(x64):
    problem = linear_regression()
    state = problem.start(lead_jax.lead_adam(0.03, RING))
    assert lead_jax.run(state, KEY, 2000, optimum=problem.optimum)[1]["distance"][-1] < 1e-6


@pytest.mark.parametrize("amsgrad", [True, False])
def test_the_adam_variant_matches_its_equations_in_numpy(amsgrad, x64):
    problem, links = Quadratic(8), RING.matrix() * (1 - np.eye(8))
    tx = lead_jax.lead_adam(0.05, RING, b2=0.5, weight_decay=0.3, amsgrad=amsgrad)
    x = h = problem.start
    d = mean = square = peak = 0
    for step, ours in enumerate(problem.trajectory(tx, 12)[0], 1):
        assert_close(ours, x, 1e-6)
        g = problem.gradient(x)
        mean, square = 0.9 * mean + 0.1 * g, (square + (g + d) ** 2) / 2
        peak = np.maximum(peak, square) if amsgrad else square
        scale = np.sqrt(peak / (1 - 0.5**step)) + 1e-8
        y = x - 0.05 * ((mean / (1 - 0.9**step) + d) / scale + 0.3 * x)
        q = numpy_quantize(y - h, dither(step - 1, 0, x.shape))
        gaps, rms = (h + q)[:, None] - (h + q)[None], np.sqrt(np.mean(scale**2, axis=1))
        d = d + 0.1 / (2 * 0.05) * np.einsum("ij,ijk->ik", links * np.minimum.outer(rms, rms), gaps)
        x, h = y - np.einsum("ij,ijk->ik", links, gaps) / 2, h + q / 2
