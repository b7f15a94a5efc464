"""A topology from its name, or from a file with an edge list or a matrix."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from lead_jax import _checks, topology
from lead_jax.data import _numbers
from lead_jax.data._dataset import limit_array, natural_order, read_text
from lead_jax.data._table import Row, delimiter_of, fold, rows

NAMED: dict[str, Callable[[int], topology.Topology]] = {
    "ring": topology.ring,
    "torus": topology.torus,
    "complete": topology.complete,
    "star": topology.star,
    "exponential": topology.exponential,
    "random-regular": lambda agents: topology.random_regular(agents, min(4, agents - 1)),
}
_HEADINGS = {"source", "target", "from", "to", "src", "dst", "node1", "node2"}


def load_topology(source: str, agents: int) -> topology.Topology:
    """A file sets the number of agents itself."""
    name, path = source.lower().replace("_", "-"), Path(source).expanduser()
    if name in NAMED or not (path.suffix or path.exists()):
        return NAMED[_checks.choice("topology", name, NAMED)](agents)
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Give one, or one of {', '.join(NAMED)}.")
    try:
        return _read_npy(path) if path.suffix.lower() == ".npy" else _read_text(path)
    except ValueError as error:
        raise ValueError(str(error) if str(path) in str(error) else f"{path}: {error}") from None


def _read_npy(path: Path) -> topology.Topology:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    limit_array(path, array.shape, 8)
    pairs = array.dtype.kind in "iu" and array.shape[1:] == (2,)
    return topology.from_edges(array) if pairs else topology.from_matrix(array)


def _read_text(path: Path) -> topology.Topology:
    table = _cells(path)
    width = len(table[0][1])
    numeric = any(_value(cell) is not None for _, cells in table for cell in cells)
    for line, cells in table:
        if len(cells) != width:
            raise ValueError(f"{path}, row {line}: expected {width} cells, found {len(cells)}.")
        for column, cell in enumerate(cells, 1):
            if not cell or (numeric and _value(cell) is None):
                raise ValueError(f"{path}, row {line}, column {column}: {cell!r} is not a number.")

    if numeric:
        values = np.array([[_value(cell) for cell in cells] for _, cells in table], float)
    else:
        nodes = sorted({cell for _, cells in table for cell in cells}, key=natural_order)
        index = {node: position for position, node in enumerate(nodes)}
        values = np.array([[index[cell] for cell in cells] for _, cells in table], float)
    if width == 2 and not np.any(values % 1):
        # Agents are numbered from 0 or from 1. A gap is an agent with no link.
        return topology.from_edges(values.astype(int) - int(values.min() == 1))
    if len(table) != width or not numeric:
        raise ValueError(
            f"{len(table)} rows of {width} cells are neither an edge list, with two cells a row,"
            " nor a square matrix."
        )
    return topology.from_matrix(values)


def _cells(path: Path) -> list[Row]:
    """The rows below any title or heading."""
    # Drop comments, but not a spreadsheet's #N/A, and the {} with which networkx ends an edge.
    text = re.sub(r"(?m)(#(?![A-Z]+[/!?]).*| \{\})$", "", read_text(path))
    delimiter = delimiter_of(path, text)
    if delimiter == "," and not re.search(r"(?m)^\s*[^\s,]+\s*,\s*[^\s,]+\s*(,|$)", text):
        delimiter = " "
    table = [(line, [cell.strip() for cell in row]) for line, row in rows(path, text, delimiter)]
    for _, cells in table:
        while not cells[-1]:
            cells.pop()
    headed = (i + 1 for i, (_, cells) in enumerate(table) if set(map(fold, cells)) <= _HEADINGS)
    numbered = (i for i, (_, cells) in enumerate(table) if {*map(_value, cells)} != {None})
    if not (table := table[next(headed, None) or next(numbered, 0) :]):
        raise ValueError("the file is empty. Give a link a row, as `0 1`, or a mixing matrix.")
    return table


def _value(cell: str) -> float | None:
    """Weights are at most 1, so a comma can only be a decimal mark. 1/3 is a weight too."""
    top, _, bottom = (_numbers.parse(s.replace(",", "."), ".") for s in cell.partition("/"))
    return (top / bottom if top is not None and bottom else None) if "/" in cell else top
