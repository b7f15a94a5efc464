"""Figure 4: AlexNet on CIFAR-10.

A run is long, so the grid is searched on a cheaper proxy. The proxy's best cell and the paper's
setting then both run at size, and the better one counts.
"""

import dataclasses
import sys
from typing import Any, NamedTuple

import jax
import numpy as np

from lead_jax._app.jobs.recipes import Recipe
from lead_jax._app.reproduction import tuning
from lead_jax._app.reproduction.paper import Claim, Paper, Result
from lead_jax._app.reproduction.tuning import RATES, Entrant, Runs, in_words
from lead_jax._app.reproduction.verdicts import (
    ALIKE,
    PANELS,
    alike,
    area,
    final,
    least,
    listed,
    rises,
)
from lead_jax._app.studies.trials import Cell, Curves, Trial
from lead_jax._problems.supervised import supervised, with_network
from lead_jax._utils import checks, plots
from lead_jax._utils.labels import LABELS
from lead_jax.compression import quantize
from lead_jax.data._dataset import subsample

_PAPER = tuning.paper_entrants((0.05, 0.1), 0.2, 0.6)
_BASELINES = ("qdgd", "deep_squeeze", "choco_sgd")
_EVERY_STEP = "Local LEAD, every step"
_POINTS, _EVALUATED = 20, 512  # Of a curve, and the images of each agent behind a point.
_CURVES = ("step", "loss", "bytes_sent")


class Size(NamedTuple):
    network: dict[str, Any]  # AlexNet's options.
    batch_size: int
    steps: int


_SIZES = {  # The figure's, and the proxy's. The quick mode takes the paper's settings untuned.
    "quick": (Size({"thinning": 16}, 8, 20), None),
    "standard": (Size({"thinning": 4}, 64, 1_500), Size({"thinning": 8}, 16, 500)),
    "full": (Size({"full": True}, 64, 10_000), Size({}, 64, 1_000)),
}


def figure(number: int, paper: Paper) -> Result:
    runs: Runs = {}
    chosen, every_run = [], {}
    for split in ("shuffled", "sorted"):
        main, proxy = trials(paper, split)
        runs[split.capitalize()], settings = {}, []
        for name, entrant in entrants(split, tuned=proxy is not None).items():
            print(f"  {LABELS.get(name, name)}, {split}", file=sys.stderr, flush=True)
            found = tuning.contest(paper, main, proxy, name, entrant, paper.seed_list(1, 1), 2)[0]
            tried = {cell: {k: run[k] for k in _CURVES} for cell, run in found.items()}
            every_run[split, name] = tried
            best = min(tried, key=lambda cell: final(tried[cell]))
            runs[split.capitalize()][name] = tried[best]
            settings.append(f"{LABELS.get(name, name)} {in_words(best)}")
        chosen.append(f"Chosen for {split} data: {'; '.join(settings)}.")

    search = "The paper's settings, untuned."
    if proxy:
        search = (
            f"Every method was tuned on the paper's whole grid, with {_size_of(proxy)}. The best"
            " cell and the paper's setting both ran at size, and the lower final loss counts."
        )
    description = (
        f"Size that ran: {_size_of(main)}, {len(paper.seed_list(1, 1))} seed(s). The paper's"
        f" AlexNet has 240 MB. Losses are taken on up to {8 * _EVALUATED:,} training images."
        f" {search} "
    ) + " ".join(chosen)
    dgd = {dict(cell)["learning_rate"]: run for cell, run in every_run["sorted", "dgd"].items()}
    shuffled, skewed = ({name: row[name] for name in _PAPER} for row in runs.values())
    claims = _claims(shuffled, skewed, dgd)
    table = {
        f"{split.capitalize()}, {in_words(cell)}, {name}": {name: run}
        for (split, name), tried in every_run.items()
        for cell, run in tried.items()
    }
    return Result(plots.curves(runs, PANELS), description, claims, tuning.as_table(table))


