"""Is a faulty site named, and an honest one left alone? Real sites in threads, on loopback.

    python -m experiments.faulty_sites DATA_FOLDER [images] [text] [honest]

DATA_FOLDER has mnist/, cifar10/ and languages/. The last site is the faulty one.
"""

import argparse
import concurrent.futures
import dataclasses
import functools
import logging
import re
import statistics
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import numpy as np
import optax

import lead_jax
from experiments.loopback import make_kits
from lead_jax._app.jobs import output
from lead_jax._app.jobs.folder import Row
from lead_jax._problems.loading import load
from lead_jax._problems.networks import Transformer
from lead_jax._problems.supervised import network_scores
from lead_jax.base import PyTree
from lead_jax.data._choices import Columns
from lead_jax.data._text import read_passages

FAULTS = ("hundredfold rate", "unscaled inputs", "random labels", "flipped labels")
_SKEW, _SCORED, _RATE = 0.9, 1000, 3e-3
Share = tuple[np.ndarray, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Task:
    """`groups` has each example's class or language, by which the sites differ."""

    name: str
    params: PyTree
    scores: Callable[[PyTree, np.ndarray], jax.Array]
    inputs: np.ndarray
    labels: np.ndarray
    groups: np.ndarray
    steps: int
    batch_size: int

    def loss(self, params: PyTree, inputs: np.ndarray, labels: np.ndarray) -> jax.Array:
        scores = self.scores(params, inputs)
        return optax.softmax_cross_entropy_with_integer_labels(scores, labels).mean()

    @functools.cached_property
    def compiled(self) -> tuple[Any, Any]:
        return jax.jit(self.loss), jax.jit(jax.grad(self.loss))


class Ending(NamedTuple):
    named: list[str]
    by: str = ""
    losses: dict[str, float] | None = None


def digits(folder: Path) -> Task:
    dataset = load(str(folder / "mnist"), Columns(images=True))
    pixels = np.asarray(dataset.features).reshape(-1, 14, 2, 14, 2).mean((2, 4), np.float32) / 255
    inputs, labels = pixels.reshape(len(pixels), -1), dataset.labels.astype(np.int32)
    model = nn.Sequential([nn.Dense(64), nn.relu, nn.Dense(64), nn.relu, nn.Dense(10)])
    params = model.init(jax.random.key(0), inputs[:1])
    return Task("MNIST", params, model.apply, inputs, labels, labels, 800, 16)  # type: ignore[arg-type]


def photos(folder: Path) -> Task:
    dataset = load(str(folder / "cifar10"), Columns(images=True))
    inputs, labels = np.asarray(dataset.features), np.unique(dataset.labels, return_inverse=True)[1]
    model, scores = network_scores("cnn", 10)
    params = model.init(jax.random.key(0), inputs[:1])["params"]
    return Task("CIFAR-10", params, scores, inputs, labels, labels, 2000, 4)


def languages(folder: Path) -> Task:
    dataset, model = read_passages(str(folder / "languages"), 33, None, None), Transformer(32)
    passages = np.asarray(dataset.features, np.int32)
    params = model.init(jax.random.key(0), passages[:1, :-1])
    inputs, labels = passages[:, :-1], passages[:, 1:]
    return Task("Languages", params, model.apply, inputs, labels, dataset.labels, 1500, 4)  # type: ignore[arg-type]


def skewed(task: Task, sites: int, skew: float) -> list[Share]:
    """The share `skew` of the examples is sorted by its group, and the rest is dealt at random."""
    rng, order = np.random.default_rng(0), np.argsort(task.groups, kind="stable")
    loose = rng.random(len(order)) > skew
    order[loose] = rng.permutation(order[loose])
    return [(task.inputs[rows], task.labels[rows]) for rows in np.array_split(order, sites)]


def by_group(task: Task) -> list[Share]:
    owns = (task.groups == group for group in np.unique(task.groups))
    return [(task.inputs[own], task.labels[own]) for own in owns]


def far_apart_in_size(task: Task, sites: int) -> list[Share]:
    """The last site has a hundredth of the others' examples, and all are skewed."""
    *others, (inputs, labels) = skewed(task, sites, _SKEW)
    kept = np.random.default_rng(0).permutation(len(labels))[: len(labels) // 100]
    return [*others, (inputs[kept], labels[kept])]


def at_a_site(task: Task, kit: Path, sites: int, share: Share, fault: str | None) -> Ending:
    (inputs, labels), (loss, gradient), rng = share, task.compiled, np.random.default_rng(0)
    is_text = labels.ndim == 2
    classes, scale = 256 if is_text else 10, 1
    if fault == "random labels":
        labels = rng.integers(classes, size=labels.shape, dtype=np.int32)
    elif fault == "flipped labels":
        labels = classes - 1 - labels
    elif fault == "unscaled inputs" and is_text:  # Bytes have no scale. This sums the loss instead.
        scale = task.batch_size * labels.shape[1]
    elif fault == "unscaled inputs":
        inputs = 255 * inputs
    rate = optax.linear_schedule(_RATE * (100 if fault == "hundredfold rate" else 1), 0, task.steps)
    tx = lead_jax.local_lead(optax.adamw(rate), lead_jax.topology.one_peer(sites))
    scored = rng.permutation(len(labels))[:_SCORED]
    try:
        with lead_jax.Site(kit, tx, task.params, examples=len(labels), wait=120) as site:
            while site.step < task.steps:
                batch = rng.integers(len(labels), size=task.batch_size)
                grads = gradient(site.params, inputs[batch], labels[batch])
                site.update(grads if scale == 1 else optax.tree.scale(scale, grads))
            site.finish()
            found = site.evaluate(
                lambda params, _: {"loss": loss(params, inputs[scored], labels[scored])},
                len(scored),
            )
    except lead_jax.SuspectSite as suspect:
        return Ending([suspect.site], f"its gradients, in step {site.step}")
    except ValueError as refusal:
        if "other settings" not in str(refusal):
            raise
        return Ending([kit.name], "its optimizer, before any step")
    losses = {name: float(scores["loss"]) for name, scores in found.by_site.items()}
    if refused := [name for name in _names(sites) if name not in losses]:
        return Ending(refused, "its optimizer, before any step")
    return Ending(site.suspects, "its loss" if site.suspects else "", losses)


def run(task: Task, case: str, shares: list[Share], fault: str | None = None) -> Row:
    sites, faults = len(shares), [*[None] * (len(shares) - 1), fault]
    with (
        tempfile.TemporaryDirectory() as folder,
        concurrent.futures.ThreadPoolExecutor(sites) as threads,
    ):
        kits = make_kits(Path(folder), _names(sites))
        endings = list(
            threads.map(functools.partial(at_a_site, task), kits, [sites] * sites, shares, faults)
        )
    named = {",".join(ending.named) or "nobody" for ending in endings}
    row: Row = {"data": task.name, "sites": sites, "case": case, "named": " / ".join(sorted(named))}
    row["by"] = re.sub(r", in step \d+", "", endings[-1].by) or None
    if losses := endings[0].losses:
        judged = _names(sites)[-1] if fault else max(losses, key=losses.__getitem__)
        row["loss"] = losses.pop(judged)
        row["over the others' median"] = row["loss"] / statistics.median(losses.values())
        print(losses, file=sys.stderr)
    print(row, file=sys.stderr)
    return row


def with_faults(task: Task) -> Iterator[Row]:
    for sites in (3, 8):
        shares = skewed(task, sites, _SKEW)
        yield run(task, "no fault", shares)
        yield from (run(task, fault, shares, fault) for fault in FAULTS)


def honest(folder: Path) -> Iterator[Row]:
    cifar, text, mnist = photos(folder), languages(folder), digits(folder)
    yield from (run(task, "sorted", skewed(task, n, 1)) for task in (mnist, cifar) for n in (3, 8))
    yield run(text, "a language each", by_group(text))
    for task in (mnist, text):
        yield from (
            run(task, "one is 100 times smaller", far_apart_in_size(task, n)) for n in (3, 8)
        )


def _names(sites: int) -> list[str]:
    return list("abcdefgh"[:sites])


def main() -> None:
    sections: dict[str, Callable[[Path], Iterator[Row]]] = {
        "images": lambda folder: with_faults(digits(folder)),
        "text": lambda folder: with_faults(languages(folder)),
        "honest": honest,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(sections)} (default: all)")
    args = parser.parse_args()
    logging.getLogger("lead_jax.site").setLevel(logging.ERROR)
    print(
        output.table(
            [row for name in args.sections or sections for row in sections[name](args.data)]
        )
    )


if __name__ == "__main__":
    main()
