"""Private models of public tables with the defaults, beside the pooled fit and a trusted centre."""

import contextlib
import io
import json
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn import linear_model

import lead_jax
from experiments.privacy.public_tables import Table
from lead_jax._app import cli
from lead_jax._app.jobs.folder import Row

_SITES, _TRAINED_ON = "abc", 0.8


def measured(table: Table, seeds: Sequence[int], peer: str | None = None) -> Row:
    """`peer` is a Python that has torch and opacus."""
    frame = table.read().sample(frac=1, random_state=0)
    train, test = np.split(np.arange(len(frame)), [int(_TRAINED_ON * len(frame))])
    truth = frame[table.target]
    labels = truth.to_numpy(float) if table.is_quantity else pd.factorize(truth, sort=True)[0]
    inputs = _encoded(frame.drop(columns=table.target))
    if table.is_quantity:
        pooled = (
            linear_model.LinearRegression().fit(inputs[train], labels[train]).predict(inputs[test])
        )
        constant = np.full(len(test), labels[train].mean())
    else:
        fit = linear_model.LogisticRegression(C=1e4 / len(train), max_iter=5000)
        pooled = fit.fit(inputs[train], labels[train]).predict_proba(inputs[test])
        constant = np.tile(np.bincount(labels[train]) / len(train), (len(test), 1))
    worst, best = (_loss(predictions, labels[test]) for predictions in (constant, pooled))

    def judged(runs: list[np.ndarray]) -> tuple[float, float]:
        """For classes, the mean of the rarer of two, or the total variation among many."""
        closed = [(worst - _loss(own, labels[test])) / (worst - best) for own in runs]
        means, wanted = np.array([own.mean(axis=0) for own in runs]), pooled.mean(axis=0)
        if table.is_quantity or len(wanted) == 2:
            errors = abs(means / wanted - 1).reshape(len(runs), -1).max(axis=1)
        else:
            errors = abs(means - wanted).sum(axis=1) / 2
        return round(100 * float(np.mean(closed)), 1), round(100 * float(errors.mean()), 1)

    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name, "sites")).mkdir()
        for index, site in enumerate(_SITES):
            frame.iloc[train[index :: len(_SITES)]].to_csv(folder / f"{site}.csv", index=False)
        classes = sorted(truth.unique())
        ours = [_private(table, folder, seed, frame.iloc[test], classes) for seed in seeds]
        row: Row = {"table": f"{table.name}, {table.target}", "rows": len(train)}
        row["target"] = "quantity" if table.is_quantity else f"{len(classes)} classes"
        if len(classes) == 2:
            row["target"] = f"{constant[0].min():.0%} events"
        row["pooled fit gains %"] = round(100 * (1 - best / worst), 1)
        row["gap closed %"], row["mean off %"] = judged([own for own, _ in ours])
        row["had to list classes"] = sum(listed for _, listed in ours)
        if peer:
            np.savez(
                path := Path(name, "peer.npz"), inputs=inputs, labels=labels, trained_on=len(train)
            )
            words = Path(__file__).with_name("opacus_tables_worker.py"), path, *seeds
            theirs = json.loads(subprocess.check_output([peer, "-W", "ignore", *map(str, words)]))
            row["their gap closed %"], row["their mean off %"] = judged(list(map(np.array, theirs)))
    print(row, file=sys.stderr)
    return row


def _private(
    table: Table, folder: Path, seed: int, test: pd.DataFrame, classes: list
) -> tuple[np.ndarray, bool]:
    """The predictions, and whether the command first asked for the list of classes."""
    out = folder.with_name(f"out{seed}")
    words = ["run", "--data", folder, "--target", table.target, "--epsilon", 1, "--seed", seed]
    words += ["--algorithm", "lead", "--out", out, "--checkpoint-every", 0]
    words += ["--problem", "linear"] if table.is_quantity else []
    with contextlib.redirect_stderr(log := io.StringIO()), contextlib.redirect_stdout(log):
        status = cli.main(list(map(str, words)))
        if must_list := "--classes" in log.getvalue() and status == 2:
            status = cli.main([*map(str, words), "--classes", ",".join(map(str, classes))])
    if status:
        raise RuntimeError(log.getvalue())
    model, rows = lead_jax.load_model(out / "model-lead.npz"), test.drop(columns=table.target)
    if table.is_quantity:
        return model.predict(rows), must_list
    found = pd.DataFrame(
        model.probabilities(rows), columns=list(map(_spelt, model.description["classes"]))
    )
    # A class that the model lacks gets next to no chance, and the loss shows it.
    return found.reindex(columns=list(map(_spelt, classes)), fill_value=1e-4).to_numpy(), must_list


def _spelt(label: object) -> str:
    return str(label).removesuffix(".0").lower()


def _encoded(frame: pd.DataFrame) -> np.ndarray:
    """Standardized numbers with gaps at the mean, and a column for each level."""
    numbers = frame.select_dtypes(["number", "bool"]).astype(float)
    words = frame.drop(columns=numbers.columns).fillna("")
    numbers = ((numbers - numbers.mean()) / numbers.std().replace(0, 1)).fillna(0)
    return np.c_[numbers, pd.get_dummies(words) if words.shape[1] else words].astype(float)


def _loss(predictions: np.ndarray, labels: np.ndarray) -> float:
    if predictions.ndim == 1:
        return float(np.square(predictions - labels).mean())
    return float(-np.log(predictions[np.arange(len(labels)), labels].clip(1e-12)).mean())
