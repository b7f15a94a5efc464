"""The four kinds of job of `lead-jax site`, at three sites on a network in memory."""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import lead_jax
from tests.sites.memory import Network

NAMES = "abc"
STEPS = 100
MODEL = """
import jax.numpy as jnp, optax
def init(key, features, classes):
    return {"weights": jnp.zeros((features.shape[1], classes)), "bias": jnp.zeros(classes)}
def predict(params, features):
    return features @ params["weights"] + params["bias"]
def loss(params, batch):
    scores = predict(params, batch[0])
    return optax.softmax_cross_entropy_with_integer_labels(scores, batch[1]).mean()
"""
PLAN = '[models.m]\nformula = "y ~ u + v"\nfamily = "binomial"\n'
FLAGS = {
    "table": "--target y --test test.csv",
    "plan": "--plan plan.toml",
    "network": f"--target y --test test.csv --problem model.py --steps {STEPS} --batch-size full"
    " --learning-rate 0.5 --weight-decay 0.02",
    "private": f"--target y --test test.csv --epsilon 8 --steps {STEPS}",
}


def table(seed, rows, shift=0.0, sign=1):
    rng = np.random.default_rng(seed)
    u, v = rng.normal(shift, size=rows).round(3), rng.normal(size=rows).round(3)
    return pd.DataFrame(
        {"u": u, "v": v, "y": 1 * (sign * (2 * u - v) + rng.logistic(size=rows) > 0)}
    )


class Jobs:
    """It works in the current folder, which has the kits."""

    def __init__(self, kind, gradients):
        """`gradients` counts each site's private ones."""
        self.kind, self.gradients = kind, gradients
        for seed, name in enumerate(NAMES):
            table(seed, 1000, shift=(seed - 1) / 2).to_csv(f"{name}.csv", index=False)
            table(seed + 3, 1000, sign=-1).to_csv(f"old-{name}.csv", index=False)
        table(9, 500).to_csv("test.csv", index=False)
        Path("model.py").write_text(MODEL)
        Path("plan.toml").write_text(PLAN)

    def start(self, network, name, out, *flags, data="{}.csv", **options):
        words = ["site", f"kits/{name}", "--data", data.format(name), "--out", f"{out}/{name}"]
        words += [*FLAGS[self.kind].split(), "--resume", "--wait", 20, *flags]
        return network.command(name, *words, **options)

    def run(self, out, *flags, names=NAMES, **options):
        """The exit statuses."""
        network = Network()
        processes = [self.start(network, name, out, *flags, **options) for name in names]
        network.run()
        return statuses(processes)

    def row(self, out, name):
        path = Path(out, name, "results.json")
        return json.loads(path.read_text())[0] if path.exists() else None

    def model(self, out, name):
        file = "m/model.npz" if self.kind == "plan" else "model-lead.npz"
        return lead_jax.load_model(Path(out, name, file))

    def weights(self, out, name):
        return np.concatenate([np.ravel(x) for x in jax.tree.leaves(self.model(out, name).params)])


def statuses(processes):
    for process in processes:
        if process.error:
            raise process.error
    return [process.result for process in processes]


def is_near_the_end(process, out):
    """Whether a site is at its last steps, or some site has begun to write its result."""
    written = any(Path(out).glob("*/results.json")) or any(Path(out).glob("**/model*.npz"))
    return written or getattr(process.node, "steps", 0) >= STEPS - 2
