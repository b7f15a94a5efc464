"""Four site processes on loopback, each with part of a sorted table. One is killed and resumed."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import numpy as np

from lead_jax import topology
from lead_jax._app.jobs import output
from lead_jax._federation.identity import authority
from lead_jax._federation.identity.enrolment import Applicant
from lead_jax._problems.saved_model import load_model
from lead_jax._utils.ports import loopback_addresses

_ROWS = {"a": 80, "b": 120, "c": 200, "d": 60}
_MOST_SECONDS = 300


def main() -> int:
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as stack:
        folder = Path(name)
        tables = _write_tables(folder)
        members = list(map(Applicant, _ROWS, loopback_addresses(len(_ROWS))))
        authority.create(folder / "kits", members, topology.ring(len(_ROWS)))
        sites = {site: _start(folder, site, stack) for site in _ROWS}
        limit = threading.Timer(_MOST_SECONDS, sites["a"].kill)
        limit.start()
        stack.callback(limit.cancel)
        print("Four sites each hold a quarter of the range of the target. This is a's log.\n")
        awaited = {"Linked with d.", "Present: a, b, c, d."}  # They come in either order.
        for line in sites["a"].stderr or ():
            print(f"  {line}", end="", flush=True)
            news = {text for text in awaited if text in line}
            awaited -= news
            if news and not awaited:
                sites["d"].kill()
                sites["d"].wait()
                print("\nKilled d, and started it again with --resume.\n", flush=True)
                sites["d"] = _start(folder, "d", stack)

        pooled = np.concatenate(list(tables.values()))
        exact = np.linalg.lstsq(pooled[:, :-1] - pooled[:, :-1].mean(axis=0), pooled[:, -1])[0]
        rows = []
        for site in _ROWS:
            if sites[site].wait():
                raise OSError(
                    f"The site {site} failed. Its log is {(folder / f'{site}.log').read_text()}"
                )
            (result,) = json.loads((folder / site / "results.json").read_text())
            weights = load_model(folder / site / "model-lead.npz").params["weights"]
            gap = float(np.linalg.norm(weights - exact) / np.linalg.norm(exact))
            shown = {name: result[name] for name in ("converged", "steps", "bytes_sent", "sites")}
            rows.append({"site": site, **shown, "from the pooled fit": gap})
    print(f"\n{output.table(rows)}")
    return 0


def _write_tables(folder: Path) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    features = rng.normal([60, 27, 130], [12, 4, 15], (sum(_ROWS.values()), 3))
    table = np.c_[features, features @ [0.5, 2, 0.1] + rng.normal(0, 5, len(features))]
    parts = np.split(table[table[:, -1].argsort()], np.cumsum(list(_ROWS.values()))[:-1])
    for site, rows in zip(_ROWS, parts, strict=True):
        np.savetxt(
            folder / f"{site}.csv", rows, delimiter=",", header="age,bmi,bp,risk", comments=""
        )
    return dict(zip(_ROWS, parts, strict=True))


def _start(folder: Path, site: str, stack: contextlib.ExitStack) -> subprocess.Popen[str]:
    command = [sys.executable, "-m", "lead_jax", "site", f"kits/{site}", "--data", f"{site}.csv"]
    command += ["--target", "risk", "--out", site, "--resume"]
    # On a GPU, each process would otherwise take three quarters of its memory.
    environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    with (folder / f"{site}.log").open("w") as log:
        errors = subprocess.PIPE if site == "a" else log
        process = subprocess.Popen(
            command, cwd=folder, env=environment, stdout=log, stderr=errors, text=True
        )
    stack.enter_context(process)
    stack.callback(process.kill)
    return process
