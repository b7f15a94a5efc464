"""Graphs with a name."""

import math
from collections.abc import Callable

import numpy as np

from lead_jax._utils import checks
from lead_jax.topology._graph import (
    Topology,
    agent_count,
    limit_edges,
    metropolis,
)


def ring(agents: int) -> Topology:
    """Each agent is linked to the one before and the one after.

    Args:
        agents: The number of agents.

    Returns:
        A topology with Metropolis weights.

    Examples:
        >>> lead_jax.topology.ring(8)
        Topology(ring, 8 agents, 8 links)
    """
    return _circulant(agent_count(agents), [1], "ring")


def exponential(agents: int) -> Topology:
    """Each agent is linked to those 1, 2, 4, ... places away, in both directions.

    Args:
        agents: The number of agents.

    Returns:
        A topology with Metropolis weights.

    Examples:
        >>> lead_jax.topology.exponential(8)
        Topology(exponential, 8 agents, 20 links)
    """
    hops = [2**power for power in range((agent_count(agents) - 1).bit_length())]
    return _circulant(agents, hops, "exponential")


def complete(agents: int) -> Topology:
    """Every pair is linked.

    Args:
        agents: The number of agents.

    Returns:
        A topology with Metropolis weights.

    Examples:
        >>> lead_jax.topology.complete(8)
        Topology(complete, 8 agents, 28 links)
    """
    limit_edges(agent_count(agents) * (agents - 1) // 2)
    return metropolis(agents, np.stack(np.triu_indices(agents, 1), axis=1), "complete")


def star(agents: int) -> Topology:
    """Agent 0 is linked to all the others.

    Args:
        agents: The number of agents.

    Returns:
        A topology with Metropolis weights.

    Examples:
        >>> lead_jax.topology.star(8)
        Topology(star, 8 agents, 7 links)
    """
    others = np.arange(1, agent_count(agents))
    return metropolis(agents, np.stack([0 * others, others], axis=1), "star")


def torus(rows: int, columns: int | None = None) -> Topology:
    """A grid that wraps round. With one argument, the squarest grid of that many agents.

    Args:
        rows: The rows or, alone, the number of agents.
        columns: The columns.

    Returns:
        A topology with Metropolis weights.

    Examples:
        >>> lead_jax.topology.torus(3, 4)
        Topology(torus, 12 agents, 24 links)
    """
    if columns is None:
        agents = agent_count(rows)
        rows = max(side for side in range(1, math.isqrt(agents) + 1) if agents % side == 0)
        columns = agents // rows
    agents = agent_count(checks.integer("rows", rows, 1) * checks.integer("columns", columns, 1))
    grid = np.arange(agents).reshape(rows, columns)
    edges = [np.stack([grid, np.roll(grid, 1, axis)], -1).reshape(-1, 2) for axis in (0, 1)]
    return metropolis(agents, np.concatenate(edges), "torus")


def random_regular(agents: int, degree: int = 4, seed: int = 0) -> Topology:
    """A random connected graph in which every agent has `degree` neighbours.

    Args:
        agents: The number of agents.
        degree: Each agent's links.
        seed: Fixes the graph.

    Returns:
        A topology with Metropolis weights.

    Examples:
        >>> lead_jax.topology.random_regular(64)
        Topology(random-regular, 64 agents, 128 links)
    """
    import networkx

    agents = agent_count(agents)
    degree = checks.integer("degree", degree, min(2, agents - 1), agents - 1)
    if agents * degree % 2:
        raise ValueError(f"No graph gives {agents} agents {degree} links each. Use an even degree.")
    limit_edges(agents * degree // 2)
    rng = np.random.default_rng(checks.integer("seed", seed, 0))
    if degree == 2:  # Only a single cycle is connected, and drawing one by chance is slow.
        return metropolis(agents, rng.permutation(agents)[ring(agents).edges], "random-regular")
    while True:
        graph = networkx.random_regular_graph(degree, agents, seed=int(rng.integers(2**31)))
        if networkx.is_connected(graph):
            return metropolis(agents, np.array(graph.edges, int), "random-regular")


def _circulant(agents: int, hops: list[int], name: str) -> Topology:
    first = np.repeat(np.arange(agents), len(hops))
    second = (first + np.tile(np.array(hops, int), agents)) % agents
    return metropolis(agents, np.stack([first, second], axis=1), name)


NAMED: dict[str, Callable[[int], Topology]] = {
    "ring": ring,
    "torus": torus,
    "complete": complete,
    "star": star,
    "exponential": exponential,
    "random-regular": lambda agents: random_regular(agents, min(4, agents - 1)),
}
