"""A site with its neighbours, as the review loop sees them. Its steps are a `Learner`'s."""

import hashlib
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from lead_jax._federation.exchange import Exchange
from lead_jax._federation.learner import Learner
from lead_jax._federation.pool import RemotePool
from lead_jax._federation.protocol.gossip import Gossip
from lead_jax._federation.stepping import Dual
from lead_jax._glm.metric import Metric
from lead_jax._glm.objective import Objective, Vector
from lead_jax._glm.solver import Review

_PATIENCE_SECONDS = 2.0
_BLOWN_UP = 1e16  # The sites' spread, over the square of their mean.


class LinkedAgents:
    """
    Attributes:
        x: This site's own model.
        consensus_error: The mean of ‖xᵢ - x̄‖² over the sites.
        advanced: Is called after each period of steps.
    """

    def __init__(
        self,
        pool: RemotePool,
        objective: Objective,
        learner: Learner,
        start: Vector,
        step: int,
        advanced: Callable[["LinkedAgents"], None],
    ) -> None:
        self._pool, self._objective, self._learner = pool, objective, learner
        self.x, self._mean, self.step, self.advanced = start, start, step, advanced
        self.metric: Metric | None = None
        self.consensus_error, self._epochs = 0.0, itertools.count()
        self._exchange: Exchange | None = None
        self._base: Dual | None = None  # The dual that belongs to no link.

    @property
    def blew_up(self) -> bool:
        return not self.consensus_error < _BLOWN_UP * (1 + self._mean @ self._mean)

    def mean(self) -> Vector:
        return self._mean

    def adopt(self, review: Review, last: bool) -> None:
        fresh, self.metric = self.metric is None or review.restart, review.metric
        if not fresh:
            return
        self.metric = metric = self._alike(review.metric)
        if review.restart:
            self.x = self._mean = review.restart.model
            self._base = {
                0: jnp.asarray(metric.root.gradient_to_z(review.restart.excess[0][None])[0])
            }
        self.close()  # The links' duals and references were in the old coordinates.
        learner, node = self._learner, self._pool.node
        learner.steps, learner.is_fresh = self.step, False  # The sites start from their mean.
        learner.agent = self._pool.view.sites.index(node.kit.name)
        gossip = Gossip(learner, f"{self._pool.epoch}.{next(self._epochs)}")
        self._exchange = Exchange(node, gossip, learner.cadence, 0, _PATIENCE_SECONDS)

    @np.errstate(all="ignore")
    def advance(self, to_step: int) -> None:
        pool, sites = self._pool, self._objective.agents
        while self.step < to_step:
            pool.check()
            self._take_step()
        self._mean = self._objective.snapped(pool.sum("the model", [self.x]) / sites)
        distance = np.square(self.x - self._mean).sum()
        self.consensus_error = float(pool.sum("the distance from the mean", [distance])) / sites
        self.advanced(self)

    def close(self) -> None:
        if self._exchange:
            self._exchange.close()

    def _take_step(self) -> None:
        """The learner works in the coordinates z, and x is the model."""
        metric, learner, exchange, x = self.metric, self._learner, self._exchange, self.x
        assert metric is not None
        assert exchange is not None
        z, gradient = metric.root.to_z(x[None])[0], self._objective.own_gradient(0, x)[1]
        learner.move([jnp.array(z)])
        exchange.begin()  # A new link starts with the models themselves.
        learner.step([metric.root.gradient_to_z(gradient[None])[0]], self._base)
        exchange.after_step()
        change = (np.asarray(learner.local.x[0]) - z)[None]
        if metric.bounds is None:
            self.x = x + metric.root.to_x(change)[0]
        else:
            self.x = np.asarray(_prox(metric, x[None], change, 1.0))[0]
        self.step = self._pool.node.steps = self.step + 1

    def _alike(self, metric: Metric) -> Metric:
        """Machines that round differently would form other coordinates. All take the first's."""
        pool, (leaves, tree) = self._pool, jax.tree.flatten(metric.root)
        digest = hashlib.sha256(b"".join(np.asarray(leaf).tobytes() for leaf in leaves)).hexdigest()
        if len(pool.announce("a digest of the preconditioner", [[digest[:12]]])) == 1:
            return metric
        is_first = pool.view.parent is None
        firsts = [pool.sum("the preconditioner", [leaf * is_first]) for leaf in leaves]
        return metric._replace(root=jax.tree.unflatten(tree, firsts))


_prox = jax.jit(Metric.moved)
