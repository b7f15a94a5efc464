"""Sweep a grid of hyperparameters and seeds in one compilation."""

import dataclasses
import inspect
import itertools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from lead_jax._training.cells import Start, run_all
from lead_jax._training.marks import is_cheap, marks_for_costs, marks_of
from lead_jax._training.state import Setup, place, prepare
from lead_jax._training.tuning import Cells, Choice
from lead_jax._utils import checks, memory
from lead_jax.base import PyTree
from lead_jax.prox import Penalized

_MAX_CELLS = 10_000_000
_MOST_SINGLE_STEPS = 1_000_000  # Over all runs, for the sake of memory.
_MOST_RUNS_WITH_FINER_CURVES = 20_000


@dataclasses.dataclass(frozen=True)
class Sweep:
    """The results of a sweep. `result["loss"]` has one axis for each of `axes`, then the steps.

    Attributes:
        axes: The values of each hyperparameter in the grid's order, and then of `seed`.
        steps: The steps at which the cells were evaluated.
        curves: The curves that `History` describes.
        diverged: Whether each cell diverged.

    Examples:
        >>> targets = jnp.arange(4.0)[:, None]  # Agent i minimises (x - i)² / 2.
        >>> loss = lambda x, t: jnp.mean((x - t) ** 2) / 2
        >>> make = lambda rate, seed: lead_jax.lead(rate, lead_jax.topology.ring(4), seed=seed)
        >>> result = lead_jax.sweep(loss, 0.0, targets, make, {"rate": [0.01, 0.3, 5.0]}, 20)
        >>> result["loss"].shape, result.diverged.ravel().tolist()
        ((3, 1, 2), [False, False, True])
    """

    axes: dict[str, np.ndarray]
    steps: np.ndarray
    curves: dict[str, np.ndarray]
    diverged: np.ndarray
    # The steps and curves of more evaluations than were asked for, which tell what a cell costs.
    _finer: tuple[np.ndarray, dict[str, np.ndarray]] | None = dataclasses.field(
        default=None, repr=False
    )
    _dtype: np.dtype | None = None  # That in which the runs computed.
    _lacks_a_penalty: bool = False

    def __getitem__(self, name: str) -> np.ndarray:
        return self.curves[checks.choice("curve", name, self.curves)]

    def best(self, metric: str | None = None) -> dict[str, float]:
        """The hyperparameters that end lowest, by the rule that studies use.

        Of cells that end alike but for rounding or chance, it takes the one that got there first.
        The metric is `distance` where the optimum is known, and otherwise `loss`, the whole
        objective. Seeds count by their median.
        """
        return self.tied(metric)[0]

    def tied(self, metric: str | None = None) -> list[dict[str, float]]:
        """The best cell, and then those that end as well as it does."""
        if self.diverged.all():
            raise ValueError("Every cell diverged. Add smaller learning rates to the grid.")
        if self._lacks_a_penalty and (metric or self._main) == "loss":
            warnings.warn("The loss lacks your prox's penalty. Give `proximal` one.", stacklevel=3)
        choice, names = self._choice(metric), list(self.axes)[:-1]
        cells = [choice.best, *(cell for cell in choice.tied if cell != choice.best)]
        places = zip(*np.unravel_index(cells, self.diverged.shape[:-1]), strict=True)
        return [
            {name: self.axes[name][i].item() for name, i in zip(names, place, strict=True)}
            for place in places
        ]

    def to_pandas(self) -> PyTree:
        """A table with a row for each cell and seed, holding its final values."""
        return checks.optional_module("pandas", "tables").DataFrame(self._columns())

    def plot(self, metric: str | None = None, x: str | None = None, y: str | None = None) -> PyTree:
        """A matplotlib figure with a heat map of the final values, as means over the seeds.

        The metric is as for `best`. x and y name hyperparameters. A third gets a panel for each of
        its values.
        """
        from lead_jax._utils import plots

        axes = {name: values for name, values in self.axes.items() if name != "seed"}
        metric = metric or self._main
        ends = np.where(self.diverged, np.inf, self[metric][..., -1])
        return plots.heat_maps(axes, ends.mean(axis=-1), metric, x, y)

    @property
    def _main(self) -> str:
        return "distance" if "distance" in self.curves else "loss"

    def _choice(self, metric: str | None = None) -> Choice:
        """Its cells are flat indices into the grid."""
        metric = checks.choice("curve", metric or self._main, self.curves)
        steps, curves = self._finer or (self.steps, self.curves)
        curve = np.where(self.diverged[..., None], np.inf, curves[metric])
        # In the order of the names and values, so that the order in which they were given is moot.
        columns, seeds = self._columns(), len(self.axes["seed"])
        names = sorted(self.axes.keys() - {"seed"}, reverse=True)
        order = np.lexsort([columns[name][::seeds] for name in names])
        shape = (-1, *curve.shape[-2:])
        curve, sent = curve.reshape(shape)[order], curves["bytes_sent"].reshape(shape)[order]
        dtype = self._dtype or self.curves["loss"].dtype
        best, tied, equal = Cells(curve, steps, sent, metric == "distance", dtype).choose()
        return Choice(int(order[best]), order[tied].tolist(), order[equal].tolist())

    def _columns(self) -> dict[str, np.ndarray]:
        grids = np.meshgrid(*self.axes.values(), indexing="ij")
        columns = {name: grid.ravel() for name, grid in zip(self.axes, grids, strict=True)}
        columns["status"] = np.where(self.diverged.ravel(), "diverged", "ok")
        return columns | {name: curve[..., -1].ravel() for name, curve in self.curves.items()}


