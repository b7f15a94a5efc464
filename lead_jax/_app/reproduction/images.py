"""Figures 2, 3, 8 and 9, on MNIST, and Figure 4, on CIFAR-10."""

import dataclasses
import functools

import jax
import numpy as np

from lead_jax._app.reproduction import tuning
from lead_jax._app.reproduction.study import Claim, Curves, Result, Study
from lead_jax._app.reproduction.tuning import Runs, final, listed, paper_settings
from lead_jax._problems.problem import Problem
from lead_jax._problems.supervised import supervised
from lead_jax._utils import plots
from lead_jax.data._dataset import Dataset, subsample

_PANELS = [("step", "loss"), ("bytes_sent", "loss")]
_LOGISTIC = {  # The split, the batch size and the baselines' settings.
    2: ("sorted", None, paper_settings((0.1, 0.2), 0.6, 0.6)),
    3: ("sorted", 512, paper_settings((0.05, 0.2), 0.6, 0.6)),
    8: ("shuffled", None, paper_settings((0.1, 0.4), 0.4, 0.6)),
    9: ("shuffled", 512, paper_settings((0.05, 0.2), 0.6, 0.6)),
}
_NETWORK = {  # The model, the training images, the steps and the seeds.
    "quick": ("cnn", 1_000, 20, 1),
    "standard": ("cnn", None, 4_000, 3),
    "full": ("alexnet-240mb", None, 10_000, 1),
}
_ALIKE = ("lead", "deep_squeeze", "choco_sgd")


def logistic(number: int, study: Study) -> Result:
    split, batch_size, paper = _LOGISTIC[number]
    steps, seeds = (
        study.steps or (40 if study.quick else 500 if batch_size else 200),
        study.seed_list(3),
    )
    batch_size = 32 if batch_size and study.quick else batch_size

    def trial(samples: int | None) -> tuning.Trial:
        dataset = _as_floats(subsample(study.datasets["mnist"], samples, None))
        return tuning.Trial(split, supervised("logistic", dataset, 8, split), steps, batch_size)

    main, proxy = (trial(800), None) if study.quick else (trial(None), trial(6_000))
    runs, chosen = tuning.compare(study, main, paper, seeds, proxy)
    claims = []
    for heading, methods in runs.items():
        if split == "shuffled":
            claims.append(_alike(methods, heading, 0.02))
            continue
        rivals = {name: run for name, run in methods.items() if name != "nids"}
        for word, test, values in (
            ("further", "final", {name: final(run) for name, run in rivals.items()}),
            ("faster", "mean", {name: _area(run) for name, run in rivals.items()}),
        ):
            text = f"LEAD's loss falls {word} ({heading.lower()})"
            test = f"The least {test} loss, NIDS aside"
            claims.append(Claim(text, test, listed(values), _least(values) == "lead"))
    method = (
        f"Softmax regression on {sum(main.problem.shares.counts):,} images of MNIST (pixels/255),"
        f" {split}, batch {batch_size or 'full'}, {steps} steps, {len(seeds)} seeds. {chosen}"
    ) + (" Tuning used 6,000 of the images and one seed." if proxy else "")
    return Result(plots.curves(runs, _PANELS), method, claims, tuning.as_table(runs))


