"""Accuracy against bytes on an image set: python -m experiments.cifar DATA.

Each row's settings are chosen on 5,000 held-out training images. The winner then trains on all
the training images, and meets the test set. Finished runs are kept, so the script can resume.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np


def rates(*values: float) -> list[str]:
    return [f"--learning-rate {value}" for value in values]


def pairs(*values: tuple[float, float]) -> list[str]:
    return [f"--learning-rate {rate} --gamma {gamma}" for rate, gamma in values]


LARGER_BATCH = "--steps 8000 --batch-size 8"
# The flags of a row, the candidates among which to choose, and the number of seeds.
ROWS = [
    (f"--algorithm centralized {LARGER_BATCH}", rates(0.64, 1.28, 2.56), 3),
    ("--rounds 3", [""], 3),
    ("--rounds 2", ["--dual-rate 0.1", "--dual-rate 0.15"], 1),
    ("--rounds 1", rates(0.12), 1),
    ("--rounds 1 --topology exponential", [""], 1),
    ("--rounds 1 --topology complete", [""], 1),
    ("--algorithm dgd", rates(0.04, 0.08, 0.16, 0.32), 1),
    ("--algorithm choco_sgd", pairs((0.08, 0.6), (0.08, 1.0), (0.16, 0.8), (0.32, 0.6)), 1),
    (f"--rounds 1 --split shuffled {LARGER_BATCH}", rates(0.32, 0.64), 3),
    ("--rounds 1 --split dirichlet:0.1", [""], 3),
]


def train(data: str, flags: str, kept: Path) -> dict[str, Any]:
    results = json.loads(kept.read_text()) if kept.exists() else {}
    if flags not in results:
        command = ["run", "--problem", "cnn", "--data", data, "--eval-every", "100000", "--json"]
        output = subprocess.check_output(
            [sys.executable, "-m", "lead_jax", *command, *flags.split()]
        )
        results[flags] = json.loads(output)[0]
        kept.write_text(json.dumps(results, indent=1))
    return {"test_accuracy": 0.0, "agents_accuracy": 0.0, **results[flags]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("--keep", type=Path, default=Path("results/cifar.json"))
    args = parser.parse_args()
    args.keep.parent.mkdir(parents=True, exist_ok=True)

    def validation(flags: str) -> float:
        return train(args.data, f"{flags} --holdout 5000", args.keep)["test_accuracy"]

    print("| Flags | Mean model | Agents' models | Seeds | GB sent |\n|---|---|---|---|---|")
    for flags, candidates, seeds in ROWS:
        options = [f"{flags} {candidate}".strip() for candidate in candidates]
        best = max(options, key=validation) if len(options) > 1 else options[0]
        runs = [train(args.data, f"{best} --seed {seed}", args.keep) for seed in range(seeds)]
        mean, own = (
            100 * np.array([r[k] for r in runs]) for k in ("test_accuracy", "agents_accuracy")
        )
        spread = f" ({mean.min():.1f} to {mean.max():.1f})" if seeds > 1 else ""
        sent = runs[0]["bytes_sent"] / 1e9
        print(
            f"| `{best}` | {mean.mean():.1f}{spread} | {own.mean():.1f} | {seeds} | {sent:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
