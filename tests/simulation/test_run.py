import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lead_jax
from tests.helpers import KEY, RING, Quadratic, assert_close, mesh_of


def least_squares(x, batch):
    return jnp.mean((batch[0] @ x - batch[1]) ** 2) / 2


@pytest.fixture
def unequal():
    rng = np.random.default_rng(0)
    parts = [
        (rng.normal(size=(m, 3)), rng.normal(m / 10, 1, m)) for m in (1, 5, 30, 9, 2, 7, 4, 11)
    ]
    return lead_jax.data.shares(parts), *map(np.concatenate, zip(*parts, strict=True))


def test_run_is_lead_step_repeated_and_leaves_its_input_alone(unequal):
    start = lead_jax.init_state(
        least_squares, jnp.zeros(3), unequal[0], lead_jax.lead(0.05, RING), batch_size=4
    )
    final, history = lead_jax.run(start, KEY, 25, every=10, optimum=np.ones(3))
    state = start
    for _ in range(25):
        state, info = lead_jax.lead_step(state, KEY)
    assert_close(final.params, state.params)

    x = np.asarray(state.params)
    assert history["step"].tolist() == [0, 10, 20, 25]
    expected = {
        "loss": least_squares(x.mean(0), unequal[1:]),
        "distance": np.linalg.norm(x - 1) / np.sqrt(24),
        "consensus_error": x.var(0).sum(),
        "compression_error": info.compression_error.mean(),
        "bytes_sent": 16 * (12 + 25 * 5),
    }
    for name, value in expected.items():
        assert history[name][-1] == pytest.approx(float(value), rel=1e-4)


def test_unequal_shares_give_the_pooled_solution(unequal, x64):
    state = lead_jax.init_state(least_squares, jnp.zeros(3), unequal[0], lead_jax.lead(0.1, RING))
    params = lead_jax.run(state, KEY, 800)[0].params
    assert_close(params[0], np.linalg.lstsq(*unequal[1:])[0], 1e-9)


def test_a_run_traces_its_step_once():
    chex.clear_trace_counter()
    tx, traces = lead_jax.lead(0.1, RING), []

    @chex.assert_max_traces(n=1)
    def update(*args):
        traces.append(1)
        return tx.update(*args)

    state = Quadratic(8).state(optax.GradientTransformation(tx.init, update))
    state, history = lead_jax.run(state, KEY, 300, every=2, callback=lambda *_: False)
    lead_jax.run(state, KEY, 7)
    assert (len(traces), len(history["step"])) == (1, 151)


def test_divergence_stops_early_and_keeps_the_curves():
    state, history = lead_jax.run(
        Quadratic(8).state(lead_jax.lead(2.0, RING)), KEY, 10_000, every=2
    )
    assert history.status == "diverged"
    assert "smaller learning rate" in history.message
    assert 0 < history["step"][-1] == state.step[0] < 50


def test_a_nan_is_traced_to_its_agent_and_step():
    def loss(x, limit):
        return jnp.where(x < limit[0], -1, jnp.nan) * x

    limits = np.full(8, 99.0)
    limits[5] = 0.25
    state = lead_jax.init_state(loss, 0.0, limits, lead_jax.lead(0.1, RING))
    message = lead_jax.run(state, KEY, 100, every=50)[1].message
    assert message.startswith("Agent 5's loss or gradient was not finite in step 4.")


def test_a_run_too_large_for_memory_is_refused():
    params = np.broadcast_to(np.float32(0), (10**8,))
    tx = lead_jax.lead(0.1, lead_jax.topology.ring(10_000))
    with pytest.raises(MemoryError, match=r"needs at least 14,9\d\d\.\d GiB"):
        lead_jax.init_state(lambda x, _: x.sum(), params, np.zeros((10_000, 1)), tx)


class TestSweep:
    problem = Quadratic(8)

    def sweep(self, grid, **options):
        make = functools.partial(lead_jax.lead, topology=RING)
        return lead_jax.sweep(
            Quadratic.loss, jnp.zeros(12), self.problem.data, make, grid, 30, **options
        )

    def test_cells_equal_single_runs_despite_a_diverging_neighbour(self, x64):
        grid = {"learning_rate": [0.1, 50.0], "alpha": [0.3, 0.5, 0.7], "gamma": [0.8]}
        result = self.sweep(grid, seeds=[4, 7], every=7, batch_size=2, cells_at_once=4)
        assert result["loss"].shape == (2, 3, 1, 2, 6)
        assert result.diverged.all(axis=(1, 2, 3)).tolist() == [False, True]
        state = self.problem.state(lead_jax.lead(0.1, RING, None, 0.7, 0.8, 7), batch_size=2)
        single = lead_jax.run(state, jax.random.key(7), 30, every=7)[1]
        for name in ("loss", "consensus_error", "bytes_sent"):
            assert_close(result[name][0, 2, 0, 1], single[name], 1e-9)
        table = result.to_pandas()
        assert (
            table.query("alpha == 0.7 and seed == 7").loss.iloc[0] == result["loss"][0, 2, 0, 1, -1]
        )
        assert result.best()["learning_rate"] == 0.1
        assert result.plot().axes[0].images[0].get_array().mask.sum() == 3

    def test_batches_share_one_compilation(self, caplog):
        with jax.log_compiles():
            self.sweep({"learning_rate": np.linspace(0.01, 0.1, 10)}, cells_at_once=3, seeds=[0, 1])
        assert sum("Compiling jit(_steps_of_one)" in line for line in caplog.messages) == 1

    @pytest.mark.parametrize(
        ("grid", "message"),
        [
            ({}, "empty"),
            ({"learning_rate": []}, "empty"),
            ({"gama": [1]}, "Did you mean 'gamma'"),
            ({"learning_rate": [0.1], "alpha": [0.5, 2]}, "alpha must"),
            (dict.fromkeys(["learning_rate", "alpha", "gamma"], np.ones(10**4)), "GiB"),
        ],
    )
    def test_bad_grids_fail_first(self, grid, message):
        with pytest.raises((ValueError, MemoryError), match=message):
            self.sweep(grid)


@pytest.mark.parametrize("devices", [0, 2])
def test_batches_can_come_from_an_iterator(devices):
    problem = Quadratic(8)
    batches = [(problem.a[:, None], problem.b[:, None] + k) for k in range(4)]
    state = problem.state(lead_jax.dgd(0.1, RING), mesh=mesh_of(devices) if devices else None)
    state, history = lead_jax.run(state, KEY, 9, every=3, batches=iter(batches))
    x = 0 * problem.a
    for k in range(4):
        x = RING.matrix() @ x - 0.1 * problem.a * (x - problem.b - k)
    assert_close(state.params, x, 1e-5)
    assert (history.status, history["step"].tolist()) == ("stopped", [0, 3, 4])


def test_the_key_decides_the_batches():
    state = Quadratic(8).state(lead_jax.dgd(0.1, RING), batch_size=1)
    first, second = (lead_jax.lead_step(state, jax.random.key(k))[0].params for k in (0, 1))
    assert np.abs(first - second).max() > 0.1