def trials(paper: Paper, split: str) -> tuple[Trial, Trial | None]:
    """The figure's, and its proxy."""
    checks.optional_module("flax", "flax")
    from lead_jax._problems.networks import AlexNet

    dataset = subsample(paper.datasets["cifar"], 1_000 if paper.quick else None, None)
    images = dataclasses.replace(supervised("cnn", dataset, 8, split), evaluated=_EVALUATED)

    def trial(size: Size, steps: int, points: int) -> Trial:
        module = AlexNet(len(images.description["classes"]), **size.network)
        name, problem = f"{split} {size.network}", with_network(images, module)
        return Trial(name, problem, steps, size.batch_size, -(-steps // points))

    size, proxy = _SIZES[paper.size]
    steps = paper.steps or size.steps
    return trial(size, steps, _POINTS), proxy and trial(proxy, min(proxy.steps, steps), 5)


def entrants(split: str, tuned: bool) -> dict[str, Entrant]:
    rates: list[Cell] = [(("learning_rate", rate),) for rate in RATES]
    found = dict(_PAPER)
    for name in ("nids", "centralized"):
        found[name] = Entrant(name, rates, [rates[2]])
    found["dgd"] = Entrant("dgd", rates, rates[1:3] if split == "sorted" else [rates[2]])
    found["local_lead"] = Entrant(
        "local_lead", rates, [] if tuned else [rates[2]], Recipe(every=20)
    )
    if tuned:  # With LEAD's bytes.
        grid = [(*rate, ("dual_rate", dual)) for rate in rates for dual in (0.003, 0.015, 0.1)]
        recipe = Recipe(every=1, compressor=quantize(2, rounding="nearest"))
        found[_EVERY_STEP] = Entrant("local_lead", grid, [], recipe)
    return found


def _size_of(trial: Trial) -> str:
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(trial.problem.params)) / 1e6
    return f"an AlexNet of {size:.3g} MB, batch {trial.batch_size}, {trial.steps:,} steps"


def _claims(
    shuffled: dict[str, Curves], skewed: dict[str, Curves], dgd: dict[float, Curves]
) -> list[Claim]:
    budget = shuffled["lead"]["bytes_sent"][0, -1]
    for_bytes = {
        name: np.interp(budget, run["bytes_sent"][0], np.median(run["loss"], axis=0))
        for name, run in shuffled.items()
        if name != "qdgd"
    }
    ahead = max(for_bytes[name] for name in ALIKE) < min(for_bytes["nids"], for_bytes["dgd"])
    compressed = {name: final(skewed[name]) for name in _BASELINES}
    areas = {name: area(run) for name, run in skewed.items()}
    risen = {name: rises(run) for name, run in skewed.items()}
    start = skewed["lead"]["loss"][0, 0]
    return [
        alike(shuffled, "shuffled", 0.05),
        Claim(
            "They are ahead of the uncompressed methods by bits (shuffled)",
            "Lower losses for LEAD's bytes",
            listed(for_bytes),
            ahead,
        ),
        Claim(
            "The compressed baselines diverge (sorted)",
            f"Each ends above its first loss, {start:.3g}",
            listed(compressed),
            min(compressed.values()) > start,
        ),
        Claim(
            "LEAD is the fastest (sorted)",
            "The least mean loss",
            listed(areas),
            least(areas) == "lead",
        ),
        Claim(
            "LEAD is the steadiest (sorted)",
            "No smaller sum of rises in the loss",
            listed(risen, ".2g"),
            risen["lead"] <= min(risen.values()),
        ),
        Claim(
            "DGD needs η = 0.05 (sorted)",
            "It ends higher at η = 0.1",
            listed({f"η = {rate}:": final(dgd[rate]) for rate in (0.05, 0.1)}),
            final(dgd[0.1]) > final(dgd[0.05]),
        ),
    ]
