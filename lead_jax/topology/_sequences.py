"""Graphs that change from round to round."""

import dataclasses
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from lead_jax._utils import checks
from lead_jax.topology._custom import checked_edges
from lead_jax.topology._graph import Topology, agent_count, connected, metropolis

_MAX_GRAPHS = 64


def sequence(graphs: Iterable[Topology | ArrayLike], agents: int | None = None) -> Topology:
    """Graphs used in turn, a round each. Only their union need be connected.

    A method that keeps a reference keeps one for each graph, and the step is compiled for each.

    Args:
        graphs: Up to 64 topologies, or lists of links, which get Metropolis weights.
        agents: By default, as many as the graphs name.

    Returns:
        A topology whose `graphs` are these.

    Examples:
        >>> len(lead_jax.topology.sequence([[(0, 1), (2, 3)], [(1, 2), (3, 0)]]).graphs)
        2
    """
    given = [turn for g in graphs for turn in (g.graphs if isinstance(g, Topology) else [g])]
    checks.integer("The number of graphs", len(given), 1, _MAX_GRAPHS)
    if any(isinstance(graph, Topology) and graph.directed for graph in given):
        raise ValueError("A sequence takes symmetric graphs. See topology.directed_one_peer.")
    sizes = [g.agents if isinstance(g, Topology) else checked_edges(g, agents)[0] for g in given]
    agents = max(sizes) if agents is None else agents
    turns = tuple(
        g if isinstance(g, Topology) else metropolis(*checked_edges(g, agents), "custom", False)
        for g in given
    )
    if other := {graph.agents for graph in turns} - {agents}:
        raise ValueError(f"The graphs have {agents} and {other.pop()} agents. Give all the same.")
    edges, link = np.unique(np.concatenate([g.edges for g in turns]), return_inverse=True, axis=0)
    weights = np.bincount(link.ravel(), np.concatenate([g.weights for g in turns]), len(edges))
    union = connected(agents, edges, weights / len(turns), "sequence")
    return dataclasses.replace(union, turns=turns) if len(turns) > 1 else union


def one_peer(agents: int) -> Topology:
    """One partner a round, with weights of ½, in a cycle of ⌈log₂ agents⌉ rounds.

    With a power of two the rounds are a hypercube's axes, and a cycle averages exactly. Otherwise
    round k pairs i with 2^k - 1 - i, as in Knödel's graph, and an odd agent out rests.

    Args:
        agents: The number of agents.

    Returns:
        A sequence of graphs.

    Examples:
        >>> [graph.edges.tolist() for graph in lead_jax.topology.one_peer(4).graphs]
        [[[0, 1], [2, 3]], [[0, 2], [1, 3]]]
    """
    own, rounds = np.arange(agent_count(agents)), range(max(1, (agents - 1).bit_length()))
    cube = agents > 1 and not agents & (agents - 1)
    partners = (own ^ 2**k if cube else (2 ** (k + 1) - 1 - own) % agents for k in rounds)
    matchings = [np.stack([own, partner], axis=1) for partner in partners]
    return dataclasses.replace(sequence(matchings, agents), name="one-peer")
