"""Checks of the trees that users pass, and moves between a model's tree and a state's."""

from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp

from lead_jax._stages.tracing import working_dtype
from lead_jax.base import PyTree, TreeDef


def leaf_name(path: jax.tree_util.KeyPath) -> str:
    return jax.tree_util.keystr(path) or "(the only one)"


def check_params(params: PyTree) -> None:
    if params is None:
        raise ValueError("The parameters hold no arrays. Pass them to both init and update.")
    for path, leaf in jax.tree.leaves_with_path(params):
        if not jnp.issubdtype(dtype := jnp.result_type(leaf), jnp.floating):
            raise TypeError(
                f"The leaf {leaf_name(path)} has dtype {dtype}, and only real floats can be"
                " trained. Cast it, keep it out of the parameters, or freeze it with"
                " optax.partition."
            )


def check_grads(grads: PyTree, params: PyTree) -> None:
    if len({jax.tree.structure(tree) for tree in (grads, params)}) > 1:
        names = [{leaf_name(p) for p, _ in jax.tree.leaves_with_path(t)} for t in (grads, params)]
        where = ", ".join(sorted(names[0] ^ names[1])[:4]) or "the types of their containers"
        raise ValueError(
            f"The gradients' tree differs from the parameters' at {where}."
            " Differentiate with respect to the same tree that you pass as params."
        )
    for (path, x), g in zip(jax.tree.leaves_with_path(params), jax.tree.leaves(grads), strict=True):
        if jnp.shape(x) != jnp.shape(g):
            raise ValueError(
                f"The gradient of the leaf {leaf_name(path)} has shape {jnp.shape(g)}, not"
                f" {jnp.shape(x)}. Each agent needs its own gradient, on the agent axis: see"
                " lead_jax.value_and_grad."
            )


def has_agent_axis(tree: PyTree, block: int, axis_name: Hashable | None) -> bool:
    """Under pmap, leaves are one agent's and lack the axis. Raises on leaves that fit neither."""
    leaves = jax.tree.leaves_with_path(tree)
    lacking = [(path, leaf) for path, leaf in leaves if jnp.shape(leaf)[:1] != (block,)]
    if lacking and (block > 1 or axis_name is None):
        path, leaf = lacking[0]
        raise ValueError(
            f"The leaf {leaf_name(path)} has shape {jnp.shape(leaf)}, but its first axis must be"
            f" the agent axis, of size {block}. Stack the parameters with"
            " lead_jax.replicate(params, agents)."
        )
    return not lacking


def stacked(tree: PyTree, has_axis: bool) -> PyTree:
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf) if has_axis else jnp.asarray(leaf)[None], tree
    )


def unstacked(tree: PyTree, has_axis: bool) -> PyTree:
    return tree if has_axis else jax.tree.map(lambda leaf: leaf[0], tree)


def widened(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.astype(working_dtype(leaf)), tree)


def by_leaf(state: PyTree, model: TreeDef) -> list[PyTree]:
    """From a state whose fields are like the model, to a state for each of its leaves."""
    fields, outer = jax.tree.flatten(state, lambda node: jax.tree.structure(node) == model)
    if any(jax.tree.structure(field) != model for field in fields):
        raise misfit()
    columns = [jax.tree.leaves(field) for field in fields]
    return [
        jax.tree.unflatten(outer, [c[leaf] for c in columns]) for leaf in range(model.num_leaves)
    ]


def by_field(states: Sequence[PyTree], model: TreeDef) -> PyTree:
    return jax.tree.map(lambda *leaves: model.unflatten(leaves), *states)


def misfit() -> ValueError:
    return ValueError(
        "The optimizer's state does not fit these parameters. Make it with this optimizer's init,"
        " from parameters of the same shapes, under the same pmap, shard_map or mesh. A rule's step"
        " must return a state of the shapes that its init gave."
    )
