"""Graphs whose links work one way."""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from lead_jax.topology._custom import checked_edges
from lead_jax.topology._graph import Topology, agent_count, components, frozen


def directed(edges: ArrayLike, agents: int | None = None) -> Topology:
    """A graph of one-way links, for `sgp` and `push_pull`. Every agent must reach every other.

    Args:
        edges: Pairs of a sender and a receiver, numbered from 0.
        agents: By default, as many as the edges name.

    Returns:
        A topology whose `directed` is true.

    Examples:
        >>> lead_jax.topology.directed([(0, 1), (1, 2), (2, 0), (0, 2)]).degrees.tolist()
        [1, 1, 2]
    """
    graph = _one_way(*checked_edges(edges, agents), "directed")
    labels = components(graph.agents, graph.edges, directed=True)
    if labels.max() > 0:
        raise ValueError(
            f"No path leads both ways between agent 0 and agent {np.argmax(labels != labels[0])}."
            " Add links, so that every agent can reach every other."
        )
    return graph


def directed_ring(agents: int) -> Topology:
    """Each agent sends to the next.

    Args:
        agents: The number of agents.

    Returns:
        A directed topology.

    Examples:
        >>> lead_jax.topology.directed_ring(3).edges.tolist()
        [[0, 1], [1, 2], [2, 0]]
    """
    return _hops(agent_count(agents), [1], "directed-ring")


def directed_one_peer(agents: int) -> Topology:
    """In round k each agent sends to the one 2^k places on, in a cycle of ⌈log₂ agents⌉ rounds.

    Args:
        agents: The number of agents.

    Returns:
        A sequence of directed graphs, as in the paper of `sgp`.

    Examples:
        >>> [g.edges[0].tolist() for g in lead_jax.topology.directed_one_peer(8).graphs]
        [[0, 1], [0, 2], [0, 4]]
    """
    hops = [2**k for k in range(max(1, (agent_count(agents) - 1).bit_length()))]
    turns = tuple(_hops(agents, [hop], "directed") for hop in hops)
    return dataclasses.replace(_hops(agents, hops, "directed-one-peer"), turns=turns)


def _hops(agents: int, hops: list[int], name: str) -> Topology:
    senders = np.repeat(np.arange(agents), len(hops))
    return _one_way(agents, np.c_[senders, (senders + np.tile(hops, agents)) % agents], name)


def _one_way(agents: int, pairs: np.ndarray, name: str) -> Topology:
    edges = np.unique(pairs.reshape(-1, 2).astype(np.int64), axis=0)
    edges = edges[edges[:, 0] != edges[:, 1]]
    weights = 1 / (1 + np.bincount(edges[:, 1], minlength=agents)[edges[:, 1]])
    return dataclasses.replace(frozen(agents, edges, weights, name), directed=True)
