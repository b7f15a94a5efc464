"""Stop a site whose gradient is not finite, or whose model blows up, before it sends that."""

import collections
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

# A blow-up: within so many messages, the weights and the gradients have both grown so much.
_MESSAGES, _WEIGHTS_GROWTH, _GRADIENT_GROWTH = 30, 3, 20
_LEAP = 1e4  # Growth that needs no second sign, for weights above 1.


class BlownUp(FloatingPointError):
    pass


class Seen(NamedTuple):
    """What the steps since the last check have noted, on the device."""

    gradient: Any  # The largest norm of a leaf.
    bad_leaf: Any  # The first whose gradient was not finite, or -1.
    bad_step: Any


def nothing_seen() -> Seen:
    return Seen(np.float32(0), np.int32(-1), np.int32(0))


def norms_of(grads: list[jax.Array]) -> jax.Array:
    """XLA sums thrice as fast as it finds a peak."""
    return jnp.sqrt(jnp.stack([jnp.square(g.astype(float)).sum() for g in grads]))


def noted(seen: Seen, norms: jax.Array, step: jax.Array) -> tuple[Seen, jax.Array]:
    """Also whether this step's gradient is finite. `norms` has one for each leaf."""
    finite = jnp.isfinite(norms)
    is_first = ~finite.all() & (seen.bad_leaf < 0)
    return Seen(
        jnp.maximum(seen.gradient, jnp.where(finite.all(), norms.max(), 0)).astype(jnp.float32),
        jnp.where(is_first, finite.argmin(), seen.bad_leaf).astype(jnp.int32),
        jnp.where(is_first, step + 1, seen.bad_step).astype(jnp.int32),
    ), finite.all()


@jax.jit
def size_of(leaves: list[jax.Array]) -> jax.Array:
    """The root mean square."""
    return jnp.sqrt(sum(jnp.vdot(x, x) for x in leaves) / max(1, sum(x.size for x in leaves)))


@jax.jit
def largest_size(leaves: list[jax.Array]) -> jax.Array:
    """That of one leaf, which many sound ones would hide."""
    return jnp.stack([size_of([jnp.asarray(leaf, jnp.float32)]) for leaf in leaves]).max()


class Watch:
    """The gradients are compared with the other sites' too. A site that is pulled far from its own
    optimum sees its gradient grow, and is sound.

    Attributes:
        usual_gradient: The largest, leaving out the last messages' but for the very first.
    """

    def __init__(self, leaf_names: list[str], size: float) -> None:
        self._names, self._usual_size, self.usual_gradient = leaf_names, size, 0.0
        self._recent = collections.deque[tuple[float, float]]()

    def check(self, seen: Seen, size: float, others_gradient: float) -> None:
        if seen.bad_leaf >= 0:
            raise FloatingPointError(
                f"The gradient of the leaf {self._names[int(seen.bad_leaf)]} was not finite in step"
                f" {seen.bad_step}, or its square was not. That step was skipped, so the model is"
                " sound. Check that batch, and the loss."
            )
        gradient = float(seen.gradient)
        if not self._recent:
            self.usual_gradient = gradient
        usual = max(self.usual_gradient, others_gradient)
        grew = size > _WEIGHTS_GROWTH * self._usual_size and gradient > _GRADIENT_GROWTH * usual > 0
        if grew or not size < _LEAP * max(1, self._usual_size, *(s for s, _ in self._recent)):
            raise BlownUp(
                f"This site's model blew up: its weights grew from {self._usual_size:.2g} to"
                f" {size:.2g}, and its gradient from {usual:.2g} to {gradient:.2g}. It was cut off,"
                " and the others go on. Check its data and its learning rate."
            )
        self._recent.append((size, gradient))
        if len(self._recent) > _MESSAGES:
            size, gradient = self._recent.popleft()
            self._usual_size = max(self._usual_size, size)
            self.usual_gradient = max(self.usual_gradient, gradient)
