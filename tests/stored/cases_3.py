"""Programs written against release c6bd619, whose files `version-3/` holds.

That release ran `python cases_3.py FOLDER`. Never run it again with another, or edit a case.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pyreadstat

import lead_jax

NAMES = "abc"
PAIRS, RING = lead_jax.topology.one_peer(4), lead_jax.topology.ring(3)
# Each has its default settings, which a later release may change.
OPTIMIZERS = {
    "lead": lambda graph: lead_jax.lead(0.05, graph),
    "lead_adam": lambda graph: lead_jax.lead_adam(0.05, graph),
    "local_lead": lambda graph: lead_jax.local_lead(optax.adamw(0.01), graph),
    "diloco": lambda graph: lead_jax.diloco(optax.adamw(0.01), graph.agents),
}
AT_A_SITE = ("lead", "lead_adam", "local_lead")
STEPS = 30

# The tables have much that later releases read otherwise, and the plan has such formulas.
PLAN = """
title = "Pinned"
[columns.ward]
levels = {East = ["e"], West = ["w"]}
[models.labelled]
formula = "outcome ~ age + ward + smoker"
family = "binomial"
[models.precedence]
formula = "score ~ I(arm == 1 & died) + I(age ** 2) + visits + admitted"
family = "gaussian"
[models.coding]
formula = "score ~ ward:smoker + age:I(arm > 0)"
family = "gaussian"
[models.gaps]
formula = "score ~ cigarettes + protein"
family = "gaussian"
[models.survival]
formula = "days ~ age * C(arm)"
family = "cox"
event = "died"
[models.rate]
formula = "died ~ age"
family = "poisson"
offset = "log(days)"
[models.classes]
formula = "C(arm) ~ age"
family = "multinomial"
"""
MODELS = ("labelled", "precedence", "coding", "gaps", "survival", "rate", "classes")
MODEL_FILE = """
import jax.numpy as jnp, optax

def init(key, features, classes):
    return jnp.zeros((features.shape[1], classes))

def loss(params, batch):
    return optax.softmax_cross_entropy_with_integer_labels(batch[0] @ params, batch[1]).mean()
