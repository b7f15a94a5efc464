from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import scipy.io
from scipy import sparse

from lead_jax import topology
from lead_jax.data._graph import load_topology

FILES = Path(__file__).parent / "files"


@pytest.mark.parametrize(
    "content",
    [
        "0 1\n1 2\n2 0\n",
        "# a triangle\nsource,target\r\n1,2\r\n2,3\r\n3,1\r\n",
        "from;to\nOslo;Rome\nRome;Bern\nBern;Oslo\n",
        "0 1 {}\n1 2 {}\n0 2 {}\n",
        "site_a,site_b\nx,y\ny,z\nz,x\n",
        "source,target,weight\na,b,1\nb,c,2\nc,a,1\n",
        ",source,target\n0,0,1\n1,0,2\n2,1,2\n",
        "% sym unweighted\n% 3 3 3\n1 2\n2 3\n3 1\n",
        "0 1 1\n1 2 1\n2 0 1\n",
        "0 1 1\n1 0 1\n1 1 0\n",
        "3 3\n0 1\n1 2\n2 0\n",
        "1/3 1/3 1/3\n" * 3,
        "0,333333;0,333333;0,333333\n" * 3,
    ],
)
def test_topology_files(content, tmp_path):
    (tmp_path / "graph.txt").write_text(content)
    graph = load_topology(str(tmp_path / "graph.txt"), 8)
    np.testing.assert_allclose(graph.matrix(), topology.ring(3).matrix(), atol=1e-6)


@pytest.mark.parametrize("cell", ["", "n/a", "#DIV/0!"])
def test_no_link_is_dropped_silently(cell, tmp_path):
    (tmp_path / "graph.csv").write_text(f"source,target\n{cell},1\n1,2\n2,0\n")
    with pytest.raises(ValueError, match="row 2, column 1"):
        load_topology(str(tmp_path / "graph.csv"), 8)


@pytest.mark.parametrize("path", sorted((FILES / "rings").iterdir()), ids=lambda path: path.name)
def test_rings_as_other_programs_save_them(path):
    assert load_topology(str(path), 8) == topology.ring(4)


def test_scipys_files_keep_a_mixing_matrix_and_weigh_an_adjacency_matrix(tmp_path):
    lazy = (np.eye(5) + topology.ring(5).matrix()) / 2
    scipy.io.mmwrite(tmp_path / "w.mtx", sparse.coo_array(lazy))
    np.testing.assert_allclose(load_topology(str(tmp_path / "w.mtx"), 8).matrix(), lazy)
    sparse.save_npz(tmp_path / "a.npz", nx.to_scipy_sparse_array(nx.cycle_graph(5)))
    said = []
    assert load_topology(str(tmp_path / "a.npz"), 8, said.append) == topology.ring(5)
    assert "adjacency matrix" in said[0]


def test_a_count_line_shows_an_agent_with_no_link(tmp_path):
    (tmp_path / "graph.txt").write_text("4\n0 1\n1 2\n")
    with pytest.raises(ValueError, match="counts 4 agents, and its links name 3"):
        load_topology(str(tmp_path / "graph.txt"), 8)
