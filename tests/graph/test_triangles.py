import networkx as nx
import pytest

from tests.helpers import read_here
from wdcmm_dask.graph.triangles import triangle_lift


def lift(graph):
    return triangle_lift(read_here(nx.to_scipy_sparse_array(graph)).matrix, seed=0)


@pytest.mark.parametrize("size", [25, 250])
def test_the_lift_is_the_clustering_over_that_of_chance(size):
    graph = nx.planted_partition_graph(10_000 // size, size, 10 / size, 2e-4, seed=0)
    assert lift(graph) == pytest.approx(nx.transitivity(graph) / nx.density(graph), rel=0.3)


def test_hubs_alone_give_no_lift():
    degrees = [3 + 2000 // (node + 5) for node in range(10_000)]
    assert lift(nx.expected_degree_graph(degrees, seed=0, selfloops=False)) < 2
