"""ROC, calibration and RMSE from masked counts, for all models in the same three rounds.

The bins follow the pooled mean and spread of the predictions, and the outer two are open, so no
least or greatest value shows. Small bins are merged before any outcome is summed in them.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from lead_jax._analysis.fitting import Predictions
from lead_jax._analysis.pool import PlanPool, totals
from lead_jax._analysis.results import Bin, Check, Fit

_MOST_BINS, _BINS_OF_A_QUANTITY = 500, 10
_TINY = 1e-15

Key = tuple[str, int]  # A model, and a column of its predictions.


def check(
    pool: PlanPool, fits: Mapping[str, Fit], own: Mapping[str, Sequence[Predictions]], least: int
) -> None:
    """`own` has each model's predictions at each holder."""
    parts = [
        {
            (name, k): Predictions(p.predicted[:, k], p.observed[:, k])
            for name, p in zip(own, holder, strict=True)
            for k in range(p.predicted.shape[1])
        }
        for holder in zip(*own.values(), strict=True)
    ]
    if not parts:
        return

    def scores(key: Key, part: Predictions) -> np.ndarray:
        """On the scale of the linear predictor, where they are nearly normal."""
        if fits[key[0]].classes:
            return special.logit(part.predicted.clip(_TINY, 1 - _TINY))
        is_count = fits[key[0]].family == "poisson"
        return np.log(part.predicted.clip(_TINY)) if is_count else part.predicted

    def moments(key: Key, part: Predictions) -> list[float]:
        values, errors = scores(key, part), part.predicted - part.observed
        return [values.sum(), values @ values, errors @ errors]

    given = [{key: moments(key, part) for key, part in holder.items()} for holder in parts]
    sums = totals(pool, "the predictions' sums and squared errors", given)
    means = {key: np.nan_to_num(values) / fits[key[0]].rows_used for key, values in sums.items()}

    def size(key: Key) -> int:
        most = _MOST_BINS if fits[key[0]].classes else _BINS_OF_A_QUANTITY
        return int(np.clip(fits[key[0]].rows_used // least, 1, most))

    def bins(key: Key, part: Predictions) -> np.ndarray:
        mean, square, _ = means[key]
        normal = special.ndtri(np.arange(1, size(key)) / size(key))
        edges = mean + math.sqrt(max(square - mean**2, 0)) * normal
        # In float32, rows that are alike fall in one bin however each machine has rounded them.
        return np.searchsorted(edges.astype("f"), scores(key, part).astype("f"))

    places = [{key: bins(key, part) for key, part in holder.items()} for holder in parts]
    given = [{k: np.bincount(at, minlength=size(k)) for k, at in h.items()} for h in places]  # type: ignore[misc]
    counts = totals(pool, "the rows in each bin of the predictions", given)
    merged = {key: merged_bins(values, least) for key, values in counts.items()}

    def in_bins(key: Key, part: Predictions, at: np.ndarray) -> list[np.ndarray]:
        return [np.bincount(merged[key][at], values, merged[key][-1] + 1) for values in part]

    given = [{k: in_bins(k, h[k], at[k]) for k in h} for h, at in zip(parts, places, strict=True)]  # type: ignore[misc]
    found = totals(pool, "predictions and outcomes, summed in merged bins", given)
    for key, (predicted, observed) in found.items():
        fit, rows = fits[key[0]], np.bincount(merged[key], counts[key])
        if np.isnan([*sums[key], *predicted]).any():
            continue
        columns = rows.astype(int), predicted / rows, observed / rows
        own_bins = list(map(Bin, *(column.tolist() for column in columns)))
        label = fit.classes[key[1] if len(fit.classes) > 2 else 1] if fit.classes else ""
        auc = _area(observed, rows - observed) if fit.classes else None
        fit.checks.append(Check(label, math.sqrt(means[key][2]), own_bins, auc))


def merged_bins(counts: np.ndarray, least: float) -> np.ndarray:
    """For each bin, the number of the run of bins that it joins. Each run has `least` rows."""
    numbers, number, rows = np.zeros(len(counts), int), 0, 0
    for index, count in enumerate(counts):
        numbers[index], rows = number, rows + count
        if rows >= least:
            number, rows = number + 1, 0
    return np.minimum(numbers, max(number - 1, 0))


def _area(events: np.ndarray, others: np.ndarray) -> float:
    """A pair of rows in one bin counts as a tie."""
    return float(events @ (others.cumsum() - others / 2) / (events.sum() * others.sum()))
