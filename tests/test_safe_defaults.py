"""With the defaults, the library gives the right answer or refuses."""

import errno
import os
import socket
import stat
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import lead_jax
from lead_jax import checkpoint, compression, topology
from lead_jax._backends.cpu import compiler
from lead_jax._utils import files
from tests.helpers import IRREGULAR, RING, Quadratic, assert_close, mesh_of, on_agents

slow = pytest.mark.slow
LEAD = lead_jax.lead(0.1, RING)
COMPRESSORS = {
    "identity": compression.identity(),
    "2 bits": compression.quantize(),
    "1 bit": compression.quantize(1),
    "2-norm": compression.quantize(2, 2),
    "nearest": compression.quantize(1, rounding="nearest"),
    "top-k": compression.top_k(0.1),
    "sign": compression.sign(),
    "random-k": compression.random_k(0.1),
    "low rank": compression.low_rank(1),
    "per leaf": compression.per_leaf(compression.top_k(0.05)),
}
GRAPHS = {
    "ring": RING,
    "torus": topology.torus(3, 3),
    "complete": topology.complete(8),
    "star": topology.star(8),
    "exponential": topology.exponential(8),
    "random": topology.random_regular(8, 3),
    "edges": IRREGULAR,
    "one peer": topology.one_peer(8),
    "sequence": topology.sequence([[(0, 1), (2, 3)], [(1, 2)]]),
}


def reaches_the_optimum(tx, agents):
    problem = Quadratic(agents, 200)
    a, b = (array.reshape(agents, 10, 20) for array in (problem.a, problem.b))

    def error(x):
        return abs(x.reshape(agents, -1) - problem.optimum).max()

    def step(carry):
        updates, state = tx.update(a * (carry[0] - b), carry[1], carry[0])
        return carry[0] + updates, state, carry[2] + 1

    def goes_on(carry):
        return (error(carry[0]) > 1e-4) & (carry[2] < 50_000)

    x = jnp.zeros(a.shape)
    return error(jax.lax.while_loop(goes_on, step, (x, tx.init(x), 0))[0]) <= 1e-4


@pytest.mark.one_in(quick=4, slow=5)
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("codec", COMPRESSORS)
@pytest.mark.parametrize(
    "graph", [g if g == "ring" else pytest.param(g, marks=slow) for g in GRAPHS]
)
def test_lead_needs_only_a_learning_rate(graph, codec):
    tx = lead_jax.lead(0.03, GRAPHS[graph], COMPRESSORS[codec])
    assert reaches_the_optimum(tx, GRAPHS[graph].agents)


@pytest.mark.parametrize(
    ("graph", "codec"),
    [
        (RING, compression.random_k(0.01)),
        (RING, compression.top_k(0.001)),
        (RING, compression.quantize(1, 1)),
        (RING, compression.quantize(2, 2, rounding="nearest")),
        (topology.directed_ring(8), None),
    ],
)
def test_or_else_it_is_refused_when_it_is_built(graph, codec):
    with pytest.raises(ValueError, match=r"hardly mix|symmetric graph"):
        lead_jax.lead(0.03, graph, codec)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "make",
    [
        lambda: lead_jax.lead(0.03, RING, gossip_momentum=0.5),
        lambda: lead_jax.unreliable(LEAD, absent=0.5),
        lambda: optax.inject_hyperparams(lead_jax.lead)(0.03, RING, COMPRESSORS["random-k"]),
    ],
)
def test_the_defaults_follow_the_options_too(make):
    assert reaches_the_optimum(make(), 8)


def test_numbers_that_are_given_are_kept():
    tx = lead_jax.lead(0.03, RING, COMPRESSORS["random-k"], 0.5, 1.0, dual_rate=1.0)
    assert not reaches_the_optimum(tx, 8)


def test_a_coarse_compressor_that_a_function_picks_is_refused_with_its_numbers():
    tx = lead_jax.lead(0.1, RING, compression.per_leaf(lambda _: COMPRESSORS["random-k"]))
    with pytest.raises(ValueError, match=r"gamma=0\.03"):
        tx.init(jnp.zeros((8, 9)))


