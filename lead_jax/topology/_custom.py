"""A user's own graph."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lead_jax.topology._graph import Topology, agent_count, components, connected, metropolis

_TOLERANCE = 1e-5  # A matrix saved with six decimals passes.


def from_edges(edges: ArrayLike, agents: int | None = None) -> Topology:
    """The graph with these links, given as pairs of agent indices from 0.

    Args:
        edges: Pairs of agents.
        agents: By default, as many as the edges name.

    Returns:
        A topology with Metropolis weights.

    Examples:
        >>> lead_jax.topology.from_edges([(0, 1), (1, 2)]).degrees.tolist()
        [1, 2, 1]
    """
    return metropolis(*checked_edges(edges, agents), "custom")


def checked_edges(edges: ArrayLike, agents: int | None) -> tuple[int, np.ndarray]:
    pairs = np.asarray(edges)
    if pairs.size and (pairs.ndim != 2 or pairs.shape[1] != 2 or pairs.dtype.kind not in "iu"):
        raise ValueError("Give the edges as pairs of whole numbers, such as [(0, 1), (1, 2)].")
    agents = agent_count(int(pairs.max(initial=0)) + 1 if agents is None else agents)
    if pairs.size and not 0 <= pairs.min() <= pairs.max() < agents:
        raise ValueError(
            f"The edges name agents from {pairs.min()} to {pairs.max()}."
            f" Number them from 0 to {agents - 1}."
        )
    return agents, pairs


def from_networkx(graph: Any) -> Topology:
    """An undirected networkx graph. Its nodes become agents in sorted order, if they have one.

    Args:
        graph: A connected one. Its weights are not used.

    Returns:
        A topology with Metropolis weights.

    Examples:
        >>> import networkx
        >>> lead_jax.topology.from_networkx(networkx.petersen_graph())
        Topology(custom, 10 agents, 15 links)
    """
    if graph.is_directed():
        raise ValueError("Links must work both ways. Pass graph.to_undirected().")
    try:
        nodes = sorted(graph.nodes)
    except TypeError:
        nodes = list(graph.nodes)
    index = {node: position for position, node in enumerate(nodes)}
    return from_edges([(index[a], index[b]) for a, b in graph.edges()], len(nodes))


def from_matrix(matrix: Any) -> Topology:
    """A mixing matrix, dense or scipy-sparse: symmetric, doubly stochastic and connected.

    Args:
        matrix: W.

    Returns:
        A topology with these weights.

    Examples:
        >>> lead_jax.topology.from_matrix([[0.75, 0.25], [0.25, 0.75]]).weights.tolist()
        [0.25]
    """
    from scipy import sparse

    if not sparse.issparse(matrix):
        matrix = np.asarray(matrix, np.float64)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"The mixing matrix must be square, got shape {matrix.shape}.")
    agents = agent_count(matrix.shape[0])
    w = sparse.csr_array(matrix, dtype=np.float64)
    _check_entries(w)
    upper = sparse.triu((w + w.T) / 2, k=1, format="csr")
    upper.eliminate_zeros()
    upper.sort_indices()
    edges = np.stack(upper.tocoo().coords, axis=1)
    topology = connected(agents, edges, upper.data, "custom")
    # W has the eigenvalue -1 exactly when the graph is bipartite and has no self-weight.
    # It is bipartite when its double cover falls apart.
    cover = np.concatenate([edges + np.array([0, agents]), edges + np.array([agents, 0])])
    if w.diagonal().max() <= 1e-12 and components(2 * agents, cover).max() > 0:
        raise ValueError(
            "The mixing matrix has an eigenvalue of -1, so agents would swap values for ever."
            " Give them some weight on themselves: use (I + W) / 2."
        )
    return topology


def _check_entries(w: Any) -> None:
    fix = "topology.from_edges computes valid weights for any connected graph."
    if not np.isfinite(w.data).all():
        raise ValueError(f"The mixing matrix holds a NaN or an infinity. {fix}")
    if w.min() < -1e-12:
        raise ValueError(f"The mixing matrix is not doubly stochastic: it holds {w.min():g}. {fix}")
    asymmetry = abs(w - w.T)
    if asymmetry.max() > _TOLERANCE:
        i, j = divmod(int(asymmetry.argmax()), w.shape[0])
        raise ValueError(
            f"The mixing matrix is not symmetric: W[{i}, {j}] = {w[i, j]:g} but"
            f" W[{j}, {i}] = {w[j, i]:g}. For links that work one way, use topology.directed, or"
            f" directed-ring. Otherwise use (W + W.T) / 2, or a graph: {fix}"
        )
    sums = w.sum(axis=1)
    worst = int(np.abs(sums - 1).argmax())
    if abs(sums[worst] - 1) > _TOLERANCE:
        raise ValueError(
            f"The mixing matrix is not doubly stochastic: row {worst} sums to {sums[worst]:g},"
            f" not 1. {fix}"
        )
