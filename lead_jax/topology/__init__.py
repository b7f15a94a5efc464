"""Who talks to whom, and with what weight.

A topology stores the off-diagonal entries of a symmetric, doubly stochastic matrix W. Named
graphs get Metropolis weights, w_ij = 1 / (1 + max(deg i, deg j)), which are 1/3 on a ring.
"""

from lead_jax.topology._custom import from_edges, from_matrix, from_networkx
from lead_jax.topology._directed import directed, directed_one_peer, directed_ring
from lead_jax.topology._graph import Spectrum, Topology
from lead_jax.topology._named import complete, exponential, random_regular, ring, star, torus
from lead_jax.topology._sequences import one_peer, sequence

__all__ = [
    "Spectrum",
    "Topology",
    "complete",
    "directed",
    "directed_one_peer",
    "directed_ring",
    "exponential",
    "from_edges",
    "from_matrix",
    "from_networkx",
    "one_peer",
    "random_regular",
    "ring",
    "sequence",
    "star",
    "torus",
]
