"""A site whose model and inner optimizer live outside JAX, as PyTorch's do.

Between messages the steps need nothing of JAX but the duals. For a message, the learner borrows
the model, works on it as every site does, and gives back what has changed.
"""

import weakref
from collections.abc import Hashable, Mapping
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np

from lead_jax._core.inner import WithInner
from lead_jax._federation import watch
from lead_jax._federation.learner import Learner
from lead_jax._federation.stepping import Dual, InPeriods, Leaves, Local
from lead_jax.base import PyTree


class OutsideModel(Protocol):
    """Its leaves are numbered in the order of their names. A total is as in `InPeriods`."""

    def leaves(self) -> dict[str, np.ndarray]: ...

    def totals(self) -> list[np.ndarray]: ...

    def write_leaves(self, leaves: Mapping[int, jax.Array]) -> None: ...

    def write_totals(self, totals: list[jax.Array]) -> None: ...

    def use_duals(self, duals: list[Dual]) -> None:
        """It may keep views of them until the next call."""


class OutsideLearner(Learner):
    """Call `give_back` after each use, and before the model's next step."""

    stepping: InPeriods
    _local: Local  # Its x and its totals are empty, unless the model is borrowed.

    def __init__(self, optimizer: WithInner, model: OutsideModel) -> None:
        self._model, self._has_new_duals = model, False
        self._as_borrowed: dict[int, weakref.ref[jax.Array]] = {}
        super().__init__(optimizer, model.leaves())
        self._as_borrowed = dict(enumerate(map(weakref.ref, self._local.x)))

    @property
    def local(self) -> Local:
        if not self._local.x:
            self._release_the_duals()  # While there is a view of one, XLA cannot overwrite it.
            # On a CPU these are views, so nothing may keep them beyond `give_back`.
            x = jax.device_put(list(self._model.leaves().values()), may_alias=True)
            totals = [jnp.array(total) for total in self._model.totals()]
            self._as_borrowed = dict(enumerate(map(weakref.ref, x)))
            self._local = self._local._replace(x=x, before=(self._local.before[0], totals))
        return self._local

    @local.setter
    def local(self, local: Local) -> None:
        self._local = local

    def give_back(self) -> None:
        local = self._local
        if local.x:
            jax.block_until_ready(local)  # All that reads the views must end before they change.
            changed = {k: x for k, x in enumerate(local.x) if x is not self._as_borrowed[k]()}
            self._model.write_leaves(changed)
            self._model.write_totals(local.before[1])
            self._local = local._replace(x=[], before=(local.before[0], []))
        if self._has_new_duals:
            self._model.use_duals(self.duals())
            self._has_new_duals = False

    def require_gradient(self, grads: PyTree) -> None:
        """There is none to check. `step` is given the norm of each leaf's."""

    def step(self, grads: PyTree, base: Dual | None = None, weight: float = 1.0) -> jax.Array:
        """Note a step that the model has taken by itself."""
        self.seen, finite = _noted(self.seen, grads, self.steps)
        self._answer = self.stepping.answer(self.steps)
        if self.stepping.lengths.is_an_end(self.steps + 1):
            self.local = self.stepping.end_the_period(self.local, self.steps)
        self.steps, self.is_fresh = self.steps + 1, False
        return finite

    def forget(self, link: Hashable) -> None:
        self._release_the_duals()
        super().forget(link)

    def begin(self, *arguments: PyTree) -> bool:  # type: ignore[override]
        self._release_the_duals()
        return super().begin(*arguments)

    def _overwrites(self, params: PyTree) -> bool:
        return False

    def _lent(self) -> Leaves:
        """A link's opening may last through several steps."""
        return jax.block_until_ready([jnp.copy(leaf) for leaf in self.local.x])

    def _release_the_duals(self) -> None:
        self._model.use_duals([])
        self._has_new_duals = True


_noted = jax.jit(watch.noted)
