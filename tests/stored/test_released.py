"""What release 537f6d8 computed and stored holds in this one."""

import functools
import inspect
from pathlib import Path
from unittest import mock

import flax.serialization
import jax
import numpy as np
import pytest

import lead_jax
from tests.helpers import assert_close, mesh_of
from tests.stored import cases

pytestmark = pytest.mark.usefixtures("x64")

FOLDER = Path(__file__).parent / "version-1"


def upgraded():
    """The cases, after the changelog's step: `lead` is given what its defaults were."""
    lead = lead_jax.lead

    @functools.wraps(lead)
    def as_before(*arguments, **options):
        given = inspect.signature(lead).bind(*arguments, **options).arguments
        return lead(**{"alpha": 0.5, "gamma": 1.0, "dual_rate": 1.0} | given)

    with mock.patch.object(lead_jax, "lead", as_before):
        return cases.optimizers()


OPTIMIZERS = upgraded()


@pytest.fixture(scope="module")
def pins():
    with np.load(FOLDER / "pins.npz") as file:
        return dict(file)


@pytest.mark.optimized
@pytest.mark.one_in(quick=10)
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_trajectories_and_serialized_states(name, pins):
    tx, halfway = OPTIMIZERS[name], cases.stepper(OPTIMIZERS[name])
    fresh = cases.start(), tx.init(cases.start())
    stored = flax.serialization.from_bytes(fresh, pins[f"{name}/flax"].tobytes())
    middle = halfway(*fresh)
    assert jax.tree.map(np.shape, middle) == jax.tree.map(np.shape, stored)
    assert_close(middle, stored, 1e-7)
    params, state = halfway(*stored)
    found = np.c_[params["w"].reshape(4, -1)[:, ::13], params["b"]]
    assert_close(found, pins[f"{name}/params"], 1e-7)
    assert lead_jax.bytes_sent(state) == pins[f"{name}/bytes"]


@pytest.mark.one_in(quick=3)
@pytest.mark.parametrize("name", cases.COMPRESSORS)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_payloads(name, dtype, pins):
    found, pinned = cases.payload(cases.COMPRESSORS[name], dtype), pins[f"{name}/{dtype}"]
    # The last bit of a 2-norm depends on the order of its sum. Eleven scales end that payload.
    digits = slice(-11 * (4 if dtype == "float32" else 6) if name == "2-norm" else None)
    assert found.shape == pinned.shape
    np.testing.assert_array_equal(found[digits], pinned[digits])


@pytest.mark.one_in(quick=7)
@pytest.mark.parametrize("name", cases.CHECKPOINTED)
def test_checkpoints(name, pins):
    mesh = mesh_of(2) if name in ("beer", "unreliable") else None
    like = cases.training(OPTIMIZERS[name], mesh=mesh)
    state, _ = lead_jax.checkpoint.restore(FOLDER / "checkpoints" / name.replace(" ", "-"), like)
    resumed = lead_jax.run(state, jax.random.key(1), 4)[0]
    assert_close(resumed.params["w"], pins[f"{name}/resumed"], 1e-7)


def test_a_checkpoint_opens_without_that_step_too():
    tx = lead_jax.unreliable(lead_jax.lead(0.1, cases.GRAPH), 0.2, 0.1)
    state, _ = lead_jax.checkpoint.restore(FOLDER / "checkpoints/unreliable", cases.training(tx))
    assert state.step.tolist() == [cases.HALFWAY] * 4
