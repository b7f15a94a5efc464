"""Programs written against release 537f6d8, whose results `version-1/pins.npz` holds.

That release ran `python cases.py FOLDER`. Never run it again with another, or edit a case.
"""

import dataclasses
import sys
import warnings
from pathlib import Path

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax

import lead_jax
from lead_jax import compression

GRAPH = lead_jax.topology.from_edges([(0, 1), (1, 2), (2, 0), (2, 3)])
HALFWAY = 3


@dataclasses.dataclass(frozen=True)
class OwnRule(lead_jax.Rule):
    def init(self, x, mixer):
        return {"h": mixer.reference(x), "others": (mixer.send(x)[1], mixer.zero_reference(x))}

    def step(self, x, g, state, hyper, mixer):
        carried, zero = state["others"]
        mixed, h = mixer.track(x, state["h"], hyper["alpha"])
        mixed_g, zero = mixer.track(g, zero)
        q, mixed_q = mixer.send(jnp.tanh(carried))
        rate = hyper["learning_rate"] / jnp.sqrt(hyper["step"] + mixer.local_steps)
        x = x - mixed - rate * (g - mixed_g + mixer.neighbour_weight(x) * q)
        return x, {"h": h, "others": (carried - mixed_q, zero)}


@dataclasses.dataclass(frozen=True)
class OwnCompressor(compression.Compressor):
    unbiased = True

    def encode(self, key, x):
        assert x.ndim == 1
        scale, coin = jnp.abs(x).max(), jax.random.uniform(key, x.shape, x.dtype, minval=-1)
        return jnp.packbits(scale * coin < x), scale

    def decode(self, payload, shape, dtype):
        return payload[1] * (2 * jnp.unpackbits(payload[0], count=shape[0]).astype(dtype) - 1)

    def constant(self, size):
        return size - 1


COMPRESSORS = {
    "default": compression.quantize(),
    "1 bit": compression.quantize(1),
    "8 bits": compression.quantize(8, block_size=64),
    "2-norm": compression.quantize(4, 2, 100),
    "identity": compression.identity(),
    "top-k": compression.top_k(0.3),
    "random-k": compression.random_k(0.7),
    "random-k, indices": compression.random_k(0.7, False),
    "own": OwnCompressor(),
}
METHODS = "lead lead_adam nids dgd extra gradient_tracking centralized choco_sgd deep_squeeze qdgd"


def optimizers():
    def lead(*args, **options):
        with warnings.catch_warnings(action="ignore"):
            return lead_jax.lead(0.1, GRAPH, *args, **options)

    own = lead_jax.decentralized(OwnRule(), GRAPH, learning_rate=0.1, alpha=0.4)
    return {
        **{name: getattr(lead_jax, name)(0.1, GRAPH) for name in [*METHODS.split(), "beer"]},
        **{name: lead(codec) for name, codec in COMPRESSORS.items() if name != "default"},
        "rounds": lead(None, 0.3, 0.8, 5, rounds=2, dual_rate=0.5),
        "momentum": lead(gossip_momentum=0.3, alpha=optax.linear_schedule(0.2, 0.5, 9)),
        "adamw": lead_jax.lead_adam(0.1, GRAPH, weight_decay=0.1, amsgrad=False, rounds=2),
        "chain": lead_jax.chain(optax.clip_by_global_norm(9), optax.ema(0.5), lead()),
        "local steps": lead_jax.local_steps(lead(), 2),
        "unreliable": lead_jax.unreliable(lead(), 0.2, 0.1),
        "proximal": lead_jax.proximal(lead(), lead_jax.prox.l1(0.3)),
        "injected": optax.inject_hyperparams(lead_jax.lead)(0.1, GRAPH),
        "own rule": own,
        "own rule, options": lead_jax.unreliable(lead_jax.local_steps(own, 2), 0.1),
    }


def start():
    rng = np.random.default_rng(0)
    return {"w": jnp.asarray(rng.normal(size=(4, 2, 260))), "b": jnp.asarray(rng.normal(size=4))}


def stepper(tx):
    @jax.jit
    def step(params, state):
        updates, state = tx.update(jax.tree.map(jnp.sin, params), state, params)
        return optax.apply_updates(params, updates), state

    def halfway(params, state):
        for _ in range(HALFWAY):
            params, state = step(params, state)
        return params, state

    return halfway


def training(tx, **options):
    def loss(params, batch):
        return jnp.mean((batch[0] @ params["w"].ravel() - batch[1]) ** 2)

    rng = np.random.default_rng(0)
    data = rng.normal(size=(4, 9, 6)), rng.normal(size=(4, 9))
    return lead_jax.init_state(loss, {"w": jnp.zeros((2, 3))}, data, tx, batch_size=2, **options)


def payload(codec, dtype):
    x = np.random.default_rng(0).normal(size=1100).astype(dtype)
    parts = jax.tree.leaves(jax.jit(codec.encode)(jax.random.key(3), x))
    return np.concatenate([np.asarray(part).ravel().view(np.uint8) for part in parts])


CHECKPOINTED = ("lead_adam", "beer", "chain", "unreliable", "proximal", "injected", "own rule")

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder, pins = Path(sys.argv[1]), {}
    for name, tx in optimizers().items():
        halfway = stepper(tx)
        middle = halfway(start(), tx.init(start()))
        params, state = halfway(*middle)
        pins[f"{name}/flax"] = np.frombuffer(flax.serialization.to_bytes(middle), np.uint8)
        pins[f"{name}/params"] = np.c_[params["w"].reshape(4, -1)[:, ::13], params["b"]]
        pins[f"{name}/bytes"] = lead_jax.bytes_sent(state)
        if name in CHECKPOINTED:
            state = lead_jax.run(training(tx), jax.random.key(1), HALFWAY)[0]
            lead_jax.checkpoint.save(folder / "checkpoints" / name.replace(" ", "-"), state)
            pins[f"{name}/resumed"] = lead_jax.run(state, jax.random.key(1), 4)[0].params["w"]
    for name, codec in COMPRESSORS.items():
        for dtype in ("float32", "float64"):
            pins[f"{name}/{dtype}"] = payload(codec, dtype)
    np.savez_compressed(folder / "pins.npz", **pins)