def sweep(
    loss_fn: Callable[..., PyTree],
    params: PyTree,
    data: PyTree,
    make_optimizer: Callable[..., PyTree],
    grid: Mapping[str, PyTree],
    steps: int,
    *,
    seeds: Sequence[int] = (0,),
    every: int | None = None,
    optimum: PyTree = None,
    batch_size: int | None = None,
    model_state: PyTree = None,
    svrg: bool = False,
    cells_at_once: int | None = None,
    progress: Callable[[int], PyTree] | None = None,
) -> Sweep:
    """Run every combination in the grid with every seed, under `vmap`, on one device.

    A cell gives what `run` would with `jax.random.key(seed)`. One that diverges spoils no other.

    Args:
        loss_fn: As for `init_state`.
        make_optimizer: Called with `seed` and the grid's names as keywords, all traced. For
            example, `functools.partial(lead_jax.lead, topology=ring)`.
        grid: Values for each name, such as `{"alpha": [0.1, 0.5], "learning_rate": [0.1]}`.
        steps: The steps of each cell.
        seeds: The seeds of the dither and the batches.
        every: Evaluate at multiples of this, and at both ends. By default 50 times where the
            optimum is given, and otherwise at the ends alone.
        optimum: One model, from which to measure `distance`.
        cells_at_once: The cells in a batch. By default, as many as suit the memory.
        progress: Called after each batch, with its number of cells.
        params: As for `init_state`.
        data: As for `init_state`.
        batch_size: As for `init_state`.
        model_state: As for `init_state`.
        svrg: As for `init_state`.

    Returns:
        Every cell's curves.

    Examples:
        >>> targets = jnp.arange(4.0)[:, None]  # Agent i minimises (x - i)² / 2.
        >>> loss = lambda x, t: jnp.mean((x - t) ** 2) / 2
        >>> make = lambda rate, seed: lead_jax.lead(rate, lead_jax.topology.ring(4), seed=seed)
        >>> result = lead_jax.sweep(loss, 0.0, targets, make, {"rate": [0.01, 0.3, 5.0]}, 20)
        >>> result.best()
        {'rate': 0.3}
    """
    axes, sample = checked_axes(grid, seeds, make_optimizer)
    steps = checks.integer("steps", steps, 1, 2**31 - 1)
    every = checks.integer("every", default_every(steps, optimum) if every is None else every, 1)
    shape = tuple(map(len, axes.values()))
    cells = math.prod(shape)
    memory.require(
        cells * (steps // every + 2) * 128,
        memory.host_bytes(),
        f"The curves of {cells:,} cells",
        "Use a smaller grid, or evaluate less often.",
    )
    checks.integer("The number of cells", cells, 1, _MAX_CELLS)

    setup, shares = prepare(loss_fn, params, data, sample, batch_size, svrg, None)
    asked = marks_of(steps, every)
    marks = np.union1d(asked, finer_marks(setup, params, steps, cells))
    start = Start(0, params, place(setup, shares), optimum, model_state)
    points = [dict(zip(grid, p, strict=True)) for p in itertools.product(*(axes[n] for n in grid))]
    found = run_all(
        setup, make_optimizer, points, start, axes["seed"], marks, cells_at_once, progress
    )
    curves, healthy = jax.tree.map(lambda array: array.reshape(*shape, -1), found)
    shown = {name: curve[..., np.isin(marks, asked)] for name, curve in curves.items()}
    lacks_a_penalty = setup.prox is not None and not isinstance(setup.prox, Penalized)
    diverged = ~healthy.all(axis=-1)
    return Sweep(axes, asked, shown, diverged, (marks, curves), dtype_of(params), lacks_a_penalty)


def finer_marks(setup: Setup, params: PyTree, steps: int, runs: int) -> np.ndarray:
    """The steps to evaluate so that ties can be broken, where that costs little."""
    is_noisy = setup.batch_size is not None and not setup.svrg_probability
    work = runs * setup.examples * sum(map(np.size, jax.tree.leaves(params)))
    if runs > _MOST_RUNS_WITH_FINER_CURVES or (is_noisy and not is_cheap(steps, work)):
        return np.array([0, steps])
    return marks_for_costs(steps, is_cheap(steps, work) and runs * steps < _MOST_SINGLE_STEPS)


def dtype_of(params: PyTree) -> np.dtype:
    """Steps on half-precision parameters are taken in float32."""
    return np.dtype(jnp.result_type(jnp.float32, *jax.tree.leaves(params)))


def default_every(steps: int, optimum: PyTree) -> int:
    """Cells that all arrive differ only in when they do."""
    return steps if optimum is None else -(-steps // 50)


def checked_axes(
    grid: Mapping[str, PyTree], seeds: Sequence[int], make_optimizer: Callable[..., PyTree]
) -> tuple[dict[str, np.ndarray], PyTree]:
    """The grid and the seeds as arrays, and one cell's optimizer."""
    if not grid or "seed" in grid:
        raise ValueError(
            "The grid is empty, or holds the seed. Give it hyperparameters, as in"
            ' {"learning_rate": [0.01, 0.1]}, and pass seeds=.'
        )
    accepted = inspect.signature(make_optimizer).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values()):
        for name in [*grid, "seed"]:
            checks.choice("hyperparameter", name, accepted)
    axes = {name: np.atleast_1d(np.asarray(values, float)) for name, values in grid.items()}
    axes["seed"] = np.array([checks.integer("seed", s, 0, 2**32 - 1) for s in seeds], np.uint32)
    for name, values in axes.items():
        if values.ndim != 1 or not values.size:
            raise ValueError(f"The grid is empty or nested along {name}. Give a list of values.")
    return axes, _check_values(make_optimizer, axes)


def _check_values(make_optimizer: Callable[..., PyTree], axes: dict[str, np.ndarray]) -> PyTree:
    """Traced values escape the factory's checks, so show it each axis's extremes."""

    def plain(value: np.generic) -> float:
        return int(value) if value % 1 == 0 else float(value)  # type: ignore[operator]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        make_optimizer(**{name: plain(values.min()) for name, values in axes.items()})
        return make_optimizer(**{name: plain(values.max()) for name, values in axes.items()})
