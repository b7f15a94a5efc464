import networkx as nx
import numpy as np
import pytest

from lead_jax import topology
from lead_jax.data._graph import NAMED


@pytest.mark.parametrize("agents", [1, 2, 3, 7, 12])
@pytest.mark.parametrize("name", NAMED)
def test_named_graphs_give_valid_mixing_matrices(name, agents):
    graph = NAMED[name](agents)
    w = graph.matrix()
    np.testing.assert_allclose(w, w.T)
    np.testing.assert_allclose(w.sum(axis=0), 1)
    values = np.linalg.eigvalsh(w)
    assert w.min() >= 0
    assert values[0] > -1 + 1e-9
    assert (values[:-1] < 1 - 1e-9).all()
    assert topology.from_matrix(w) == graph


@pytest.mark.parametrize("agents", [8, 3000])
def test_ring_spectrum_has_its_closed_form(agents):
    expected = [2 / 3 * (1 - np.cos(2 * np.pi / agents)), 4 / 3]
    np.testing.assert_allclose(topology.ring(agents).spectrum(), expected, rtol=1e-5)


def test_sparse_spectrum_matches_the_dense_one():
    graph = topology.random_regular(2100)
    values = np.linalg.eigvalsh(np.eye(2100) - graph.matrix())
    np.testing.assert_allclose(graph.spectrum(), values[[1, -1]], rtol=1e-6)


def test_graphs_match_networkx():
    assert topology.from_networkx(nx.grid_2d_graph(3, 4, periodic=True)) == topology.torus(3, 4)
    assert topology.from_networkx(nx.star_graph(5)) == topology.star(6)
    assert topology.from_networkx(nx.circulant_graph(9, [1, 2, 4, 8])) == topology.exponential(9)


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        ([[0.5, 0.5], [0.2, 0.8]], "not symmetric.*use topology.directed"),
        ([[0.5, 0.4], [0.4, 0.5]], "not doubly stochastic"),
        ([[1.5, -0.5], [-0.5, 1.5]], "not doubly stochastic"),
        (np.eye(3), "disconnected"),
        ([[0, 1], [1, 0]], "eigenvalue of -1"),
        ([[np.nan]], "NaN"),
        ([[1, 0]], "square"),
    ],
)
def test_bad_matrices_name_the_cause(matrix, cause):
    with pytest.raises(ValueError, match=cause):
        topology.from_matrix(matrix)


def test_an_odd_cycle_needs_no_self_weight():
    assert topology.from_matrix((1 - np.eye(3)) / 2).spectrum().largest == pytest.approx(1.5)


@pytest.mark.parametrize("make", [topology.ring, topology.torus, topology.exponential])
def test_the_spectrum_of_a_symmetric_graph_comes_from_its_waves(make):
    expected = np.linalg.eigvalsh(np.eye(60) - make(60).matrix())
    np.testing.assert_allclose(make(60)._fourier_spectrum(), expected, atol=1e-12)
    assert topology.random_regular(60)._fourier_spectrum() is None


def test_a_directed_graph_has_a_second_singular_value():
    """A directed ring's W is (I + a shift) / 2, whose singular values are |cos(πk / n)|."""
    assert topology.directed_ring(8).spectrum().second_singular_value == pytest.approx(
        np.cos(np.pi / 8)
    )
    assert topology.ring(4).spectrum().second_singular_value == pytest.approx(1 / 3)
