"""What a private model says of its data: its columns, its classes and their scaling.

Only the header and the number of rows are public. All else is declared, or comes from a survey.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from lead_jax._pooling.contract import Pool
from lead_jax._privacy import scaling, survey, units
from lead_jax._privacy.accounting import Release
from lead_jax._privacy.survey import Survey
from lead_jax._tables import encoding, levels, private_table
from lead_jax._tables.classes import FEW_CLASSES, MOST_CLASSES, respelt
from lead_jax._tables.policy import Refusal
from lead_jax.data import _numbers
from lead_jax.data._choices import Rules
from lead_jax.data._dataset import Dataset, Feature, dense
from lead_jax.data._spelling import level_key

_SPREADS = 2.5  # A scaled value is cut off here.
_MOST_OUTSIDE = 0.03  # The share of the rows that may have none of the classes that were found.
# A rare class need not be found, if the common one says what it is called.
_PAIRS = ((0, 1), ("no", "yes"), ("false", "true"), ("n", "y"), ("negative", "positive"))


class Asked(NamedTuple):
    """`classify` is None where the user has not said whether the target has classes."""

    epsilon: float
    delta: float
    classify: bool | None
    classes: str | None


class Holder(Protocol):
    """The rows of one site, or of all in a simulation, with their noise and their accounts.

    Attributes:
        holders: Those who hold rows apart.
        own_noise, total_noise: Over the noise that a trusted centre would add to a sum.
    """

    pool: Pool
    holders: int
    own_noise: float
    total_noise: float

    def pay(self, cost: list[Release]) -> None:
        """For the whole survey, before any of it."""

    def normal(self, size: int) -> np.ndarray: ...

    def heard(self, answer: object) -> None:
        """Is given each answer of the pool, on which the later questions depend."""


def surveyed(dataset: Dataset, asked: Asked, rows: int, holder: Holder) -> dict[str, Any]:
    """For the model's description. `rows` are those of all holders, or else their units."""
    if dataset.units is not None:  # One row stands for its unit, so that a unit moves a sum as one.
        places = units.one_row_of_each(dataset.units, holder.normal(len(dataset.units)))
        dataset = dataclasses.replace(
            dataset, features=dataset.features[places], labels=dataset.labels[places]
        )
    return _Surveying(dataset, asked, rows, holder).description()


def settled(dataset: Dataset, description: dict[str, Any]) -> Dataset:
    """The examples with the features and the labels that the survey found."""
    if not dataset.encoding:
        return dataset
    agreed = description["encoding"]
    return private_table.with_features(dataset, agreed["features"], agreed["outcome"])


def scaled_columns(dataset: Dataset) -> np.ndarray:
    """Which inputs need a centre and a spread. Pixels and LIBSVM's columns come scaled."""
    if dataset.encoding:
        features = dataset.encoding["features"]
        widths = [len(encoding.names_of([feature])) for feature in features]
        return np.repeat([feature["kind"] != "hashed" for feature in features], widths)
    is_plain = dataset.features.ndim == 2 and isinstance(dataset.features, np.ndarray)
    return np.ones(dataset.features.shape[1] * is_plain, bool)


def with_scaling(
    dataset: Dataset, is_quantity: bool, learn: Callable[[np.ndarray], Any], clip: float
) -> dict[str, Any]:
    """The description's entries for the inputs, the target and the gaps. A gap gets the centre."""
    numeric, about = scaled_columns(dataset), dict[str, Any]()
    columns = np.zeros((len(dataset.labels), 0))
    if numeric.any():
        columns = dense(dataset.features[:, np.flatnonzero(numeric)])
    if is_quantity or numeric.any():
        centres, spreads = learn(
            (np.c_[columns, dataset.labels] if is_quantity else columns).astype(float)
        )
    if is_quantity:
        about["target"] = {"mean": float(centres[-1]), "scale": float(spreads[-1])}
    if numeric.any():
        mean, scale = np.zeros(len(numeric)), np.ones(len(numeric))
        mean[numeric], scale[numeric] = centres[: numeric.sum()], spreads[: numeric.sum()]
        about |= {"mean": mean.tolist(), "scale": scale.tolist(), "clip": clip}
    if dataset.encoding:
        fills = dict(zip(dataset.feature_names, about.get("mean", ()), strict=False))
        features = [
            f | {"fill": fills[f["name"]]} if "fill" in f else f
            for f in dataset.encoding["features"]
        ]
        about["encoding"] = dataset.encoding | {"features": features}
    return about | {
        "features": list(dataset.feature_names),
        "input_shape": list(dataset.features.shape[1:]),
    }


