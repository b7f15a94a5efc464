"""Decaying learning rates, for every method."""

import json

import jax
import numpy as np
import optax
import pytest

import lead_jax
from lead_jax._app.jobs import recipes, schedules
from lead_jax._utils.labels import LABELS

T = np.arange(300)


@pytest.mark.parametrize(
    ("schedule", "expected"),
    [
        ("inverse", 100 / (100 + T)),
        ("inverse:1", 1 / (1 + T)),
        ("inverse-sqrt:4", 2 / np.sqrt(4 + T)),
        ("steps", 0.1 ** (T // 100)),
        ("steps:7:0.5", 0.5 ** (T // 7)),
    ],
)
def test_a_schedule_has_its_formula(schedule, expected):
    rate = 2 * schedules.Rate(0.5, schedules.factor_of(schedule, 300))
    np.testing.assert_allclose(jax.vmap(rate)(T), expected, rtol=1e-5)


@pytest.mark.one_in(quick=13, slow=8)
@pytest.mark.parametrize("method", LABELS)
def test_every_method_follows_a_schedule(method):
    """Agents that are alike, under a constant gradient, move in proportion to the rates."""

    def moves(factor):
        recipe = recipes.Recipe(0.1, rate_factor=factor, compressor=lead_jax.compression.identity())
        recipe = recipes.Recipe(**vars(recipe) | {"every": 1})
        optimizer = recipes.make_optimizer(method, lead_jax.topology.ring(4), recipe)

        def step(carry, _):
            updates, state = optimizer.update(0 * carry[0] + 1, carry[1], carry[0])
            return (optax.apply_updates(carry[0], updates), state), updates[0, 0]

        x = np.zeros((4, 1), np.float32)
        return jax.lax.scan(step, (x, optimizer.init(x)), length=200)[1]

    decayed, constant = moves(schedules.factor_of("steps:100:0.1", 200)), moves(None)
    np.testing.assert_allclose(decayed[:99], constant[:99], atol=1e-3)
    assert decayed[180:].mean() / constant[180:].mean() == pytest.approx(0.1, rel=0.05)


@pytest.mark.slow
def test_a_decaying_rate_ends_dgds_stall(tmp_path, no_figures):
    (tmp_path / "mine.py").write_text(
        "def slowly(step, steps):\n    return 1 / (1 + 50 * step / steps)"
    )
    (tmp_path / "s.toml").write_text(
        'compare = "schedule"\n[methods.dgd]\nsteps = 1000\nlearning_rate = 0.2\n'
        'schedule = ["constant", "inverse:20", "mine.py:slowly"]'
    )
    constant, inverse, mine = lead_jax.study(tmp_path / "s.toml")["distance"]
    assert mine == pytest.approx(inverse)
    assert inverse < constant / 10


@pytest.mark.slow
def test_a_run_resumes_only_with_its_own_schedule(cli, tmp_path):
    flags = ["run", "--algorithm", "dgd", "--json", "--out", tmp_path, "--schedule"]
    cli(*flags, "inverse:5", "--steps", 10)
    assert "decay is inverse:6 here" in cli(*flags, "inverse:6", "--steps", 20, "--resume")[2]
    assert json.loads(cli(*flags, "inverse:5", "--steps", 20, "--resume")[1])[0]["steps"] == 20


@pytest.mark.parametrize(
    ("schedule", "words"),
    [
        ("invers", "Did you mean 'inverse'"),
        ("inverse:0", "like inverse:100"),
        ("steps:a", "like steps:500:0.1"),
        ("steps:5:2", "factor below 1"),
        ("cosine:3", "like cosine"),
        ("none.py:f", "no Python file"),
    ],
)
def test_a_bad_schedule_is_named(schedule, words, cli):
    assert words in cli("run", "--schedule", schedule)[2]
