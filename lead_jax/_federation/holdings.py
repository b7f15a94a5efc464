"""All that a site trains: its model, its optimizer and its buffers, in memory and on disk."""

import logging
from collections.abc import Iterable, Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import msgspec
import numpy as np

from lead_jax import checkpoint
from lead_jax._core import trees
from lead_jax._core.inner import WithInner
from lead_jax._core.optimizer import Optimizer
from lead_jax._core.periods import Periodic, as_stored
from lead_jax._federation import vectors
from lead_jax._federation.learner import Learner
from lead_jax._federation.meetings import Final
from lead_jax._federation.opening import digest
from lead_jax._federation.pool import RemotePool
from lead_jax._federation.protocol.gossip import Gossip
from lead_jax._federation.vetting import Sizes
from lead_jax._federation.watch import BlownUp, Watch, largest_size, nothing_seen, size_of
from lead_jax._privacy.mechanism import Private
from lead_jax._training import fingerprint
from lead_jax._training.loop import History
from lead_jax.base import PyTree

_log = logging.getLogger("lead_jax.site")


class Holdings:
    """
    Attributes:
        identity: What a resume must have alike.
        shared_settings: What a neighbour must have alike.
        final: Set once this site has finished, in this run.
        stored_final: Set while the model is the final one of a checkpoint.
        cleared: The sizes with which this site has passed its `Vetting`.
    """

    def __init__(
        self,
        optimizer: Optimizer | WithInner,
        params: PyTree,
        buffers: PyTree,
        folder: Path | None,
        private: Private | None = None,
    ) -> None:
        if folder:
            optimizer = as_stored(optimizer, checkpoint.stored_settings(folder))
        self.learner = learner = self._new_learner(optimizer, params)
        self.gossip, self.buffers, self.folder = Gossip(learner, ""), buffers, folder
        self._names = [trees.leaf_name(path) for path, _ in jax.tree.leaves_with_path(params)]
        self._settings = fingerprint.of_site(learner.settings, params)
        self._settings["the order of the leaves"] = self._names
        self._settings |= private.settings() if private else {"epsilon": None}
        inner = optimizer._period.inner if isinstance(optimizer, Periodic) else None
        self.identity = self._settings | fingerprint.of_a_job(learner.settings, inner, params)
        if private and private.frozen:
            self.identity["the frozen model"] = fingerprint.of_weights(private.frozen.weights)
        leaves = jax.tree.leaves(params)
        self.shared_settings = self.identity | {
            "the graph": learner.settings.method.topology._digest,
            "the buffers' layout": vectors.layout_of(buffers),
            **{
                f"the frozen leaf {self._names[i]}": digest(leaves[i]).hex()[:12]
                for i in learner.frozen
            },
        }
        self.final: Final | None = None
        self.stored_final: Final | None = None
        self.cleared: Sizes | None = None
        self._watch: Watch | None = None
        self.is_blown_up = False
        self._saved: tuple[int, Final | None] = 0, None
        self._checked_at = 0

    @property
    def most_bytes(self) -> int:
        """The final sums may be in float64, and so twice the size of a part of the model."""
        return max(2 * self.learner.most_bytes, 8 * (1 + sum(map(np.size, self._float_buffers()))))

    def step(self, grads: PyTree, buffers: PyTree, weight: float) -> None:
        learner = self.learner
        if buffers is not None and len(set(map(jax.tree.structure, (buffers, self.buffers)))) > 1:
            raise ValueError("These buffers are not like those given as `Site(..., buffers=)`.")
        self._watch = self._watch or Watch(self._names, float(size_of(learner.local.x)))
        finite, self.stored_final = learner.step(grads, weight=weight), None
        if buffers is not None:
            self.buffers = _either(finite, buffers, self.buffers)

    def check(self) -> Sizes | None:
        """The sizes in the steps since the last check, if there were any. Raises on a blow-up."""
        learner, gossip = self.learner, self.gossip
        if self.is_blown_up:
            raise BlownUp("This site's model has blown up. Resume from its checkpoint.")
        if not self._watch or self._checked_at == learner.steps:
            return None
        buffers = self._float_buffers()
        on_device = learner.seen, size_of(learner.local.x), largest_size(buffers) if buffers else 0
        seen, size, of_buffers = jax.device_get(on_device)
        learner.seen, self._checked_at = nothing_seen(), learner.steps
        try:
            self._watch.check(seen, float(size), gossip.usual_gradient)
        except BlownUp:
            self.is_blown_up = True
            raise
        gossip.usual_gradient = max(gossip.usual_gradient, self._watch.usual_gradient)
        return Sizes(float(seen.gradient), float(of_buffers))

    def shares(self, weight: float) -> Iterator[np.ndarray]:
        """For a sum of models: each batch of the trained pieces, and then the weighted buffers."""
        x = self.learner.local.x
        dtype = jnp.result_type(*x)
        for batch in self.learner.batches:
            yield np.concatenate([np.ravel(x[k]) for k in batch], dtype=dtype)
        yield vectors.weighted(self._float_buffers(), weight, dtype)

    @staticmethod
    def mean_of(
        pool: RemotePool, shares: Iterable[np.ndarray], sites: int, counts: bool
    ) -> list[np.ndarray]:
        """The mean model, as the `shares` of a site with the weight 1.

        Every site takes part in the sums. Unless this one `counts`, it adds zeros.
        """
        shares = shares if counts else map(np.zeros_like, shares)
        totals = [pool.sum("the model", [share], share.dtype) for share in shares]
        if not all(np.isfinite(total).all() for total in totals):
            raise FloatingPointError("A site's buffers are not finite, so there is no average.")
        for total in totals[:-1]:
            total /= sites
        return [*totals[:-1], totals[-1] / totals[-1][-1]]

    def model_of(self, mean: list[np.ndarray]) -> tuple[PyTree, PyTree]:
        """The parameters and the buffers. This site's own stay as they are."""
        x = list(self.learner.local.x)
        self._fill(x, list(mean))
        return self.learner.model_of(x), self._buffers_of(mean[-1])

    def take(self, mean: list[np.ndarray]) -> None:
        """It empties `mean` as it goes, to free that memory."""
        self._fill(self.learner.local.x, mean)
        self.learner.restart_from({})
        self.buffers = self._buffers_of(mean[-1])

    def save(self) -> None:
        final = self.final or self.stored_final
        if self.folder and (state := (self.learner.steps, final)) != self._saved:
            self._write(self.folder)
            self._saved = state

    def restore(self) -> None:
        if not self.folder:
            return
        try:
            found = checkpoint.restore(self.folder, self._stored(), self._settings)
        except ValueError:  # It may have been saved by a loop that gave no buffers.
            found = checkpoint.restore(self.folder, self._stored()[:2], self._settings)
            _log.warning("%s holds no buffers, so they start as given.", self.folder)
        if found:
            (stored, self.learner.steps, *buffers), history = found
            self.learner.local = self.learner.stepping.restored(stored)
            self.buffers = buffers[0] if buffers else self.buffers
            beside = {name: values.tolist() for name, values in history.curves.items()}
            self.gossip.reached = frozenset(beside.get("sites", ()))
            self.cleared = Sizes(*beside["cleared"]) if beside.get("cleared") else None
            for text in beside.get("final", ()):
                self.stored_final = msgspec.json.decode(text, type=Final)
            self._saved = self.learner.steps, self.stored_final
            self._checked_at = self.learner.steps

    def _new_learner(self, optimizer: Optimizer | WithInner, params: PyTree) -> Learner:
        return Learner(optimizer, params)

    def _write(self, folder: Path) -> None:
        final = self.final or self.stored_final
        beside = {"sites": sorted(self.gossip.reached), "cleared": list(self.cleared or ())}
        beside |= {"final": [msgspec.json.encode(final).decode()]} if final else {}
        history = History({name: np.array(values) for name, values in beside.items()})
        checkpoint.save(folder, self._stored(), history, self._settings, step=self.learner.steps)

    def _fill(self, x: list[jax.Array], mean: list[np.ndarray]) -> None:
        for batch in self.learner.batches:
            parts = vectors.split(mean.pop(0), [x[k] for k in batch])
            for k, part in zip(batch, parts, strict=True):
                x[k] = vectors.placed_like(part, x[k])

    def _buffers_of(self, vector: np.ndarray) -> PyTree:
        parts = iter(vectors.split(vector, self._float_buffers()))
        return jax.tree.map(
            lambda leaf: vectors.placed_like(next(parts), leaf) if vectors.is_float(leaf) else leaf,
            self.buffers,
        )

    def _float_buffers(self) -> list[PyTree]:
        return list(filter(vectors.is_float, jax.tree.leaves(self.buffers)))

    def _stored(self) -> tuple[PyTree, ...]:
        own = self.learner.stepping.stored(self.learner.local), self.learner.steps
        return own if self.buffers is None else (*own, self.buffers)


@jax.jit
def _either(condition: jax.Array, first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