"""
TABLE = ["--target", "outcome", "--standardize"]
JOBS = {
    "plan": ["--plan", "plan.toml"],
    "table": TABLE,
    "network": [*TABLE, "--problem", "model.py", "--batch-size", "8"],
    "private": ["--target", "outcome", "--epsilon", "1", "--steps", "20", "--budget", "3"],
}
RUN = ["run", "--data", "tables", *TABLE, "--algorithm", "lead"]
PRIVATE_RUN = ["run", "--data", "tables", "--target", "outcome", "--epsilon", "1", "--steps", "20"]
REHEARSAL = ["run", "--data", "tables", "--plan", "plan.toml", "--out", "rehearsal"]
PREDICTING = {
    **{name: f"rehearsal/{name}/model.npz" for name in MODELS},
    "run": "run/model-lead.npz",
    "table": "table/a/model-lead.npz",
    "private-run": "private-run/model-lead.npz",
    "private": "private/a/model-lead.npz",
}


def site_command(name, job, *flags, out=None):
    words = ["site", f"kits/{name}", "--data", f"tables/{name}.dta", *JOBS[job]]
    ledger = ["--ledger", f"ledger-{name}.json"] if job == "private" else []
    return [*words, *ledger, "--out", f"{out or job}/{name}", *flags]


def simulation(name):
    def loss(params, batch):
        return jnp.mean((batch[0] @ params - batch[1]) ** 2)

    rng = np.random.default_rng(0)
    data = rng.normal(size=(4, 9, 6)).astype("f"), rng.normal(size=(4, 9)).astype("f")
    return lead_jax.init_state(loss, jnp.zeros(6), data, OPTIMIZERS[name](PAIRS), batch_size=3)


def steps_at_a_site(name, checkpoints):
    optimizer, start = OPTIMIZERS[name](RING), np.zeros(4, "f")
    with lead_jax.Site("kits/c", optimizer, start, checkpoints=checkpoints, wait=0) as site:
        for _ in range(STEPS):
            site.update(np.cos(site.params + np.arange(4, dtype="f")))
    return site.params


def write_tables():
    rng, rows = np.random.default_rng(0), 600
    age = rng.integers(30, 80, rows)
    table = pd.DataFrame(
        {
            "age": age,
            "ward": rng.choice(["e", "w"], rows),
            "smoker": rng.choice(["Yes", "no"], rows),
            "arm": rng.integers(0, 3, rows),
            "visits": rng.choice(["0", "1", "2", "3+"], rows),
            "protein": rng.choice(["-", "+", "++"], rows, p=[0.2, 0.4, 0.4]),
            "cigarettes": np.where(rng.random(rows) < 0.2, 0, rng.integers(1, 40, rows)),
            "admitted": 23000.0 + rng.integers(0, 300, rows),
            "days": rng.integers(1, 900, rows),
            "died": rng.integers(0, 2, rows),
            "score": (age / 10 + rng.normal(size=rows)).round(2),
            "outcome": 1 * (rng.logistic(size=rows) < (age - 55) / 10),
        }
    )
    labels = {"outcome": {0: "Survived", 1: "Died"}, "cigarettes": {0: "None"}}
    about = {"variable_value_labels": labels, "variable_format": {"admitted": "%tdDD/NN/CCYY"}}
    Path("tables").mkdir()
    for index, name in enumerate(NAMES):
        pyreadstat.write_dta(table[index::3], f"tables/{name}.dta", **about)
    pyreadstat.write_dta(table[:25], "new.dta", **about)


def together(*commands):
    program = [sys.executable, "-m", "lead_jax"]
    processes = [subprocess.Popen(program + words, stdout=subprocess.PIPE) for words in commands]
    printed = [process.communicate()[0] for process in processes]
    assert not any(process.returncode for process in processes)
    return printed[0]


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    write_tables()
    Path("plan.toml").write_text(PLAN)
    Path("model.py").write_text(MODEL_FILE)
    together(REHEARSAL, [*RUN, "--steps", "60", "--out", "run"])
    together([*PRIVATE_RUN, "--algorithm", "lead", "--out", "private-run"])
    members = ["a=127.0.0.1:47011", "b=127.0.0.1:47012", "c="]
    together(["network", "create", "kits", *members, "--days", "3650"])
    for job in JOBS:
        steps = ["--steps", "20"] if job in ("network", "table") else []
        together(*(site_command(name, job, *steps) for name in NAMES))
    Path("predicted").mkdir()
    for name, model in PREDICTING.items():
        Path(f"predicted/{name}.csv").write_bytes(together(["predict", model, "new.dta"]))

    # What this release gives when it goes on, in copies.
    Path("resumed").mkdir()
    shutil.copytree("run", "longer/run")
    resumed = together([*RUN, "--steps", "90", "--out", "longer/run", "--resume", "--json"])
    Path("resumed/run.json").write_bytes(resumed)
    for job, steps in {"table": "400", "network": "40"}.items():
        shutil.copytree(job, out := f"longer/{job}")
        flags = "--steps", steps, "--resume", "--json"
        resumed = together(*(site_command(name, job, *flags, out=out) for name in NAMES))
        Path(f"resumed/{job}.json").write_bytes(resumed)
    pins = {}
    for name in OPTIMIZERS:
        state = lead_jax.run(simulation(name), jax.random.key(1), STEPS)[0]
        lead_jax.checkpoint.save(f"checkpoints/{name}", state)
        pins[name] = lead_jax.run(state, jax.random.key(1), STEPS)[0].params
    for name in AT_A_SITE:
        steps_at_a_site(name, f"checkpoints/site-{name}")
        shutil.copytree(f"checkpoints/site-{name}", f"longer/site-{name}")
        pins[f"site-{name}"] = steps_at_a_site(name, f"longer/site-{name}")
    np.savez("pins.npz", **pins)
    shutil.rmtree("longer")
    shutil.rmtree("__pycache__", ignore_errors=True)
    for figure in Path().rglob("*.png"):  # Nothing reads them.
        figure.unlink()
