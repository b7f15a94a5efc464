"""A weighted graph, and its spectrum."""

import dataclasses
import functools
import hashlib
from typing import Any, NamedTuple

import numpy as np

from lead_jax._utils import checks

_MAX_AGENTS = 1_000_000
_MAX_EDGES = 20_000_000
_DENSE_SPECTRUM_UP_TO = 2048
_TIGHT_SPECTRUM_UP_TO = 20_000


class Spectrum(NamedTuple):
    """The ends of the spectrum of M = I - W. A lone agent has no edges, and both are 0.

    Examples:
        >>> round(lead_jax.topology.ring(4).spectrum().condition_number, 3)
        2.0
    """

    least_positive: float
    largest: float

    @property
    def condition_number(self) -> float:
        return self.largest / self.least_positive if self.least_positive else 1.0

    @property
    def second_singular_value(self) -> float:
        """That of W, which is also called its mixing rate."""
        return max(abs(1 - self.least_positive), abs(1 - self.largest)) if self.largest else 0.0


class _DirectedSpectrum(Spectrum):
    @property
    def second_singular_value(self) -> float:
        return 1 - self.least_positive


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Topology:
    """A connected, weighted graph. Build one with the functions of this module.

    Attributes:
        agents: The number of agents.
        edges: Integers of shape (links, 2). Each link appears once, lower index first.
        weights: W's entry for each link.
        name: A label for reports.
        turns: The graphs of a sequence. Its own links are their union, with their mean weights.
        directed: Each link works one way, from its first agent to its second. W is then the
            matrix of `Mixer.pull`.

    Examples:
        >>> lead_jax.topology.ring(4).matrix()[0].round(2).tolist()
        [0.33, 0.33, 0.0, 0.33]
    """

    agents: int
    edges: np.ndarray
    weights: np.ndarray
    name: str
    turns: tuple["Topology", ...] = ()
    directed: bool = False

    @property
    def graphs(self) -> tuple["Topology", ...]:
        """The graph of each round in turn."""
        return self.turns or (self,)

    @functools.cached_property
    def degrees(self) -> np.ndarray:
        """Each agent's links, or on a directed graph those that lead to it."""
        ends = self.edges[:, 1] if self.directed else self.edges.ravel()
        return np.bincount(ends, minlength=self.agents)

    @property
    def _in_pairs(self) -> bool:
        """Whether each agent has at most one partner in a round."""
        return all(graph.degrees.max() <= 1 for graph in self.graphs)

    def matrix(self) -> np.ndarray:
        """The dense mixing matrix W."""
        return np.eye(self.agents) - self._laplacian().toarray()

    def spectrum(self) -> Spectrum:
        """λ₊ and β, the least positive and the largest eigenvalue of I - W.

        A directed graph has complex eigenvalues, so singular values stand in: 1 less the second of
        W, and the largest of I - W.
        """
        if self.agents == 1:
            return Spectrum(0.0, 0.0)
        if self.directed:
            name = "For a directed graph's spectrum, the number of agents"
            identity = np.eye(checks.integer(name, self.agents, 2, _DENSE_SPECTRUM_UP_TO))
            second = np.linalg.svdvals(w := self.matrix())[1]
            return _DirectedSpectrum(float(1 - second), float(np.linalg.norm(identity - w, 2)))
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

    def _terms(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row, column and value of each of W's entries off its diagonal."""
        first, second = self.edges.T
        if self.directed:
            return second, first, self.weights
        return np.r_[first, second], np.r_[second, first], np.tile(self.weights, 2)

    def _laplacian(self) -> Any:
        from scipy import sparse

        rows, columns, weights = self._terms()
        links = sparse.csr_array((weights, (rows, columns)), shape=(self.agents,) * 2)
        return sparse.csgraph.laplacian(links, use_out_degree=True).tocsc()

    @functools.cached_property
    def _digest(self) -> str:
        content = str(self.agents).encode() + self.edges.tobytes() + self.weights.tobytes()
        content += "".join(graph._digest for graph in self.turns).encode()
        content += b"directed" * self.directed
        return hashlib.sha256(content).hexdigest()[:16]

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Topology) and self._digest == other._digest

    def __repr__(self) -> str:
        return f"Topology({self.name}, {self.agents} agents, {len(self.edges)} links)"


def agent_count(agents: int) -> int:
    return checks.integer("The number of agents", agents, 1, _MAX_AGENTS)


def limit_edges(links: int) -> None:
    if links > _MAX_EDGES:
        raise ValueError(f"{links:,} links pass the limit of {_MAX_EDGES:,}. Use a sparser graph.")


def metropolis(agents: int, pairs: np.ndarray, name: str, whole: bool = True) -> Topology:
    """Unless it must be `whole`, the graph may be disconnected."""
    low, high = np.sort(pairs.reshape(-1, 2).astype(np.int64), axis=1).T
    edges = np.stack(np.divmod(np.unique((low * agents + high)[low != high]), agents), axis=1)
    degrees = np.bincount(edges.ravel(), minlength=agents)
    return (connected if whole else frozen)(
        agents, edges, 1 / (1 + degrees[edges].max(axis=1)), name
    )


def connected(agents: int, edges: np.ndarray, weights: np.ndarray, name: str) -> Topology:
    labels = components(agents, edges)
    if labels.max() > 0:
        raise ValueError(
            f"The graph is disconnected: no path leads from agent 0 to agent"
            f" {np.argmax(labels != labels[0])}. Add links between its {labels.max() + 1} parts,"
            " or give such parts to topology.sequence as lists of links."
        )
    return frozen(agents, edges, weights, name)


def frozen(agents: int, edges: np.ndarray, weights: np.ndarray, name: str) -> Topology:
    edges, weights = edges.astype(np.int64), weights.astype(np.float64)
    edges.flags.writeable = weights.flags.writeable = False
    return Topology(int(agents), edges, weights, name)


def components(agents: int, edges: np.ndarray, directed: bool = False) -> np.ndarray:
    from scipy import sparse

    graph = sparse.coo_array((np.ones(len(edges)), edges.T), shape=(agents, agents))
    return sparse.csgraph.connected_components(graph, directed, "strong")[1]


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
