"""`lead-jax run` on a sparse table of 50,000 columns at 0.1% density, as a whole process."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

_COLUMNS, _PER_ROW = 50_000, 50


def write_table(path: Path, rows: int) -> None:
    rng = np.random.default_rng(0)
    weights, band = rng.normal(size=_COLUMNS), _COLUMNS // _PER_ROW
    with path.open("w") as file:
        for _ in range(rows):
            columns = np.arange(0, _COLUMNS, band) + rng.integers(band, size=_PER_ROW)
            values = rng.random(_PER_ROW).round(3)
            label = int(values @ weights[columns] + rng.logistic() > 0)
            entries = map("{}:{}".format, (columns + 1).tolist(), values.tolist())
            print(label, *entries, file=file)


def measure(path: Path) -> tuple[dict, float, float]:
    """The result, the seconds and the peak memory in GiB."""
    command = [sys.executable, "-m", "lead_jax", "run", "--algorithm", "lead", "--json", "--data"]
    start = time.perf_counter()
    with subprocess.Popen([*command, path], stdout=subprocess.PIPE) as process:
        usage = os.wait4(process.pid, 0)[2]
        result = json.loads(process.communicate()[0])[0]
    return result, time.perf_counter() - start, usage.ru_maxrss / 2**20


def main() -> None:
    figures = []
    with tempfile.TemporaryDirectory() as folder:
        for rows in (20_000, 200_000):
            write_table(path := Path(folder) / "table.libsvm", rows)
            result, *figure = measure(path)
            figures.append(figure)
            print(
                f"\n{rows:,} rows: converged {result['converged']} in {result['steps']} steps,"
                f" {result['bytes_sent'] / 1e6:.0f} MB, {figure[0]:.0f} s, {figure[1]:.2f} GiB",
                flush=True,
            )
    seconds, memory = np.divide(figures[1], figures[0])
    print(f"Ten times the rows: {seconds:.1f} times the time, {memory:.1f} times the memory")
