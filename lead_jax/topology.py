"""Who talks to whom, and with what weight.

A topology stores the off-diagonal entries of a symmetric, doubly stochastic matrix W. Named
graphs get Metropolis weights, w_ij = 1 / (1 + max(deg i, deg j)), which are 1/3 on a ring.
"""

import dataclasses
import functools
import hashlib
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lead_jax import _checks

__all__ = [
    "Spectrum",
    "Topology",
    "complete",
    "exponential",
    "from_edges",
    "from_matrix",
    "from_networkx",
    "random_regular",
    "ring",
    "star",
    "torus",
]

_MAX_AGENTS = 1_000_000
_MAX_EDGES = 20_000_000
_DENSE_SPECTRUM_UP_TO = 2048
_TIGHT_SPECTRUM_UP_TO = 20_000
_TOLERANCE = 1e-5  # A matrix saved with six decimals passes.


class Spectrum(NamedTuple):
    """The ends of the spectrum of M = I - W. A lone agent has no edges, and both are 0."""

    least_positive: float
    largest: float

    @property
    def condition_number(self) -> float:
        return self.largest / self.least_positive if self.least_positive else 1.0


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Topology:
    """A connected, weighted graph. Build one with the functions of this module.

    Attributes:
        agents: The number of agents.
        edges: Integers of shape (links, 2). Each link appears once, lower index first.
        weights: W's entry for each link.
        name: A label for reports.
    """

    agents: int
    edges: np.ndarray
    weights: np.ndarray
    name: str

    @functools.cached_property
    def degrees(self) -> np.ndarray:
        return np.bincount(self.edges.ravel(), minlength=self.agents)

    def matrix(self) -> np.ndarray:
        """The dense mixing matrix W."""
        return np.eye(self.agents) - self._laplacian().toarray()

    def spectrum(self) -> Spectrum:
        """λ₊ and β, the least positive and the largest eigenvalue of I - W."""
        if self.agents == 1:
            return Spectrum(0.0, 0.0)
        if self.agents > _DENSE_SPECTRUM_UP_TO and (values := self._fourier_spectrum()) is not None:
            return Spectrum(float(values[1]), float(values[-1]))
        laplacian = self._laplacian()
        if self.agents <= _DENSE_SPECTRUM_UP_TO:
            values = np.linalg.eigvalsh(laplacian.toarray())
            return Spectrum(float(values[1]), float(values[-1]))
        bound = 2 * laplacian.diagonal().max()
        return Spectrum(
            _extreme_eigenvalues(laplacian, "SA", -1e-9)[-1],
            _extreme_eigenvalues(laplacian, "LA", bound + 1e-9)[-1],
        )

    def _fourier_spectrum(self) -> np.ndarray | None:
        """The eigenvalues of a ring, a torus or any graph that looks alike from each agent."""
        own = self.edges[:, 0] == 0
        if (self.degrees != own.sum()).any():
            return None
        hops = self.edges[own, 1]
        for columns in (c for c in {self.agents, *hops.tolist()} if self.agents % c == 0):
            shape = (self.agents // columns, columns)
            (a, b), (i, j) = np.divmod(self.edges.T, columns)
            seen = np.zeros(shape)
            seen.flat[hops] = self.weights[own]
            if all((seen[s * (b - a), s * (j - i)] == self.weights).all() for s in (1, -1)):
                down, across = (np.arange(n) / n for n in shape)
                waves = (down[:, None] * (h // columns) + across * (h % columns) for h in hops)
                terms = zip(self.weights[own], waves, strict=True)
                return np.sort(sum(2 * w * np.sin(np.pi * (t % 1)) ** 2 for w, t in terms), None)
        return None

    def _laplacian(self) -> Any:
        from scipy import sparse

        upper = sparse.coo_array((self.weights, self.edges.T), shape=(self.agents,) * 2)
        return sparse.csgraph.laplacian((upper + upper.T).tocsr()).tocsc()

    @functools.cached_property
    def _digest(self) -> str:
        content = str(self.agents).encode() + self.edges.tobytes() + self.weights.tobytes()
        return hashlib.sha256(content).hexdigest()[:16]

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Topology) and self._digest == other._digest

    def __repr__(self) -> str:
        return f"Topology({self.name}, {self.agents} agents, {len(self.edges)} links)"


def ring(agents: int) -> Topology:
    """Each agent is linked to the one before and the one after."""
    return _circulant(_count(agents), [1], "ring")


def exponential(agents: int) -> Topology:
    """Each agent is linked to those 1, 2, 4, ... places away, in both directions."""
    hops = [2**power for power in range((_count(agents) - 1).bit_length())]
    return _circulant(agents, hops, "exponential")


def complete(agents: int) -> Topology:
    """Every pair is linked."""
    _limit_edges(_count(agents) * (agents - 1) // 2)
    return _metropolis(agents, np.stack(np.triu_indices(agents, 1), axis=1), "complete")


def star(agents: int) -> Topology:
    """Agent 0 is linked to all the others."""
    others = np.arange(1, _count(agents))
    return _metropolis(agents, np.stack([0 * others, others], axis=1), "star")


def torus(rows: int, columns: int | None = None) -> Topology:
    """A grid that wraps round. With one argument, the squarest grid of that many agents."""
    if columns is None:
        agents = _count(rows)
        rows = max(side for side in range(1, math.isqrt(agents) + 1) if agents % side == 0)
        columns = agents // rows
    agents = _count(_checks.integer("rows", rows, 1) * _checks.integer("columns", columns, 1))
    grid = np.arange(agents).reshape(rows, columns)
    edges = [np.stack([grid, np.roll(grid, 1, axis)], -1).reshape(-1, 2) for axis in (0, 1)]
    return _metropolis(agents, np.concatenate(edges), "torus")


def random_regular(agents: int, degree: int = 4, seed: int = 0) -> Topology:
    """A random connected graph in which every agent has `degree` neighbours."""
    import networkx

    agents = _count(agents)
    degree = _checks.integer("degree", degree, min(2, agents - 1), agents - 1)
    if agents * degree % 2:
        raise ValueError(f"No graph gives {agents} agents {degree} links each. Use an even degree.")
    _limit_edges(agents * degree // 2)
    rng = np.random.default_rng(_checks.integer("seed", seed, 0))
    if degree == 2:  # Only a single cycle is connected, and drawing one by chance is slow.
        return _metropolis(agents, rng.permutation(agents)[ring(agents).edges], "random-regular")
    while True:
        graph = networkx.random_regular_graph(degree, agents, seed=int(rng.integers(2**31)))
        if networkx.is_connected(graph):
            return _metropolis(agents, np.array(graph.edges, int), "random-regular")


def from_edges(edges: ArrayLike, agents: int | None = None) -> Topology:
    """The graph with these links, given as pairs of agent indices from 0."""
    pairs = np.asarray(edges)
    if pairs.size and (pairs.ndim != 2 or pairs.shape[1] != 2 or pairs.dtype.kind not in "iu"):
        raise ValueError("Give the edges as pairs of whole numbers, such as [(0, 1), (1, 2)].")
    agents = _count(int(pairs.max(initial=0)) + 1 if agents is None else agents)
    if pairs.size and not 0 <= pairs.min() <= pairs.max() < agents:
        raise ValueError(
            f"The edges name agents from {pairs.min()} to {pairs.max()}."
            f" Number them from 0 to {agents - 1}."
        )
    return _metropolis(agents, pairs, "custom")


def from_networkx(graph: Any) -> Topology:
    """An undirected networkx graph. Its nodes become agents in sorted order, if they have one."""
    if graph.is_directed():
        raise ValueError("Links must work both ways. Pass graph.to_undirected().")
    try:
        nodes = sorted(graph.nodes)
    except TypeError:
        nodes = list(graph.nodes)
    index = {node: position for position, node in enumerate(nodes)}
    return from_edges([(index[a], index[b]) for a, b in graph.edges()], len(nodes))


def from_matrix(matrix: Any) -> Topology:
    """A mixing matrix, dense or scipy-sparse: symmetric, doubly stochastic and connected."""
    from scipy import sparse

    if not sparse.issparse(matrix):
        matrix = np.asarray(matrix, np.float64)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"The mixing matrix must be square, got shape {matrix.shape}.")
    agents = _count(matrix.shape[0])
    w = sparse.csr_array(matrix, dtype=np.float64)
    _check_entries(w)
    upper = sparse.triu((w + w.T) / 2, k=1, format="csr")
    upper.eliminate_zeros()
    upper.sort_indices()
    edges = np.stack(upper.tocoo().coords, axis=1)
    topology = _connected(agents, edges, upper.data, "custom")
    # W has the eigenvalue -1 exactly when the graph is bipartite and has no self-weight.
    # It is bipartite when its double cover falls apart.
    cover = np.concatenate([edges + np.array([0, agents]), edges + np.array([agents, 0])])
    if w.diagonal().max() <= 1e-12 and _components(2 * agents, cover).max() > 0:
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
            f" W[{j}, {i}] = {w[j, i]:g}. Use (W + W.T) / 2, or a graph: {fix}"
        )
    sums = w.sum(axis=1)
    worst = int(np.abs(sums - 1).argmax())
    if abs(sums[worst] - 1) > _TOLERANCE:
        raise ValueError(
            f"The mixing matrix is not doubly stochastic: row {worst} sums to {sums[worst]:g},"
            f" not 1. {fix}"
        )


def _count(agents: int) -> int:
    return _checks.integer("The number of agents", agents, 1, _MAX_AGENTS)


def _limit_edges(links: int) -> None:
    if links > _MAX_EDGES:
        raise ValueError(f"{links:,} links pass the limit of {_MAX_EDGES:,}. Use a sparser graph.")


def _circulant(agents: int, hops: list[int], name: str) -> Topology:
    first = np.repeat(np.arange(agents), len(hops))
    second = (first + np.tile(np.array(hops, int), agents)) % agents
    return _metropolis(agents, np.stack([first, second], axis=1), name)


def _metropolis(agents: int, pairs: np.ndarray, name: str) -> Topology:
    low, high = np.sort(pairs.reshape(-1, 2).astype(np.int64), axis=1).T
    edges = np.stack(np.divmod(np.unique((low * agents + high)[low != high]), agents), axis=1)
    degrees = np.bincount(edges.ravel(), minlength=agents)
    return _connected(agents, edges, 1 / (1 + degrees[edges].max(axis=1)), name)


def _connected(agents: int, edges: np.ndarray, weights: np.ndarray, name: str) -> Topology:
    labels = _components(agents, edges)
    if labels.max() > 0:
        raise ValueError(
            f"The graph is disconnected: no path leads from agent 0 to agent"
            f" {np.argmax(labels != labels[0])}. Add links between its {labels.max() + 1} parts."
        )
    edges, weights = edges.astype(np.int64), weights.astype(np.float64)
    edges.flags.writeable = weights.flags.writeable = False
    return Topology(int(agents), edges, weights, name)


def _components(agents: int, edges: np.ndarray) -> np.ndarray:
    from scipy import sparse

    graph = sparse.coo_array((np.ones(len(edges)), edges.T), shape=(agents, agents))
    return sparse.csgraph.connected_components(graph, directed=False)[1]


def _extreme_eigenvalues(matrix: Any, end: str, just_outside: float) -> list[float]:
    from scipy.sparse import linalg

    start = np.random.default_rng(0).normal(size=matrix.shape[0])
    options = {"k": 2, "v0": start, "return_eigenvectors": False}
    # Shifted by I, as the stopping rule is relative and the least eigenvalue is 0.
    shifted = linalg.LinearOperator(matrix.shape, lambda v: matrix @ v + v, dtype=float)
    try:
        if matrix.shape[0] > _TIGHT_SPECTRUM_UP_TO:
            rough = linalg.eigsh(shifted, which=end, tol=1e-3, maxiter=100, **options) - 1
            if rough.max() > 0.05:  # Far from zero, so three digits or more are right.
                return sorted(rough.tolist())
        values = linalg.eigsh(shifted, which=end, tol=1e-10, maxiter=300, **options) - 1
    except linalg.ArpackNoConvergence:
        # Lanczos is slow on long, thin graphs, which are the ones that factorize cheaply.
        values = linalg.eigsh(matrix, sigma=just_outside, **options)
    return sorted(values.tolist())