def as_classes(names: list[str], are_numbers: bool, rules: Rules | None) -> list[Any]:
    """Distinct and in order. `rules` are those of a table."""
    numbers = [_numbers.parse(name, ".") for name in names]
    if are_numbers and None not in numbers:
        return sorted({int(n) if n % 1 == 0 else n for n in numbers if n is not None})
    spelt = {level_key(name, any_case=True): name for name in sorted(names, reverse=True)}
    classes = sorted(spelt.values())
    return levels.in_order(classes, rules) if rules and rules.levels_in_order else classes


class _Surveying:
    """Making one fixes the survey's cost, from public figures alone, and pays it."""

    def __init__(self, dataset: Dataset, asked: Asked, rows: int, holder: Holder) -> None:
        self._dataset, self._asked, self._holder = dataset, asked, holder
        self._multiplier = survey.round_multiplier(asked.epsilon, asked.delta)
        noise, is_table = self._multiplier * holder.total_noise, dataset.encoding is not None
        self._survey = Survey(rows, noise, self._noised_total)
        self._has_text = is_table or bool(
            holder.pool.any(
                "whether the labels are stored as text", [dataset.labels.dtype.kind == "U"]
            )
        )
        features = dataset.encoding["features"] if dataset.encoding else []
        self._slots = [index for index, f in enumerate(features) if f["kind"] == "number"]
        self._for_kinds = survey.rounds_for(noise * math.sqrt(len(self._slots)), rows / 12, 12)
        is_known = asked.classes or asked.classify is False or dataset.labels.dtype == bool
        # One round names an image's class that has a 25th of the rows. A table's may be rarer.
        self._for_counts = (
            0 if is_known else survey.rounds_for(noise, rows / (1000 if is_table else 120), 8)
        )
        may_be_a_quantity = not (asked.classes or asked.classify)
        rounds = self._for_kinds + self._for_counts + survey.TAIL_ROUNDS * may_be_a_quantity
        rounds += scaling.SUMS if may_be_a_quantity or scaled_columns(dataset).any() else 0
        self._cost = [Release(1.0, self._multiplier, rounds)] if rounds else []
        self._names: tuple[Release, int] | None = None
        if self._has_text and not is_known:
            self._names = survey.cost_of_names(asked.epsilon, asked.delta, rows / holder.holders)
            self._cost.append(self._names[0])
        self._rounds_left: float = rounds + (self._names[1] if self._names else 0)
        holder.heard(dataset.feature_names)
        holder.pay(self._cost)

    def description(self) -> dict[str, Any]:
        dataset, classes = self._dataset, self._classes()
        if dataset.encoding:
            is_text = classes is not None and isinstance(classes[0], str)
            outcome = dataset.encoding["outcome"] | {"kind": "category" if is_text else "number"}
            dataset = private_table.with_features(dataset, self._features(), outcome)  # type: ignore[arg-type]
        elif classes is None and self._has_text:
            raise Refusal("The target holds text. Use --problem logistic.")
        about = with_scaling(
            dataset, classes is None, lambda own: self._scaling(own, classes), _SPREADS
        )
        if target := about.get("target"):
            size, bound = self._survey.tail((dataset.labels - target["mean"]) / target["scale"])
            about["target"] = target | {"scale": size * target["scale"], "bound": bound / size}
        about |= {"classes": classes} if classes else {}
        return about | {"paid": [list(release) for release in self._cost]}

    def _noised_total(self, about: str, part: np.ndarray, rounds: float) -> np.ndarray:
        self._use(rounds)
        holder = self._holder
        size = holder.own_noise * self._multiplier / math.sqrt(rounds)
        total = holder.pool.sum(about, [part + size * holder.normal(part.size).reshape(part.shape)])
        holder.heard(total.tolist())
        return total

    def _use(self, rounds: float) -> None:
        self._rounds_left -= rounds
        if self._rounds_left < -1e-9:
            raise AssertionError("The survey would spend more than it has paid for.")

    def _features(self) -> list[Feature]:
        assert self._dataset.encoding
        features, unused = self._dataset.encoding["features"], set()
        if self._slots:
            places = private_table.places_of(features)
            numbers = self._dataset.features[:, np.concatenate([places[i] for i in self._slots])]
            found = self._survey.kinds(~np.isnan(dense(numbers)), self._for_kinds)
            for slot, has_numbers, has_others in zip(self._slots, *found, strict=True):
                unused |= {slot} if not has_numbers else set() if has_others else {slot + 1}
        return [feature for index, feature in enumerate(features) if index not in unused]

    def _scaling(
        self, columns: np.ndarray, classes: list[Any] | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """It takes all the rounds that are left."""
        rounds = (self._rounds_left - (0 if classes else survey.TAIL_ROUNDS)) / scaling.SUMS
        own = self._survey
        return scaling.learn(
            columns,
            own.rows,
            own.noise(rounds),
            lambda part: own.sum("sums for the scaling", part, rounds),
        )

    def _classes(self) -> list[Any] | None:
        """None for a quantity."""
        dataset, asked, labels = self._dataset, self._asked, self._dataset.labels
        is_table = dataset.encoding is not None
        if asked.classes:
            names = [name.strip() for name in asked.classes.split(",")]
            classes = as_classes(
                names, is_table or not self._has_text, Rules() if is_table else None
            )
            if not 2 <= len(classes) <= MOST_CLASSES or "" in names:
                raise Refusal("--classes needs two names or more, as in --classes no,yes.")
            return [False, True] if labels.dtype == bool else classes
        if asked.classify is False or labels.dtype == bool:
            return None if asked.classify is False else [False, True]

        are_words = self._has_text
        if is_table or not self._has_text:
            numbers = private_table.as_numbers(labels) if is_table else labels.astype(float)
            is_a_word = (
                np.isnan(numbers) & (labels != "") if is_table else np.zeros(len(labels), bool)
            )
            found, outside, are_words = self._survey.whole_numbers(
                numbers, is_a_word, self._for_counts
            )
            classes = _completed(found)
        if are_words:
            classes, outside = self._named_classes(1 if is_table else self._for_counts)
        are_whole = len(classes) >= 2 and outside <= _MOST_OUTSIDE * self._survey.rows
        if (
            asked.classify is None
            and not are_words
            and not (are_whole and len(classes) <= FEW_CLASSES)
        ):
            return None
        if not are_whole:
            raise Refusal(
                f"The budget could name only the classes {classes[:12]}, and the target has others"
                " with too few rows for that. List them all, as in --classes no,yes."
            )
        return classes

    def _named_classes(self, rounds: int) -> tuple[list[Any], float]:
        """With the rows that surely have others."""
        assert self._names
        holder, labels = self._holder, self._dataset.labels.astype(str)
        self._use(self._names[1])
        common = survey.common_names(labels[labels != ""], self._names[0], holder.normal)
        fitting = [name for name in common if len(name.encode()) <= levels.LONGEST_NAME]
        holder.heard(
            names := holder.pool.names("the classes that pass a noised threshold", [fitting])
        )
        classes = _completed(as_classes(names, False, Rules() if self._dataset.encoding else None))
        is_outside = (labels != "") & ~np.isin(respelt(labels, classes), classes)
        return classes, self._survey.rows_outside(is_outside, rounds)


def _completed(classes: list[Any]) -> list[Any]:
    """Add a lone class's usual partner."""
    if len(classes) != 1:
        return classes
    (found,) = classes
    for pair in _PAIRS:
        for spell in (str.lower, str.title, str.upper):
            if found in (spelt := [spell(n) if isinstance(n, str) else n for n in pair]):
                return spelt
    return classes
