"""lead_adam beside centralized AdamW on a character transformer: python -m experiments.transformer

Each agent reads another package of Python's standard library. Every tenth passage is held out.
"""

import argparse
import sysconfig
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import numpy as np
import optax

import lead_jax
from lead_jax._problems.linear_models import cross_entropy

_PACKAGES = (
    "asyncio",
    "email",
    "http",
    "logging",
    "multiprocessing",
    "pydoc_data",
    "unittest",
    "xml",
)
_LENGTH, _PASSAGES, _WIDTH, _BATCH = 32, 2500, 48, 4


class Transformer(nn.Module):
    @nn.compact
    def __call__(self, text: jax.Array) -> jax.Array:
        x = nn.Embed(128, _WIDTH)(text) + nn.Embed(_LENGTH, _WIDTH)(np.arange(_LENGTH))
        for _ in range(2):
            x += nn.MultiHeadAttention(2)(nn.LayerNorm()(x), mask=nn.make_causal_mask(text))
            x += nn.Dense(_WIDTH)(nn.relu(nn.Dense(2 * _WIDTH)(nn.LayerNorm()(x))))
        return nn.Dense(128)(nn.LayerNorm()(x))


def loss(params: Any, text: jax.Array) -> jax.Array:
    scores = Transformer().apply(params, text[:, :-1])
    return cross_entropy(scores.reshape(-1, 128), text[:, 1:].ravel()).mean()  # type: ignore[union-attr]


def passages(package: str) -> np.ndarray:
    paths = sorted(Path(sysconfig.get_path("stdlib"), package).rglob("*.py"))
    text = b" ".join(b"".join(path.read_bytes() for path in paths).split())
    rows = np.frombuffer(text, np.uint8)[: len(text) // (_LENGTH + 1) * (_LENGTH + 1)] % 128
    rows = np.random.default_rng(0).permutation(rows.reshape(-1, _LENGTH + 1))
    return rows[:_PASSAGES].astype(np.int32)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1500)
    parser.add_argument("--rates", type=float, nargs="+", default=[0.01, 0.018, 0.03])
    parser.add_argument("--rounds", type=int, nargs="+", default=[1, 4])
    args = parser.parse_args()
    everything = np.stack([passages(package) for package in _PACKAGES])
    train, held_out = everything[:, 250:], everything[:, :250].reshape(-1, _LENGTH + 1)
    params = Transformer().init(jax.random.key(0), held_out[:1, :-1])

    def centralized(schedule: optax.Schedule) -> Any:
        tx, rng = optax.adamw(schedule, weight_decay=0.01), np.random.default_rng(0)

        @jax.jit
        def step(params: Any, opt_state: Any, text: jax.Array) -> Any:
            updates, opt_state = tx.update(jax.grad(loss)(params, text), opt_state, params)
            return optax.apply_updates(params, updates), opt_state

        carry = params, tx.init(params)
        for _ in range(args.steps):
            carry = step(*carry, np.concatenate([rng.choice(own, _BATCH) for own in train]))
        return carry[0]

    def decentralized(schedule: optax.Schedule, rounds: int) -> Any:
        ring, gamma = lead_jax.topology.ring(8), 1.4 if rounds == 1 else 2.0
        tx = lead_jax.lead_adam(schedule, ring, gamma=gamma, weight_decay=0.01, rounds=rounds)
        state = lead_jax.init_state(loss, params, train, tx, batch_size=_BATCH)
        state, _ = lead_jax.run(state, jax.random.key(0), args.steps, every=args.steps)
        return lead_jax.mean_model(state.params)

    for rate in args.rates:
        schedule = optax.warmup_cosine_decay_schedule(
            0, rate, args.steps // 10, args.steps, rate / 100
        )
        print(f"η = {rate}: AdamW {jax.jit(loss)(centralized(schedule), held_out):.4f}", flush=True)
        for rounds in args.rounds:
            value = jax.jit(loss)(decentralized(schedule, rounds), held_out)
            print(f"η = {rate}: lead_adam, {rounds} round(s) {value:.4f}", flush=True)


if __name__ == "__main__":
    main()
