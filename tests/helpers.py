import csv
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import Mesh

import lead_jax
from lead_jax._utils import hashing

RING = lead_jax.topology.ring(8)
IRREGULAR = lead_jax.topology.from_edges([(0, 1), (1, 2), (2, 0), (2, 3), (3, 4)])
KEY = np.zeros(2, np.uint32)


class Quadratic:
    """f_i(x) = ½ Σ a_i (x - b_i)², whose optimum has a closed form."""

    def __init__(self, agents, size=12, seed=0, low=1.0, high=3.0):
        rng = np.random.default_rng(seed)
        self.a = rng.uniform(low, high, (agents, size))
        self.b = rng.normal(size=(agents, size)) + 1
        self.start = rng.normal(size=(agents, size))
        self.optimum = (self.a * self.b).sum(0) / self.a.sum(0)
        # Five examples an agent, which differ and have b as their mean.
        scatter = np.linspace(-1, 1, 5)[:, None] * rng.normal(size=(agents, 1, size))
        self.data = self.a[:, None].repeat(5, 1), self.b[:, None] + scatter

    def gradient(self, x):
        return self.a * (x - self.b)

    @staticmethod
    def loss(x, batch):
        return jnp.sum(batch[0] * (x - batch[1]) ** 2, axis=1).mean() / 2

    def state(self, optimizer, **options):
        start = jnp.zeros(self.a.shape[1])
        return lead_jax.init_state(self.loss, start, self.data, optimizer, **options)

    def trajectory(self, tx, steps):
        """The parameters and optimizer states before each step, through the optax interface."""

        def step(carry, _):
            updates, state = tx.update(self.gradient(carry[0]), carry[1], carry[0])
            return (optax.apply_updates(carry[0], updates), state), carry

        x = jnp.asarray(self.start)
        return jax.device_get(jax.lax.scan(step, (x, tx.init(x)), length=steps)[1])

    def error(self, tx, steps):
        return np.abs(self.trajectory(tx, steps)[0][-1] - self.optimum).max()


def few_and_many(for_ci, for_a_release):
    return [
        pytest.param(for_ci, marks=pytest.mark.slow, id="few"),
        pytest.param(for_a_release, marks=pytest.mark.soak, id="many"),
    ]


def mesh_of(devices):
    return Mesh(np.array(jax.devices()[:devices]), ("agents",))


def dither(step, message, shape, seed=0):
    """The library's dither for the first leaf."""
    words = hashing.derive(hashing.from_seed(seed, 0), 0, step, 0, message, np.arange(shape[0]))
    return np.asarray(jax.vmap(hashing.uniform, (0, None))(words, np.arange(shape[1])), float)


def numpy_quantize(x, u):
    norm = np.abs(x).max(axis=1, keepdims=True)
    return norm * np.sign(x) / 2 * np.floor(2 * np.abs(x) / np.where(norm, norm, 1) + u)


def assert_close(first, second, tolerance=1e-6):
    def check(a, b):
        np.testing.assert_allclose(np.asarray(a, float), np.asarray(b, float), 0, tolerance)

    jax.tree.map(check, jax.device_get(first), jax.device_get(second))


def save_table(path, features, target):
    with path.open("w", newline="") as file:
        header = [f"x{i}" for i in range(features.shape[1])] + ["y"]
        csv.writer(file).writerows(
            [header, *([*x, y] for x, y in zip(features, target, strict=True))]
        )
    return path


def fitted(cli, folder, features, target, *flags):
    table = save_table(folder / "table.csv", features, target)
    command = ["run", "--data", table, "--algorithm", "lead", "--checkpoint-every", 0]
    assert cli(*command, "--out", folder / "out", *flags)[0] == 0
    return lead_jax.load_model(folder / "out" / "model-lead.npz")


def train(tx, x):
    def step(carry, _):
        updates, state = tx.update(jax.tree.map(jnp.sin, carry[0]), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, (x, tx.init(x)), length=6)[0]


def on_agents(function, mesh):
    return jax.jit(
        jax.shard_map(function, mesh=mesh, in_specs=jax.P("agents"), out_specs=jax.P("agents"))
    )


def finish(process):
    """Returns only when the process's children have closed its pipes too."""
    out, log = process.communicate(timeout=240)
    return process.returncode, out, log


def wait_for(condition, process):
    deadline = time.monotonic() + 200
    while not condition():
        assert process.poll() is None, finish(process)
        assert time.monotonic() < deadline
        time.sleep(0.002)
