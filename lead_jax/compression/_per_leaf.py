"""Different compressors for different leaves."""

import dataclasses
from collections.abc import Callable
from typing import NoReturn, cast

import jax

from lead_jax.base import Compressor, PyTree, TreeDef


def per_leaf(choice: PyTree | Callable[[PyTree], PyTree]) -> Compressor:
    """A compressor for each leaf, chosen as optax's masks are.

    Args:
        choice: A tree of compressors, like the parameters or a prefix of them. Or a function that
            makes such a tree from one agent's shapes.

    Returns:
        A compressor.

    Examples:
        >>> from lead_jax.compression import identity, per_leaf, quantize
        >>> codec = per_leaf({"w": quantize(1), "b": identity()})
        >>> [type(own).__name__ for own in codec.for_leaves({"w": jnp.ones(9), "b": jnp.ones(1)})]
        ['Identity', 'Quantizer']
    """
    if callable(choice):
        return PerLeaf((), None, choice)
    compressors, tree = jax.tree.flatten(choice)
    return PerLeaf(_checked(compressors), tree, None)


@dataclasses.dataclass(frozen=True)
class PerLeaf(Compressor):
    compressors: tuple[Compressor, ...]
    tree: jax.tree_util.PyTreeDef | None
    choose: Callable[[PyTree], PyTree] | None

    def for_leaves(self, model: PyTree) -> list[Compressor]:
        choice = (
            self.choose(model) if self.choose else jax.tree.unflatten(self.tree, self.compressors)
        )  # type: ignore[arg-type]
        compressors, tree = jax.tree.flatten(choice)
        try:
            parts = cast(TreeDef, tree).flatten_up_to(model)
        except ValueError as error:
            raise ValueError(
                f"per_leaf's tree is no prefix of the parameters' ({error}). Name every part."
            ) from None
        pairs = zip(_checked(compressors), parts, strict=True)
        return [own for compressor, part in pairs for own in compressor.for_leaves(part)]

    def _refuse(self, *_: object) -> NoReturn:
        raise ValueError("per_leaf only chooses compressors. Use one of those for a single array.")

    encode = decode = constant = _refuse  # type: ignore[assignment]


def _checked(compressors: list[Compressor]) -> tuple[Compressor, ...]:
    for compressor in compressors:
        if not isinstance(compressor, Compressor):
            raise TypeError(f"per_leaf needs a compressor at each leaf, got {compressor!r}.")
    return tuple(compressors)
