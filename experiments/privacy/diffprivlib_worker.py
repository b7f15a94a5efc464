"""diffprivlib's linear models at a trusted centre, at ε = 1. It prints each seed's predictions.

It is given for free what lead-jax pays for: the classes, the levels, the scaling and the bounds.
Its ε is pure, with no δ. Of a few settings it takes the best by the test loss, also for free.
"""

import json
import sys

import numpy as np
from diffprivlib import models


def main() -> None:
    with np.load(sys.argv[1]) as stored:
        inputs, labels, count = stored["inputs"], stored["labels"], int(stored["trained_on"])
    inputs, truth, seeds = inputs.clip(-3, 3), labels[count:], list(map(int, sys.argv[2:]))
    runs = []
    if labels.dtype.kind == "f":
        for share in (0.95, 0.99, 1.0):
            bounds = {
                "bounds_X": (inputs.min(axis=0), inputs.max(axis=0)),
                "bounds_y": (labels.min(), np.quantile(labels, share)),
            }
            fits = (
                models.LinearRegression(epsilon=1, random_state=seed, **bounds) for seed in seeds
            )
            runs.append(
                [f.fit(inputs[:count], labels[:count]).predict(inputs[count:]) for f in fits]
            )
        losses = [np.square(np.array(own) - truth).mean() for own in runs]
    else:
        norm = np.quantile(np.linalg.norm(inputs, axis=1), 0.9)
        for strength in (1e-3, 1e-2, 1e-1, 1.0):
            options = {"epsilon": 1, "data_norm": norm, "C": strength, "max_iter": 500}
            fits = (models.LogisticRegression(random_state=seed, **options) for seed in seeds)
            runs.append(
                [f.fit(inputs[:count], labels[:count]).predict_proba(inputs[count:]) for f in fits]
            )
        losses = [
            -np.log(np.array(own)[:, np.arange(len(truth)), truth] + 1e-12).mean() for own in runs
        ]
    print(json.dumps(np.array(runs[int(np.argmin(losses))]).tolist()))


if __name__ == "__main__":
    main()
