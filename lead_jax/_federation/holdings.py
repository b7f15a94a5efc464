"""All that a `Site` holds: its model, its optimizer and its buffers, in memory and on disk."""

import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from lead_jax import checkpoint
from lead_jax._core import trees
from lead_jax._core.inner import WithInner
from lead_jax._core.optimizer import Optimizer
from lead_jax._federation import vectors
from lead_jax._federation.learner import Learner
from lead_jax._federation.opening import digest
from lead_jax._federation.protocol.gossip import Gossip
from lead_jax._federation.watch import BlownUp, Watch, nothing_seen, size_of
from lead_jax._training import fingerprint
from lead_jax._training.loop import History
from lead_jax._utils import files, model_file
from lead_jax.base import PyTree

if TYPE_CHECKING:
    from lead_jax._federation.private_steps import PrivateSteps

_log = logging.getLogger("lead_jax.site")


class Holdings:
    """
    Attributes:
        shared_settings: What a neighbour must have alike.
    """

    def __init__(
        self,
        optimizer: Optimizer | WithInner,
        params: PyTree,
        buffers: PyTree,
        folder: str | os.PathLike[str] | None,
        private: "PrivateSteps | None" = None,
    ) -> None:
        self.learner = learner = Learner(optimizer, params)
        self.gossip, self.buffers = Gossip(learner, ""), buffers
        self._folder = files.local_folder(folder) if folder else None
        self._names = [trees.leaf_name(path) for path, _ in jax.tree.leaves_with_path(params)]
        self._settings = fingerprint.of_site(learner.settings, params)
        self._settings["the order of the leaves"] = self._names
        self._settings |= private.private.settings() if private else {"epsilon": None}
        self._private, leaves = private, jax.tree.leaves(params)
        self.shared_settings = self._settings | {
            "the graph": learner.settings.method.topology._digest,
            "the buffers' layout": vectors.layout_of(buffers),
            **{
                f"the frozen leaf {self._names[i]}": digest(leaves[i]).hex()[:12]
                for i in learner.frozen
            },
        }
        self._watch: Watch | None = None
        self.is_blown_up = self._is_final = False
        self._restore()
        self._saved, self._checked_at = (learner.steps, False), learner.steps

    @property
    def most_bytes(self) -> int:
        """The final sums may be in float64, and so twice the size of a part of the model."""
        return max(2 * self.learner.most_bytes, 8 * (1 + sum(map(np.size, self._float_buffers()))))

    def step(self, grads: PyTree, buffers: PyTree, weight: float) -> None:
        learner, is_first = self.learner, self._watch is None
        if buffers is not None and len(set(map(jax.tree.structure, (buffers, self.buffers)))) > 1:
            raise ValueError("These buffers are not like those given as `Site(..., buffers=)`.")
        self._watch = self._watch or Watch(self._names, float(size_of(learner.local.x)))
        finite = learner.step(grads, weight=weight)
        if buffers is not None:
            self.buffers = _either(finite, buffers, self.buffers)
        if is_first:
            self.check()

    def check(self) -> None:
        learner, gossip = self.learner, self.gossip
        if self._watch and self._checked_at != learner.steps:
            seen, size = jax.device_get((learner.seen, size_of(learner.local.x)))
            learner.seen, self._checked_at = nothing_seen(), learner.steps
            try:
                self._watch.check(seen, float(size), gossip.usual_gradient)
            except BlownUp:
                self.is_blown_up = True
                raise
            gossip.usual_gradient = max(gossip.usual_gradient, self._watch.usual_gradient)
        elif self.is_blown_up:
            raise BlownUp("This site's model has blown up. Resume from its checkpoint.")

    def shares(self, weight: float) -> Iterator[np.ndarray]:
        """For the final sums: each batch of the trained pieces, and then the weighted buffers."""
        x = self.learner.local.x
        dtype = jnp.result_type(*x)
        for batch in self.learner.batches:
            yield np.concatenate([np.ravel(x[k]) for k in batch], dtype=dtype)
        weight = 1 if self._is_final else weight  # Or the one who is given it could round.
        yield vectors.weighted(self._float_buffers(), weight, dtype)

    def take_final(self, totals: list[np.ndarray], sites: int) -> None:
        """It empties `totals` as it goes, to free their memory."""
        if not all(np.isfinite(total).all() for total in totals):
            raise FloatingPointError("A site's buffers are not finite, so there is no average.")
        x = self.learner.local.x
        for batch in self.learner.batches:
            parts = vectors.split(totals.pop(0) / sites, [x[k] for k in batch])
            for k, part in zip(batch, parts, strict=True):
                x[k] = vectors.placed_like(part, x[k])
        self.learner.restart_from({})
        rest = iter(vectors.split(totals[0] / totals[0][-1], self._float_buffers()))
        self.buffers = jax.tree.map(
            lambda leaf: vectors.placed_like(next(rest), leaf) if vectors.is_float(leaf) else leaf,
            self.buffers,
        )
        self._is_final = True

    def save(self) -> None:
        state = self.learner.steps, self._is_final
        if self._folder and state != self._saved:
            reached = sorted(self.gossip.reached)
            if self._is_final:
                self.write_model(self._folder / model_file.OF_A_SITE, reached)
            beside = History({"sites": np.array(reached)})
            checkpoint.save(self._folder, self._stored(), beside, self._settings, step=state[0])
        self._saved = state

    def write_model(self, path: Path, sites: list[str]) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        about: dict[str, object] = {"model": "custom", "sites": sites, "steps": self.learner.steps}
        about |= {"privacy": self._private.guarantee()} if self._private else {}
        model_file.write(path, self.learner.params, about, self.buffers)

    def _float_buffers(self) -> list[PyTree]:
        return list(filter(vectors.is_float, jax.tree.leaves(self.buffers)))

    def _stored(self) -> tuple[PyTree, ...]:
        own = self.learner.stepping.stored(self.learner.local), self.learner.steps
        return own if self.buffers is None else (*own, self.buffers)

    def _restore(self) -> None:
        if not self._folder:
            return
        try:
            found = checkpoint.restore(self._folder, self._stored(), self._settings)
        except ValueError:  # It may have been saved by a loop that gave no buffers.
            found = checkpoint.restore(self._folder, self._stored()[:2], self._settings)
            _log.warning("%s holds no buffers, so they start as given.", self._folder)
        if found:
            (stored, self.learner.steps, *buffers), beside = found
            self.learner.local = self.learner.stepping.restored(stored)
            self.buffers = buffers[0] if buffers else self.buffers
            self.gossip.reached = frozenset(map(str, beside.curves.get("sites", ())))


@jax.jit
def _either(condition: jax.Array, first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
