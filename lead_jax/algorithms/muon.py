"""Muon for a model's hidden matrices, and AdamW for the rest."""

import re
from collections.abc import Callable

import jax
import optax

from lead_jax.base import PyTree

_EMBEDDING = re.compile(r"embed|\bw[tp]e\b")
_HEAD = re.compile(r"\b(lm_)?head\b|classifier|logits|\bscore\b")
_ADAMS_SIZE = 0.2  # The root mean square of a step of Adam, over its learning rate.


def muon(
    learning_rate: optax.ScalarOrSchedule,
    *,
    beta: float = 0.9,
    weight_decay: float = 0.0,
    hidden: Callable[[PyTree], PyTree] | None = None,
) -> optax.GradientTransformation:
    """One agent's optimizer, for `local_lead` and the other methods that take one.

    It gives `optax.contrib.muon` (Jordan et al., 2024) the hidden matrices alone, and AdamW the
    embeddings, the head and all else. Muon's steps are scaled to Adam's size, as in arXiv
    2502.16982, so both take the learning rate that you would give AdamW.

    Args:
        learning_rate: A number or a schedule.
        beta: The momentum of both optimizers.
        weight_decay: Decoupled, and for all parameters.
        hidden: From the parameters to a tree of booleans, true where Muon should act. By default
            these are the leaves with two axes, but for those named like an embedding or a head.
            If none is named like a head, the last matrix counts as the head.

    Returns:
        An optax transformation for one model, with no agent axis.

    Examples:
        >>> tx = lead_jax.local_lead(lead_jax.muon(0.01), lead_jax.topology.one_peer(4))
        >>> x = {"hidden": jnp.ones((4, 3, 3)), "head": jnp.ones((4, 3, 2))}
        >>> tx.update(x, tx.init(x), x)[0]["hidden"].shape
        (4, 3, 3)
    """

    def labels(params: PyTree) -> PyTree:
        chosen = (hidden or _hidden_matrices)(params)
        return jax.tree.map(lambda is_hidden: "muon" if is_hidden else "adamw", chosen)

    options = {"beta": beta, "weight_decay": weight_decay, "consistent_rms": _ADAMS_SIZE}
    for_matrices = optax.contrib.muon(learning_rate, **options)  # type: ignore[arg-type]
    for_the_rest = optax.adamw(learning_rate, beta, weight_decay=weight_decay)
    return optax.partition({"muon": for_matrices, "adamw": for_the_rest}, labels)


def _hidden_matrices(params: PyTree) -> PyTree:
    leaves, tree = jax.tree.flatten_with_path(params)
    names = [jax.tree_util.keystr(path, simple=True, separator="/").lower() for path, _ in leaves]
    matrices = [name for name, (_, leaf) in zip(names, leaves, strict=True) if leaf.ndim == 2]
    matrices = [name for name in matrices if not _EMBEDDING.search(name)]
    heads = list(filter(_HEAD.search, matrices)) or sorted(matrices, key=_place_in_the_model)[-1:]
    return jax.tree.unflatten(tree, [name in matrices and name not in heads for name in names])


def _place_in_the_model(name: str) -> tuple[int, str]:
    """A head lies outside the blocks, and has the highest number, as flax's Dense_10."""
    return -name.count("/"), re.sub(r"\d+", lambda digits: digits[0].zfill(9), name)
