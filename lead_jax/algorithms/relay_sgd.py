"""RelaySGD: each model travels whole along a tree, and counts the same wherever it arrives."""

import dataclasses
from typing import NamedTuple

import optax

from lead_jax._core.optimizer import Optimizer, decentralized
from lead_jax.base import Hyper, Mixer, Reference, Rows, Rule
from lead_jax.compression import identity
from lead_jax.topology import Topology, from_edges


class RelayState(NamedTuple):
    start: Rows
    sent: Reference


@dataclasses.dataclass(frozen=True)
class RelaySgd(Rule[RelayState]):
    relays = needs_everyone = True
    takes_prox = False

    def init(self, x: Rows, mixer: Mixer) -> RelayState:
        return RelayState(x, mixer.zero_reference(x))

    def step(
        self, x: Rows, g: Rows, state: RelayState, hyper: Hyper, mixer: Mixer
    ) -> tuple[Rows, RelayState]:
        moved = x - hyper["learning_rate"] * g - state.start
        others, sent = mixer.relay(moved, state.sent)
        return state.start + (moved + others) / hyper["agents"], RelayState(state.start, sent)


def relay_sgd(
    learning_rate: optax.ScalarOrSchedule,
    topology: Topology,
    *,
    seed: int = 0,
    axis_name: str | None = None,
) -> Optimizer:
    """RelaySGD (Vogels et al., 2021, arXiv 2110.04175), uncompressed.

        y_i = x_i - ηg_i,    m_ij⁺ = y_i + Σ_{k≠j} m_ki,    x_i⁺ = (y_i + Σ_k m_ki⁺) / n

    As in its authors' code, the starting point stands in for the models that have not arrived yet,
    so start all agents alike. It reaches the exact optimum. Old models slow it, so it needs a
    larger η than other methods do.

    Args:
        learning_rate: η, a number or a schedule.
        topology: The agents' graph, of which it uses a breadth-first tree from a central agent.
        seed: Unused, as nothing is drawn.
        axis_name: The mapped axis, inside `jax.pmap` or `jax.shard_map`.

    Returns:
        An optax transformation for parameters with the agent axis first.

    Examples:
        >>> targets = jnp.arange(4.0)[:, None]  # Agent i minimises (x - i)² / 2.
        >>> tx = lead_jax.relay_sgd(0.1, lead_jax.topology.ring(4))
        >>> state = lead_jax.init_state(lambda x, t: jnp.mean((x - t) ** 2) / 2, 0.0, targets, tx)
        >>> state, _ = lead_jax.run(state, jax.random.key(0), 200)
        >>> round(float(lead_jax.mean_model(state.params)), 2)
        1.5
    """
    symmetric = isinstance(topology, Topology) and not topology.directed
    tree = _spanning_tree(topology) if symmetric else topology  # Any other is refused below.
    return decentralized(
        RelaySgd(),
        tree,
        compressor=identity(),
        seed=seed,
        axis_name=axis_name,
        learning_rate=learning_rate,
        agents=getattr(tree, "agents", 1),
    )


def _spanning_tree(topology: Topology) -> Topology:
    import networkx

    graph = networkx.Graph(topology.edges.tolist())
    graph.add_nodes_from(range(topology.agents))
    centre = min(networkx.center(graph, usebounds=True))
    return from_edges(list(networkx.bfs_edges(graph, centre)), topology.agents)
