"""Draw the manual's picture of DGD and LEAD: python -m experiments.paths"""

from pathlib import Path

import jax
import numpy as np
import optax

import lead_jax
from lead_jax._utils import plots

OWN_OPTIMA = np.array([[0.0, 2.0], [2.4, 1.4], [1.6, -0.8]], np.float32)


def path_of(tx: optax.GradientTransformation) -> np.ndarray:
    def step(carry: tuple, _: None) -> tuple[tuple, jax.Array]:
        updates, state = tx.update(carry[0] - OWN_OPTIMA, carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), carry[0]

    start = np.full((3, 2), -1.0, np.float32)
    return np.asarray(jax.lax.scan(step, (start, tx.init(start)), length=400)[1])


def main() -> None:
    graph = lead_jax.topology.from_matrix(0.85 * np.eye(3) + 0.05)
    methods = {
        "Gossip alone: the agents end apart": lead_jax.dgd(0.1, graph),
        "LEAD, at 2 bits: all reach the optimum": lead_jax.lead(0.1, graph, gamma=2),
    }
    figure, (axes,) = plots.grid_of_axes(1, 2)
    for axis, (title, tx) in zip(axes, methods.items(), strict=True):
        for own, path, colour in zip(
            OWN_OPTIMA, path_of(tx).swapaxes(0, 1), plots.PALETTE, strict=False
        ):
            (line,) = axis.plot(*path.T, "-o", color=colour, markevery=[-1])
            (cross,) = axis.plot(*own, "x", color=colour)
        (star,) = axis.plot(*OWN_OPTIMA.mean(axis=0), "k*", markersize=15, fillstyle="none")
        axis.set(title=title, xticks=[], yticks=[])
    shown = {"An agent's path, and its end": line, "Its own optimum": cross, "The optimum": star}
    plots.legend(figure, shown.items(), 3)
    plots.save(figure, Path("docs/figures/paths.png"))


if __name__ == "__main__":
    main()
