"""Each method beside its recurrence in NumPy, written as its own paper writes it."""

import itertools

import jax
import numpy as np
import pytest

import lead_jax
from tests.helpers import IRREGULAR, Quadratic, assert_close, dither, numpy_quantize

W, ETA, GAMMA = IRREGULAR.matrix(), 0.1, 0.4
M, HALF = np.eye(5) - W, (np.eye(5) + W) / 2


def compress(x, step, message=0):
    return numpy_quantize(x, dither(step, message, x.shape))


def centralized(x, grad):
    while True:
        yield (x := x - ETA * grad(x).mean(axis=0))


def dgd(x, grad):
    while True:
        yield (x := W @ x - ETA * grad(x))


def nids(x, grad):
    old, x = x, HALF @ (x - ETA * grad(x))
    while True:
        yield x
        old, x = x, HALF @ (2 * x - old - ETA * grad(x) + ETA * grad(old))


def extra(x, grad):
    old, x = x, W @ x - ETA * grad(x)
    while True:
        yield x
        old, x = x, x + W @ x - HALF @ old - ETA * (grad(x) - grad(old))


def gradient_tracking(x, grad):
    v = grad(x)
    while True:
        old, x = x, W @ x - ETA * v
        v = W @ v + grad(x) - grad(old)
        yield x


def qdgd(x, grad):
    own = np.diag(W)[:, None]
    for k in itertools.count():
        others = (W - np.diag(np.diag(W))) @ compress(x, k)
        yield (x := (1 - GAMMA + GAMMA * own) * x + GAMMA * others - GAMMA * ETA * grad(x))


def deep_squeeze(x, grad):
    error = 0
    for k in itertools.count():
        u = x - ETA * grad(x)
        v = compress(u + error, k)
        error = u + error - v
        yield (x := u + GAMMA * (W @ v - v))


def choco_sgd(x, grad):
    public = x
    for k in itertools.count():
        u = x - ETA * grad(x)
        public = public + compress(u - public, k)
        yield (x := u + GAMMA * (W @ public - public))


def beer(x, grad):
    h, v = x, grad(x)
    s = compress(v, 0, 1)
    for k in itertools.count(1):
        old, x = x, x - GAMMA * M @ h - ETA * v
        h = h + compress(x - h, k)
        v = v - GAMMA * M @ s + grad(x) - grad(old)
        s = s + compress(v - s, k, 1)
        yield x


EXACT, PACKED = 12 * 8, 4 + 6  # A message's bytes: twelve float64, or their digits and a scale.


@pytest.mark.one_in(quick=4)
@pytest.mark.parametrize(
    ("reference", "opening", "each_step"),
    [
        (centralized, 0, 5 * (2 * 4 * EXACT // 5)),
        (dgd, 0, 10 * EXACT),
        (nids, 0, 10 * EXACT),
        (extra, 0, 10 * EXACT),
        (gradient_tracking, 0, 20 * EXACT),
        (qdgd, 0, 10 * PACKED),
        (deep_squeeze, 0, 10 * PACKED),
        (choco_sgd, 10 * EXACT, 10 * PACKED),
        (beer, 10 * EXACT, 20 * PACKED),
    ],
)
def test_iterates_and_bytes_match_numpy(reference, opening, each_step, x64):
    problem = Quadratic(5)
    options = {"gamma": GAMMA} if each_step % PACKED == 0 and each_step <= 20 * PACKED else {}
    tx = getattr(lead_jax, reference.__name__)(ETA, IRREGULAR, **options)
    xs, states = problem.trajectory(tx, 16)
    expected = list(itertools.islice(reference(problem.start, problem.gradient), 15))
    assert_close(xs[1:], np.array(expected), 1e-8)
    last = jax.tree.map(lambda leaf: leaf[-1], states)
    assert lead_jax.bytes_sent(last) == opening + 15 * each_step