def network(number: int, study: Study) -> Result:
    model, samples, steps, count = _NETWORK[study.size]
    steps, seeds = study.steps or steps, study.seed_list(count, count)
    dataset = subsample(study.datasets["cifar"], samples, None)
    runs: Runs = {}
    for split in ("shuffled", "sorted"):
        problem = supervised(model, dataset, 8, split)
        settings = paper_settings((0.05, 0.1), 0.2, 0.6)
        if split == "sorted":
            settings |= {"dgd": (0.05, 1.0), "DGD at η = 0.1": (0.1, 1.0)}
        runs[split.capitalize()] = {}
        for name, setting in settings.items():
            method = name.split()[0].lower()
            key = [model, problem.description["data_digest"], split, steps, method, setting]
            train = functools.partial(_train, problem, method, setting, steps)
            each = [study.kept([*key, seed], functools.partial(train, seed)) for seed in seeds]
            runs[split.capitalize()][name] = jax.tree.map(lambda *rows: np.stack(rows), *each)

    size = sum(leaf.nbytes for leaf in jax.tree.leaves(problem.params)) / 1e6
    description = (
        f"Size that ran: {model} ({size:.2f} MB, where the paper's AlexNet has 240 MB),"
        f" {len(dataset.labels):,} images, batch 64, {steps:,} steps, {len(seeds)} seed(s). All"
        " methods use the paper's settings. It gives none for the compressed baselines on sorted"
        " data, so they keep those for shuffled data."
    )
    claims = _network_claims(runs["Shuffled"], runs["Sorted"])
    return Result(plots.curves(runs, _PANELS), description, claims, tuning.as_table(runs))


def _network_claims(shuffled: dict[str, Curves], skewed: dict[str, Curves]) -> list[Claim]:
    budget = shuffled["lead"]["bytes_sent"][0, -1]
    for_bytes = {
        name: np.interp(budget, run["bytes_sent"][0], np.median(run["loss"], axis=0))
        for name, run in shuffled.items()
        if name != "qdgd"
    }
    ahead = max(for_bytes[name] for name in _ALIKE) < min(for_bytes["nids"], for_bytes["dgd"])
    ends = {name: final(run) for name, run in skewed.items()}
    compressed = {name: ends[name] for name in ("qdgd", "deep_squeeze", "choco_sgd")}
    areas = {name: _area(run) for name, run in skewed.items()}
    rises = {name: _rises(run) for name, run in skewed.items()}
    start = skewed["lead"]["loss"][0, 0]
    return [
        _alike(shuffled, "shuffled", 0.05),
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
            _least(areas) == "lead",
        ),
        Claim(
            "LEAD is the steadiest (sorted)",
            "No smaller sum of rises in the loss",
            listed(rises, ".2g"),
            rises["lead"] <= min(rises.values()),
        ),
        Claim(
            "DGD needs η = 0.05 (sorted)",
            "It ends higher at η = 0.1",
            listed({name: ends[name] for name in ("dgd", "DGD at η = 0.1")}),
            ends["DGD at η = 0.1"] > ends["dgd"],
        ),
    ]


def _train(problem: Problem, method: str, setting: tuning.Setting, steps: int, seed: int) -> Curves:
    trial, every = tuning.Trial("", problem, steps, 64), max(-(-steps // 20), min(steps // 4, 100))
    curves = tuning.curves_of(trial, method, [setting], [seed], every)
    return {name: curves[name][0, 0] for name in ("step", "loss", "bytes_sent")}


def _as_floats(dataset: Dataset) -> Dataset:
    """Converted once, since a full batch would convert every pixel in every step."""
    pixels = dataset.features.reshape(len(dataset.features), -1) / np.float32(255)
    return dataclasses.replace(dataset, features=pixels, test=None)


def _alike(methods: dict[str, Curves], heading: str, margin: float) -> Claim:
    ends = {name: final(methods[name]) for name in _ALIKE}
    return Claim(
        f"LEAD, DeepSqueeze and CHOCO-SGD are alike ({heading.lower()})",
        f"Final losses within {margin:.0%}",
        listed(ends),
        max(ends.values()) <= (1 + margin) * min(ends.values()),
    )


def _area(run: Curves) -> float:
    return float(np.median(run["loss"][:, 1:].mean(axis=1)))


def _rises(run: Curves) -> float:
    return float(np.median(np.diff(np.minimum(run["loss"], 1e9)).clip(0).sum(axis=1)))


def _least(values: dict[str, float]) -> str:
    return min(values, key=values.__getitem__)
