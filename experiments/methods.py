"""Each method's rounds and bytes to 1e-8 on the linear regression: python -m experiments.methods"""

import functools

import jax
import numpy as np

import lead_jax
from lead_jax._app.jobs.recipes import LABELS, Recipe, accepted, make_optimizer
from lead_jax._problems.synthetic import linear_regression

_STEPS, _TARGET = 1200, 1e-8
_RATES = [0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35]
_GAMMAS = [0.1, 0.2, 0.4, 0.6, 0.8, 1.0, 1.3]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    problem, ring = linear_regression(), lead_jax.topology.ring(8)
    print("| Method | η | γ | Steps | kB sent | Least distance |\n|---|---|---|---|---|---|")
    for name, label in LABELS.items():
        result = lead_jax.sweep(
            problem.loss_fn,
            problem.params,
            problem.shares,
            functools.partial(make_optimizer, name, ring, Recipe()),
            {"learning_rate": _RATES, "gamma": _GAMMAS if "gamma" in accepted(name) else [np.nan]},
            _STEPS,
            every=5,
            optimum=problem.optimum,
        )
        distances = np.nan_to_num(result["distance"][:, :, 0], nan=np.inf, posinf=np.inf)
        needed = np.where(distances < _TARGET, result.steps, np.inf).min(axis=-1)
        reached = np.isfinite(needed).any()
        i, j = np.unravel_index((needed if reached else distances[..., -1]).argmin(), needed.shape)
        sent = result["bytes_sent"][i, j, 0, np.argmax(distances[i, j] < _TARGET)]
        costs = f"{needed[i, j]:.0f} | {sent / 1e3:,.0f}" if reached else "never | "
        gamma = f"{result.axes['gamma'][j]:g}".replace("nan", "")
        print(
            f"| {label} | {_RATES[i]} | {gamma} | {costs} | {distances[i, j].min():.0e} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
