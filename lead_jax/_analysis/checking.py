"""ROC, calibration and RMSE from masked counts, for all models in the same four rounds.

The bins follow the pooled mean and spread of the predictions, and the outer two are open, so no
least or greatest value shows. Small bins are merged before any outcome is summed in them, as are
those that would be small once a member has taken out its own rows.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from lead_jax._analysis.disclosure import are_few
from lead_jax._analysis.fitting import Predictions
from lead_jax._analysis.results import Bin, Check, Fit
from lead_jax._pooling.contract import Pool, any_by_key, sum_by_key

_MOST_BINS, _BINS_OF_A_QUANTITY = 500, 10

Key = tuple[str, int]  # A model, and a column of its predictions.


def check(
    pool: Pool, fits: Mapping[str, Fit], own: Mapping[str, Sequence[Predictions]], least: int
) -> None:
    """`own` has each model's predictions at each site."""
    parts = [
        {
            (name, k): Predictions(p.predicted[:, k], p.observed[:, k])
            for name, p in zip(own, site, strict=True)
            for k in range(p.predicted.shape[1])
        }
        for site in zip(*own.values(), strict=True)
    ]
    if not parts:
        return

    def scores(key: Key, part: Predictions) -> np.ndarray:
        return fits[key[0]].regression.linear_scale(part.predicted)

    def moments(key: Key, part: Predictions) -> list[float]:
        values, errors = scores(key, part), part.predicted - part.observed
        return [values.sum(), values @ values, errors @ errors]

    given = [{key: moments(key, part) for key, part in site.items()} for site in parts]
    sums = sum_by_key(pool, "the predictions' sums and squared errors", given)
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

    places = [{key: bins(key, part) for key, part in site.items()} for site in parts]
    binned = [{k: np.bincount(at, minlength=size(k)) for k, at in h.items()} for h in places]
    counts = sum_by_key(pool, "the rows in each bin of the predictions", binned)
    merged = {key: merged_bins(values, least) for key, values in counts.items()}

    def too_few(key: Key, own: np.ndarray) -> np.ndarray:
        total, known = (_run_totals(np.bincount(merged[key], c)) for c in (counts[key], own))
        return are_few(total, known, least)

    flags = [{key: too_few(key, own) for key, own in site.items()} for site in binned]
    few = any_by_key(pool, "whether a run of bins has few rows beside a site's", flags)
    merged = {k: _joined(np.bincount(own, counts[k]), few[k])[own] for k, own in merged.items()}

    def in_bins(key: Key, part: Predictions, at: np.ndarray) -> np.ndarray:
        """And one sum of ranks in the unmerged bins, so that merging does not blur the AUC."""
        ranks = (counts[key].cumsum() - counts[key] / 2)[at] * bool(fits[key[0]].classes)
        sums = [np.bincount(merged[key][at], values, merged[key][-1] + 1) for values in part]
        return np.append(sums, ranks @ part.observed)

    summed = [{k: in_bins(k, h[k], at[k]) for k in h} for h, at in zip(parts, places, strict=True)]
    found = sum_by_key(
        pool, "the events' ranks, and predictions and outcomes in merged bins", summed
    )
    for key, values in found.items():
        (predicted, observed), ranks = values[:-1].reshape(2, -1), values[-1]
        fit, rows = fits[key[0]], np.bincount(merged[key], counts[key])
        if np.isnan([*sums[key], *predicted]).any():
            continue
        columns = rows.astype(int), predicted / rows, observed / rows
        own_bins = list(map(Bin, *(column.tolist() for column in columns)))
        label = fit.classes[key[1] if len(fit.classes) > 2 else 1] if fit.classes else ""
        auc = _area(ranks, observed.sum(), fit.rows_used) if fit.classes else None
        fit.checks.append(Check(label, math.sqrt(means[key][2]), own_bins, auc))


def merged_bins(counts: np.ndarray, least: float) -> np.ndarray:
    """For each bin, the number of the run of bins that it joins. Each run has `least` rows."""
    numbers, number, rows = np.zeros(len(counts), int), 0, 0
    for index, count in enumerate(counts):
        numbers[index], rows = number, rows + count
        if rows >= least:
            number, rows = number + 1, 0
    return np.minimum(numbers, max(number - 1, 0))


def _run_ends(bins: int) -> np.ndarray:
    """Of the runs of 1, 2, 4, ... bins from each bin on. Its longest run goes to the last bin."""
    return np.minimum(np.arange(bins)[:, None] + 2 ** np.arange(bins.bit_length() + 1), bins)


def _run_totals(counts: np.ndarray) -> np.ndarray:
    before = np.append(0, counts.cumsum())
    return before[_run_ends(len(counts))] - before[:-1, None]


def _joined(counts: np.ndarray, too_few: np.ndarray) -> np.ndarray:
    """Each bin's run, by the allowed runs that put the fewest pairs of rows together."""
    ends, pairs = _run_ends(len(counts)), np.where(too_few, np.inf, _run_totals(counts) ** 2)
    fewest_from = np.zeros(len(counts) + 1)
    for start in reversed(range(len(counts))):
        pairs[start] += fewest_from[ends[start]]
        fewest_from[start] = pairs[start].min()
    numbers, start = np.zeros(len(counts), int), 0
    while start < len(counts):
        start = ends[start, pairs[start].argmin()] if fewest_from[start] < np.inf else len(counts)
        numbers[start:] += 1
    return numbers


def _area(ranks: float, events: float, rows: int) -> float:
    """Mann and Whitney's, from the sum of the events' ranks, which start at a half."""
    return float((ranks - events**2 / 2) / (events * (rows - events)))