NOT_LINEAR = {
    "adam": optax.scale_by_adam(),
    "sign": optax.scale_by_sign(),
    "adagrad": optax.scale_by_rss(),
    "trust ratio": optax.scale_by_trust_ratio(),
    "own": optax.stateless(lambda g, _: jax.tree.map(jnp.tanh, optax.tree.scale(10, g))),
    "masked": optax.masked(optax.scale_by_adam(), {"w": True, "b": False}),
}
LINEAR = {
    "clipped momentum": optax.chain(optax.trace(0.9), optax.clip_by_global_norm(0.1)),
    "narrow momentum": optax.ema(0.9, accumulator_dtype=jnp.bfloat16),
    "masked decay": optax.add_decayed_weights(0.1, {"w": True, "b": False}),
    "noise": optax.add_noise(0.01, 0.5, 0),
}
MODEL = {"w": jnp.ones((8, 3, 2)), "b": jnp.ones(8)}


def first_update(chain, earlier):
    tx = chain(earlier, lead_jax.lead(0.1, RING))
    return jax.eval_shape(tx.update, MODEL, tx.init(MODEL), MODEL)[0]


@pytest.mark.one_in(quick=2)
@pytest.mark.parametrize("chain", [optax.chain, lead_jax.chain])
def test_what_comes_before_a_method_must_be_linear_or_clip(chain):
    for earlier in NOT_LINEAR.values():
        with pytest.raises(ValueError, match=r"lead_adam.*local_lead"):
            first_update(chain, earlier)
    assert all(first_update(chain, earlier).keys() == MODEL.keys() for earlier in LINEAR.values())


def test_that_is_refused_as_early_as_it_can_be():
    with pytest.raises(ValueError, match="not linear"):
        lead_jax.chain(optax.scale_by_sign(), LEAD)
    nested = optax.chain(optax.scale_by_adam(), optax.chain(optax.trace(0.5), LEAD))
    with pytest.raises(ValueError, match="not linear"):
        Quadratic(8).state(nested)


@pytest.mark.parametrize("is_named", [False, True])
@pytest.mark.parametrize("make", [lead_jax.lead, optax.inject_hyperparams(lead_jax.lead)])
def test_names_and_injected_settings_hide_nothing_from_that_check(make, is_named):
    def step(earlier):
        parts = {"earlier": earlier, "lead": make(0.1, RING)}
        tx = optax.named_chain(*parts.items()) if is_named else optax.chain(*parts.values())
        return jax.eval_shape(tx.update, MODEL, tx.init(MODEL), MODEL)[0]

    assert step(optax.clip(100)).keys() == MODEL.keys()
    with pytest.raises(ValueError, match="not linear"):
        step(optax.scale_by_adam())


def test_importing_the_library_leaves_torch_alone():
    """With None in its place, any import of torch fails."""
    code = "import sys; sys.modules['torch'] = None; import lead_jax; print('core'); lead_jax.torch"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout == "core\n"
    assert "pip install torch" in done.stderr


def test_multisteps_sends_only_what_it_counts():
    """A message leaves its trace in a callback, which runs only in the branch that is taken."""
    sent = []

    class Spy(type(compression.identity())):
        def encode(self, key, x):
            jax.debug.callback(lambda: sent.append(1))
            return super().encode(key, x)

    tx = optax.MultiSteps(lead_jax.lead(0.1, RING, Spy(), axis_name="agents"), 3)

    sent.clear()  # The compressor was tried once, to suit the defaults to it.

    def run(x):
        def step(state, _):
            return tx.update(x, state, x)[1], None

        return jax.lax.scan(step, jax.tree.map(jnp.asarray, tx.init(x)), length=6)[
            0
        ].inner_opt_state

    state = jax.block_until_ready(on_agents(run, mesh_of(8))(jnp.ones((8, 5))))
    jax.effects_barrier()
    assert len(sent) == 2 * 8
    assert lead_jax.bytes_sent(state) == (1 + 2) * 16 * 5 * 4


def test_a_checkpoint_can_be_read_from_a_folder_with_brackets(tmp_path):
    checkpoint.save(folder := tmp_path / "Trial [2026]" / "*", {"w": jnp.arange(3.0)}, step=1)
    assert checkpoint.restore(folder, {"w": jnp.zeros(3)})[0]["w"].tolist() == [0, 1, 2]


