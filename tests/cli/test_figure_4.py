"""Figure 4's network, its tuning and its verdicts."""

import dataclasses
import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lead_jax
from lead_jax._app.jobs.folder import Folder
from lead_jax._app.reproduction import network, tuning
from lead_jax._app.reproduction.paper import Paper
from lead_jax._app.studies.trials import Trial
from lead_jax._problems.networks import AlexNet
from lead_jax._problems.problem import Problem
from lead_jax._utils import plots
from tests.helpers import KEY, assert_close

IMAGES = np.random.default_rng(0).integers(0, 256, (3, 32, 32, 3), np.uint8)


class PlainAlexNet(nn.Module):
    @nn.compact
    def __call__(self, images):
        x = (images / 255 - 0.5) * 4
        for index, channels in enumerate((8, 24, 48, 32, 32)):
            x = nn.relu(nn.Conv(channels, (3, 3), 1 if index else 2, 1)(x))
            x = x if index in (2, 3) else nn.max_pool(x, (2, 2), (2, 2))
        x = x.reshape(len(x), -1)
        for _ in range(2):
            x = nn.relu(nn.Dense(256)(x))
        return nn.Dense(10)(x)


@pytest.mark.slow
def test_alexnet_has_the_weights_scores_and_gradients_of_flaxs_plain_layers():
    def everything(module):
        params = module.init(KEY, IMAGES)
        return params, jax.value_and_grad(lambda p: jnp.sin(module.apply(p, IMAGES)).sum())(params)

    ours, plain = (
        jax.jit(everything, static_argnums=0)(m) for m in (AlexNet(10, thinning=8), PlainAlexNet())
    )
    assert_close(ours, plain, 1e-4)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="Only a CPU is slow at these.")
def test_cells_that_convolve_run_one_by_one():
    module = nn.Conv(2, (3, 3))
    shares = lead_jax.data.shares([IMAGES.astype("float32")] * 8)
    problem = Problem(lambda p, x: module.apply(p, x).mean(), module.init(KEY, IMAGES / 1), shares)
    make, cells = (
        functools.partial(lead_jax.dgd, topology=tuning.RING),
        [[("learning_rate", 1)]] * 4,
    )
    assert Trial("", problem, 1, 1, 1)._runner(make, cells)[0].size == 1


def test_the_proxys_best_cell_runs_beside_the_papers(tmp_path):
    """On 10x²/2, η = 0.1 ends in one step, 0.05 halves x, and 0.5 multiplies it by -4."""
    shares = lead_jax.data.shares([np.full(1, 10, "float32")] * 8)
    about = {"data_digest": ""}
    problem = Problem(lambda x, a: a.mean() * x**2 / 2, jnp.ones(()), shares, description=about)
    main = Trial("main", problem, 20, None, 1)
    proxy = dataclasses.replace(main, name="proxy", steps=5)
    slow, best, wild = ((("learning_rate", rate),) for rate in (0.05, 0.1, 0.5))
    entrant = network.entrants("sorted", True)["nids"]._replace(given=[slow, wild])
    runs = tuning.contest(Paper(Folder(tmp_path, "reproduce")), main, proxy, "nids", entrant, [0])[
        0
    ]
    assert list(runs) == [slow, wild, best]
    np.testing.assert_allclose(runs[slow]["loss"][0], 5 * 0.25 ** np.arange(21), 1e-4)
    np.testing.assert_allclose(runs[wild]["loss"][0, [1, -1]], [80, np.inf], 1e-5)


def test_the_verdicts_follow_the_curves():
    def run(*losses, step_bytes=1):
        return {"loss": np.array([[2.3, *losses]]), "bytes_sent": step_bytes * np.arange(3)[None]}

    def verdicts(*given):
        return [claim.holds for claim in network._claims(*given)]

    good, slow, lost = run(1.5, 1.0), run(1.5, 1.0, step_bytes=13), run(np.inf, np.inf)
    shuffled = dict.fromkeys(network._PAPER, good) | {"nids": slow, "dgd": slow}
    skewed = dict.fromkeys(network._PAPER, lost) | {"lead": good}
    assert all(verdicts(shuffled, skewed, {0.05: good, 0.1: lost}))
    shuffled |= {"choco_sgd": run(2.3, 2.3)}
    skewed = dict.fromkeys(network._PAPER, good) | {"lead": run(2.4, 2.2)}
    assert not any(verdicts(shuffled, skewed, {0.05: lost, 0.1: good}))


def test_every_entrant_has_a_colour_of_its_own():
    curve = {"step": np.arange(2), "loss": np.ones(2)}
    runs = dict.fromkeys(network.entrants("sorted", True), curve)
    (axis,) = plots.curves({"": runs}, [("step", "loss")]).axes
    assert len({line.get_color() for line in axis.lines}) == len(runs) == 9
