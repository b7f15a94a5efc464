"""Methods for directed graphs, trees and matrices, beside their papers' equations in NumPy."""

import itertools

import jax
import numpy as np
import pytest

import lead_jax
from lead_jax import topology
from tests.helpers import (
    IRREGULAR,
    Quadratic,
    assert_close,
    dither,
    mesh_of,
    numpy_quantize,
    on_agents,
    train,
)

ETA, W = 0.1, IRREGULAR.matrix()
ARCS = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 2), (0, 3), (4, 2)]
DIRECTED, HEARS = topology.directed(ARCS), np.eye(5)
HEARS[tuple(np.transpose(ARCS)[::-1])] = 1
PULL, PUSH = HEARS / HEARS.sum(axis=1, keepdims=True), HEARS / HEARS.sum(axis=0)
TREE = [(0, 2), (1, 2), (2, 3), (3, 4)]


def sgp(z, grad, matrices=(PUSH,)):
    x, w = z, np.ones((5, 1))
    for push in itertools.cycle(matrices):
        x, w = push @ (x - ETA * grad(z)), push @ w
        yield (z := x / w)


def push_pull(x, grad):
    y = grad(x)
    while True:
        old, x = x, PULL @ (x - ETA * y)
        y = PUSH @ y + grad(x) - grad(old)
        yield x


def cedas(x, grad):
    h, h_w, d = x, W @ x, 0
    for k in itertools.count():
        y = x - grad(x) / (k + 10) - d
        q = numpy_quantize(y - h, dither(k, 0, x.shape))
        d = d + ((h + q) - (h_w + W @ q)) / 2
        h, h_w = h + q / 2, h_w + W @ q / 2
        yield (x := x - grad(x) / (k + 10) - d)


def quasi_global(x, grad):
    p = 0
    while True:
        old, x = x, W @ (x - ETA * (0.9 * p + grad(x)))
        p = 0.9 * p + 0.1 * (old - x) / ETA
        yield x


def relay_sgd(x, grad):
    """With the paper's counts, and the starting point for each model that has not arrived."""
    arcs, start = [*TREE, *((j, i) for i, j in TREE)], x[0]
    sent = dict.fromkeys(arcs, np.zeros(13))
    while True:
        y = np.c_[x - ETA * grad(x), np.ones(5)]
        sent = {
            (i, j): y[i] + sum(sent[k, m] for k, m in arcs if m == i and k != j) for i, j in arcs
        }
        sums = np.array([y[i] + sum(sent[k, m] for k, m in arcs if m == i) for i in range(5)])
        yield (x := (sums[:, :-1] + (5 - sums[:, -1:]) * start) / 5)


HOPS = [(np.eye(5) + np.roll(np.eye(5), hop, axis=0)) / 2 for hop in (1, 2, 4)]
CASES = {
    "sgp": (sgp, lead_jax.sgp(ETA, DIRECTED), 15 * 8 * 104),
    "sgp, one peer": (
        lambda x, grad: sgp(x, grad, HOPS),
        lead_jax.sgp(ETA, topology.directed_one_peer(5)),
        15 * 5 * 104,
    ),
    "push_pull": (push_pull, lead_jax.push_pull(ETA, DIRECTED), 15 * 8 * 2 * 96),
    "cedas": (cedas, lead_jax.cedas(lambda k: 1 / (k + 10.0).astype(float), IRREGULAR), 960 + 1500),
    "quasi_global": (quasi_global, lead_jax.quasi_global(ETA, IRREGULAR), 15 * 10 * 96),
    "relay_sgd": (relay_sgd, lead_jax.relay_sgd(ETA, IRREGULAR), 15 * 8 * 96),
}


@pytest.mark.one_in(quick=2)
@pytest.mark.parametrize("name", CASES)
def test_iterates_and_bytes_match_numpy(name, x64):
    (reference, tx, sent), problem = CASES[name], Quadratic(5)
    problem.start[:] = problem.start[0]
    xs, states = problem.trajectory(tx, 16)
    expected = list(itertools.islice(reference(problem.start, problem.gradient), 15))
    assert_close(xs[1:], np.array(expected), 1e-7)
    assert lead_jax.bytes_sent(jax.tree.map(lambda leaf: leaf[-1], states)) == sent


def test_power_gossip_matches_numpy(x64):
    rng, ring = np.random.default_rng(0), topology.ring(3)
    x, tx = rng.normal(size=(3, 4, 6)), lead_jax.power_gossip(ETA, ring, rank=2)
    state, step, expected = tx.init(x), jax.jit(tx.update), x.copy()
    # Each agent's first link leads to the next agent, and a state ends with the right basis.
    bases = [np.reshape(state.rule.rows[2 * i], (10, 2))[4:] for i in range(3)]
    for g in rng.normal(size=(3, *x.shape)):
        updates, state = step(g, state, x)
        x, expected = x + updates, expected - ETA * g
        for _ in range(2):
            gaps = expected - np.roll(expected, -1, axis=0)
            products = gaps @ np.array(bases)
            pulls = products @ np.array(bases).mT / 3
            expected = (expected - pulls + np.roll(pulls, 1, axis=0)).mT
            bases = np.linalg.qr(products)[0]
        assert_close(x, expected, 1e-9)
    assert lead_jax.bytes_sent(state) == 3 * 6 * 2 * (4 + 6) * 8


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sgp", "push_pull", "relay_sgd", "power_gossip"])
def test_on_devices_it_is_the_same(name, x64):
    graph = topology.ring(6)
    if name in ("sgp", "push_pull"):
        graph = topology.directed([*ARCS, (1, 5), (5, 3)])
    x, make = np.random.default_rng(0).normal(size=(6, 3, 4)), getattr(lead_jax, name)
    mapped = on_agents(lambda x: train(make(ETA, graph, axis_name="agents"), x), mesh_of(3))
    (found, theirs), (expected, ours) = mapped(x), train(make(ETA, graph), x)
    assert_close(found, expected, 1e-9)
    assert lead_jax.bytes_sent(theirs) == lead_jax.bytes_sent(ours)


@pytest.mark.parametrize("name", ["lead", "dgd", "cedas", "relay_sgd", "power_gossip"])
def test_a_method_for_symmetric_graphs_refuses_a_directed_one(name):
    with pytest.raises(ValueError, match="sgp or push_pull"):
        getattr(lead_jax, name)(ETA, DIRECTED)


def test_a_directed_graph_must_lead_everywhere():
    assert_close(DIRECTED.matrix(), PULL)
    with pytest.raises(ValueError, match="agent 0 and agent 2"):
        topology.directed([(0, 1), (1, 0), (1, 2)])
