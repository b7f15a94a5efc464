"""A topology from its name, or from a file."""

from collections.abc import Callable
from pathlib import Path

from lead_jax._utils import checks
from lead_jax.topology import Topology, directed_one_peer, directed_ring, one_peer
from lead_jax.topology._named import NAMED

NAMES = {
    **NAMED,
    "one-peer": one_peer,
    "directed-ring": directed_ring,
    "directed-one-peer": directed_one_peer,
}


def load_topology(
    source: str, agents: int, say: Callable[[str], None] = lambda _: None
) -> Topology:
    """A file sets the number of agents itself."""
    name, path = source.lower().replace("_", "-"), Path(source).expanduser()
    if name in NAMES or not (path.suffix or path.exists()):
        return NAMES[checks.choice("topology", name, NAMES)](agents)
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Give one, or one of {', '.join(NAMES)}.")
    from lead_jax.data._graph_files import read_topology

    return read_topology(path, say)
