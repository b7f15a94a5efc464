"""A linear model on a site's table, solved exactly together with the sites that are present.

Whenever a site comes or goes, all start again from their mean model: they agree on the features,
form the preconditioner, and then alternate periods of LEAD with reviews, as `lead-jax run` does.
"""

import dataclasses
import hashlib
import itertools
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lead_jax._convex.metric import Metric
from lead_jax._convex.objective import Vector
from lead_jax._convex.solver import PERIOD, Solver
from lead_jax._sites.exchange import Exchange
from lead_jax._sites.gossip import Gossip
from lead_jax._sites.learner import Learner
from lead_jax._sites.node import Node, log
from lead_jax._sites.pool import Pool, ViewChanged

_PATIENCE_SECONDS = 2.0
_SETTLE_SECONDS = 0.3


class Task(NamedTuple):
    """What the present sites have agreed to solve."""

    solver: Solver
    description: dict[str, object]  # Saved with the model.
    layout: str  # Names the meaning of each of the model's coordinates.
    learner: Callable[[], Learner]


@dataclasses.dataclass
class Progress:
    """A site's result so far. `layout`, `model` and `steps` are all that a restart needs."""

    layout: str = ""
    model: Vector = dataclasses.field(default_factory=lambda: np.zeros(0))
    steps: int = 0
    task: Task | None = None
    sites: tuple[str, ...] = ()
    loss: float = np.nan
    consensus_error: float = np.nan
    converged: bool = False
    diverged: bool = False


@dataclasses.dataclass
class Trainer:
    """
    Attributes:
        agree: Gives the task, or None if those present cannot form one, as with a single class.
        reviewed: Is called after each review.
        most_steps: Ends the run once every site has taken this many.
        stop_early: Ends it too when it has converged, or no longer gets nearer.
    """

    node: Node
    agree: Callable[[Pool], Task | None]
    reviewed: Callable[[Progress], None]
    progress: Progress
    wait: float
    most_steps: int
    stop_early: bool

    def run(self) -> Progress:
        decided: dict[str, Progress] = {}
        while not (self.node.finished and self.node.finished["view"] in decided):
            self.node.finished = None
            self.node.require_standing()
            time.sleep(_SETTLE_SECONDS)  # Links come in bursts.
            pool = Pool(self.node)
            try:
                if task := self.agree(pool):
                    with np.errstate(all="ignore"):
                        self._solve(pool, task)
                    decided = {pool.view.label: dataclasses.replace(self.progress)}
                self._await_missing(pool)
            except ViewChanged:
                continue
            if task is None:
                raise ValueError(
                    f"The sites that are present ({', '.join(pool.view.sites)}) hold one class, and"
                    f" no other came within {self.wait:g} s. Start them, or raise --wait."
                )
            # It reaches each site before the news that this one has gone.
            self.node.finished = {"kind": "finished", "view": pool.view.label}
            self.node.tell_all(self.node.finished)
        return decided[self.node.finished["view"]]

    def _await_missing(self, pool: Pool) -> None:
        deadline = time.monotonic() + self.wait
        for turn in itertools.count():
            self.node.require_a_match(out_of_time=time.monotonic() > deadline)
            missing, late = pool.max([[bool(self.node.missing), time.monotonic() > deadline]])
            if late or not missing:
                return
            if turn == 0:
                log.info("Waiting up to %g s for %s.", self.wait, ", ".join(self.node.missing))
            time.sleep(0.25)

    def _solve(self, pool: Pool, task: Task) -> None:
        progress, solver, size = self.progress, task.solver, task.solver.objective.size
        own = progress.model if progress.layout == task.layout else np.zeros(size)
        total = pool.sum([np.append(own, progress.layout == task.layout)])
        x, taken = total[:-1] / max(total[-1], 1), 0
        steps = int(pool.max([progress.steps]))
        metric, base = _alike(pool, solver.begin(x)), None
        epochs, learner = itertools.count(), task.learner()
        exchange = self._exchange(pool, learner, next(epochs))
        try:
            while True:
                count = int(np.clip(self.most_steps - steps, 0, PERIOD))
                for _ in range(count):
                    pool.check()
                    x = _step(solver, metric, learner, exchange, x, base)
                taken, steps = taken + count, steps + count
                mean = solver.objective.snapped(pool.sum([x]) / len(pool.view.sites))
                spread = float(pool.sum([np.square(x - mean).sum()])) / len(pool.view.sites)
                blew_up = not spread < 1e16 * (1 + mean @ mean)
                lost = blew_up and not solver.can_retreat(metric)
                review = None if lost else solver.review(metric, mean, taken, blew_up)
                if review and review.restart:
                    mean = review.restart.model
                progress.layout, progress.model, progress.steps = task.layout, mean, steps
                progress.task, progress.sites, progress.diverged = task, pool.view.sites, lost
                progress.loss, progress.consensus_error = review.loss if review else np.nan, spread
                progress.converged, self.node.steps = bool(review and review.converged), steps
                self.reviewed(progress)
                if not review or steps >= self.most_steps or (review.finished and self.stop_early):
                    return
                metric = review.metric
                if review.restart:
                    metric, x = _alike(pool, metric), review.restart.model
                    base = [
                        jnp.asarray(metric.root.gradient_to_z(review.restart.excess[0][None])[0])
                    ]
                    exchange.close()
                    exchange = self._exchange(pool, learner, next(epochs))
        finally:
            exchange.close()

    def _exchange(self, pool: Pool, learner: Learner, epoch: int) -> Exchange:
        gossip = Gossip(learner, f"{pool.view.label}.{epoch}")
        return Exchange(self.node, gossip, 0, _PATIENCE_SECONDS)


def _step(
    solver: Solver,
    metric: Metric,
    learner: Learner,
    exchange: Exchange,
    x: Vector,
    base: list[jax.Array] | None,
) -> Vector:
    """The learner works in the coordinates z, and x is the model."""
    z, gradient = metric.root.to_z(x[None])[0], solver.objective.own_gradient(0, x)[1]
    learner.move([jnp.array(z)])
    exchange()  # A new link starts with the models themselves.
    learner.step([metric.root.gradient_to_z(gradient[None])[0]], base)
    exchange()
    change = (np.asarray(learner.local.x[0]) - z)[None]
    if metric.bounds is None:
        return x + metric.root.to_x(change)[0]
    return np.asarray(_prox(metric, x[None], change, 1.0))[0]


_prox = jax.jit(Metric.moved)


def _alike(pool: Pool, metric: Metric) -> Metric:
    """Machines that round differently would form other coordinates. They take the first site's."""
    leaves, tree = jax.tree.flatten(metric.root)
    digest = hashlib.sha256(b"".join(np.asarray(leaf).tobytes() for leaf in leaves)).digest()
    mark = int.from_bytes(digest[:6])
    highest, lowest = pool.max([[mark, -mark]])
    if highest == -lowest:
        return metric
    first = pool.view.parent is None
    return metric._replace(root=jax.tree.unflatten(tree, [pool.sum([a * first]) for a in leaves]))
