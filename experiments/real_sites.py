"""Real sites beside the simulation: a `lead-jax site` process for each agent, on loopback.

    python -m experiments.real_sites text FOLDER [--faults] [--figure FILE] [FLAG ...]
    python -m experiments.real_sites images CIFAR_FOLDER [FLAG ...]

FOLDER has a text for each site. Further flags go to the simulation and to every site.
"""

import argparse
import concurrent.futures
import json
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from matplotlib import ticker

import lead_jax
from lead_jax._app.jobs import output
from lead_jax._app.jobs.folder import Row
from lead_jax._problems.loading import load
from lead_jax._utils import plots
from lead_jax._utils.ports import loopback_addresses
from lead_jax.data._choices import Columns

_COMMAND = (sys.executable, "-m", "lead_jax")
_LATE_SECONDS, _MOST_SECONDS = 60, 3600
_KILLED_AT = (1000, 2600)  # Steps. No checkpoint is that young, so it starts again from 0.
_RIVALS = {  # At the best cells of experiments/studies/languages.toml.
    "All-reduce": "--algorithm all_reduce --learning-rate 0.02",
    "DiLoCo": "--algorithm diloco --learning-rate 0.005 --option outer_momentum=0.75",
    "FedAvg": "--algorithm fed_avg --learning-rate 0.009",
}


def simulated(name: str, flags: list[str]) -> Row:
    began = time.monotonic()
    done = subprocess.run([*_COMMAND, "run", *flags, "--json"], check=True, stdout=subprocess.PIPE)
    return _row(name, json.loads(done.stdout), began)


def at_sites(name: str, own_flags: list[list[str]], faults: bool = False) -> Row:
    """With `faults`, site 1 is slow, site 2 is late and site 3 is killed twice."""
    with tempfile.TemporaryDirectory() as text:
        folder, count, began = Path(text), len(own_flags), time.monotonic()
        members = [f"s{i}={address}" for i, address in enumerate(loopback_addresses(count))]
        create = [*_COMMAND, "network", "create", f"{folder}/kits", *members]
        subprocess.run(create, check=True, stdout=subprocess.DEVNULL)

        def start(index: int) -> subprocess.Popen:
            words = ["site", f"{folder}/kits/s{index}", "--resume", "--out", f"{folder}/{index}"]
            with (folder / f"{index}.log").open("a") as log:
                return subprocess.Popen(
                    [*_COMMAND, *words, *own_flags[index]], stdout=log, stderr=log
                )

        def last_step(index: int) -> int:
            lines = (folder / f"{index}.log").read_text().rpartition("listens")[2].splitlines()
            return max((int(line.split()[2]) for line in lines if " Step " in line), default=0)

        def attend(index: int) -> None:
            time.sleep(_LATE_SECONDS if faults and index == 2 else 0)
            process, kills = start(index), list(_KILLED_AT) * (faults and index == 3)
            try:
                while process.poll() is None and time.monotonic() < began + _MOST_SECONDS:
                    time.sleep(0.05)
                    if faults and index == 1:
                        process.send_signal(signal.SIGSTOP)
                        time.sleep(0.1)
                        process.send_signal(signal.SIGCONT)
                    if kills and last_step(index) >= kills[0]:
                        process.kill()
                        process.wait()
                        process, kills = start(index), kills[1:]
            finally:
                process.kill()
            if process.wait() or kills:
                raise RuntimeError(f"Site {index}: {(folder / f'{index}.log').read_text()}")

        with concurrent.futures.ThreadPoolExecutor(count) as threads:
            list(threads.map(attend, range(count)))
        rows = [json.loads((folder / f"{i}/results.json").read_text())[0] for i in range(count)]
        models = [lead_jax.load_model(path).params for path in folder.glob("*/model-*.npz")]
        distinct = {b"".join(map(bytes, jax.tree.leaves(model))) for model in models}
        return _row(name, rows, began) | {"models": len(distinct)}


def _row(name: str, results: list[Row], began: float) -> Row:
    score = {key: value for key, value in results[0].items() if key.startswith("test_")}
    sent, seconds = sum(row["bytes_sent"] for row in results), round(time.monotonic() - began)
    print(row := {"run": name, **score, "bytes_sent": sent, "seconds": seconds}, file=sys.stderr)
    return row


def text(folder: Path, flags: list[str], faults: bool, figure: Path | None) -> list[Row]:
    pooled, flags = ["--problem", "text", "--data", str(folder)], ["--problem", "text", *flags]
    own = [[*flags, "--data", str(path)] for path in sorted(folder.iterdir())]
    rows = [at_sites("Real sites", own), simulated("Simulated", [*pooled, *flags])]
    rows += [at_sites("Real sites, with faults", own, True)] if faults else []
    if figure:
        rows += [simulated(name, [*pooled, *words.split()]) for name, words in _RIVALS.items()]
        draw(rows, figure)
    return rows


def images(source: Path, flags: list[str]) -> list[Row]:
    """Eight shares, sorted by label. Each site tests on an eighth of the test images."""
    dataset, flags = load(str(source), Columns(images=True)), ["--problem", "cnn", *flags]
    assert dataset.test
    with tempfile.TemporaryDirectory() as name:
        (train := Path(name, "train")).mkdir()
        np.savez(test := f"{name}/test.npz", x=dataset.test[0], y=dataset.test[1])
        own = []
        for i, rows in enumerate(np.array_split(np.argsort(dataset.labels, kind="stable"), 8)):
            np.savez(train / f"{i}.npz", x=dataset.features[rows], y=dataset.labels[rows])
            np.savez(f"{name}/{i}.npz", x=dataset.test[0][i::8], y=dataset.test[1][i::8])
            own.append([*flags, "--data", f"{train}/{i}.npz", "--test", f"{name}/{i}.npz"])
        pooled = [*flags, "--data", str(train), "--test", test]
        return [at_sites("Real sites", own), simulated("Simulated", pooled)]


def draw(rows: list[Row], path: Path) -> None:
    figure, ((axis,),) = plots.grid_of_axes(1, 1)
    figure.set_size_inches(8, 3.8)
    for row in rows:
        is_ours, is_real = row["run"] not in _RIVALS, row["run"].startswith("Real")
        colour, point = plots.PALETTE[0 if is_ours else 1], (row["bytes_sent"], row["test_loss"])
        axis.plot(*point, "o", ms=7 if is_real else 11, c=colour, mfc=colour if is_real else "none")
        label = f"local_lead: {row['run'].lower()}" if is_ours else f"{row['run']}, simulated"
        shift = {"Real sites": (-55, 12), "Simulated": (10, -16), "All-reduce": (-60, 10)}
        axis.annotate(label, point, shift.get(row["run"], (10, -4)), textcoords="offset points")
    axis.set(xscale="log", xlabel=plots.AXIS_LABELS["bytes_sent"], ylabel="Test loss")
    axis.xaxis.set_major_formatter(ticker.EngFormatter("B"))
    axis.margins(0.15)
    axis.grid(alpha=0.25)
    plots.save(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("kind", choices=["text", "images"])
    parser.add_argument("data", type=Path)
    parser.add_argument(
        "--faults", action="store_true", help="also with a slow, a late and a killed site"
    )
    parser.add_argument("--figure", type=Path, help="also run the rivals, and draw all")
    args, flags = parser.parse_known_args()
    is_text = args.kind == "text"
    rows = text(args.data, flags, args.faults, args.figure) if is_text else images(args.data, flags)
    print(output.table(rows))


if __name__ == "__main__":
    main()