def test_a_hosts_64_bit_values_come_back_the_same(tmp_path):
    tree = [np.array([2**40 + 1, -5]), np.float64(0.1), 2**31, 1 / 3, True, np.full((2, 2), 1e300)]
    checkpoint.save(tmp_path, tree, step=1)
    like = [np.zeros(2, int), np.float64(0), 0, 0.0, False, np.zeros((2, 2))]
    np.testing.assert_equal(found := checkpoint.restore(tmp_path, like)[0], tree)
    assert [type(value) for value in found[2:5]] == [int, float, bool]


def test_a_mount_that_cannot_flush_a_folder_takes_checkpoints(tmp_path, monkeypatch):
    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(os, "fsync", fsync)
    checkpoint.save(tmp_path, [jnp.ones(2)], step=1)
    assert checkpoint.restore(tmp_path, [jnp.zeros(2)])[0][0].tolist() == [1, 1]


@pytest.mark.one_in(quick=2)
@pytest.mark.parametrize("as_saved", [lambda own: own, nnx.state], ids=["objects", "states"])
def test_an_nnx_model_goes_on_with_its_keys_and_statistics(as_saved, tmp_path):
    def fresh():
        def net(key):
            rngs = nnx.Rngs(params=0, dropout=key)
            layers = nnx.Linear(3, 3, rngs=rngs), nnx.BatchNorm(3, rngs=rngs)
            return nnx.Sequential(*layers, nnx.Dropout(0.5, rngs=rngs))

        model = nnx.vmap(net)(jax.random.split(jax.random.key(0), 8))
        return model, nnx.Optimizer(model, LEAD, wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        x = jnp.sin(jnp.arange(120.0)).reshape(8, 5, 3)
        optimizer.update(model, nnx.vmap(nnx.grad(lambda m, x: jnp.cos(m(x)).sum()))(model, x))
        return nnx.state(model, nnx.Any(nnx.Param, nnx.BatchStat))

    step(*(trained := fresh()))
    checkpoint.save(tmp_path, tuple(map(as_saved, trained)), optimizer=LEAD)
    assert (tmp_path / "step-0000000001").exists()
    restored, _ = checkpoint.restore(tmp_path, tuple(map(as_saved, fresh())), optimizer=LEAD)
    if as_saved is nnx.state:
        states, restored = restored, fresh()
        list(map(nnx.update, restored, states))
    assert_close(step(*restored), step(*trained), 0)


@pytest.mark.parametrize("address", ["8.8.8.8", "0.0.0.0"])
def test_a_public_coordinator_is_refused_before_any_socket(address, monkeypatch):
    found = [(socket.AF_INET, socket.SOCK_DGRAM, 0, "", (address, 7))]
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: found)
    monkeypatch.setattr(socket, "socket", None)
    with pytest.raises(PermissionError, match="--trusted-network"):
        lead_jax.distributed.initialize("host.invalid:7", 2, 0)


def test_a_kernel_comes_only_whole_and_from_a_private_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(jax.ffi, "register_ffi_target", lambda *_, **__: None)
    loaded, load = [], compiler.ctypes.CDLL
    monkeypatch.setattr(compiler.ctypes, "CDLL", lambda p: loaded.append(p) or load(p))
    build = lambda: compiler._load.__wrapped__("void handler(void) {}")  # noqa: E731
    name, (library,) = build(), tmp_path.rglob("*.so")
    whole = library.read_bytes()
    library.unlink()  # It is mapped, so it must not be cut in place.
    library.write_bytes(whole[:999])
    assert (build(), library.read_bytes()) == (name, whole)
    library.parent.chmod(0o777)
    assert (build(), files.cache_folder("kernels")) == (name, None)
    assert [path.startswith(str(tmp_path)) for path in loaded] == [True, True, False]


def test_the_best_cell_is_the_first_to_the_optimum(x64):
    problem, rates = Quadratic(8), [0.05, 0.3, 0.1]
    given = problem.loss, np.zeros(12), problem.data, lambda rate, seed: lead_jax.nids(rate, RING)
    result = lead_jax.sweep(*given, {"rate": rates}, 900, every=1, optimum=problem.optimum)
    arrivals = (result["distance"][:, 0] < 1e-6).argmax(axis=1)
    assert np.ptp(result["loss"][..., -1]) < 1e-12
    assert result.best() == {"rate": rates[arrivals.argmin()]} != {"rate": rates[0]}
    assert "distance" in result.plot().axes[-1].get_ylabel()
