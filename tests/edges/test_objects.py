import dask.dataframe as dd
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
from sklearn.base import clone

import wdcmm_dask as wd
from tests.helpers import TWO_TRIANGLES, held, read_here, weights_of
from wdcmm_dask.edges import pieces

FRAME = pd.DataFrame({"to": [1, 2], "note": [{}, 3], "from": [0, 1], "weight": [2.0, -1.0]})
DENSE = np.array([[0, 2, 0, 0], [2, 0, -1, 0], [0, -1, 0, 0], [0, 0, 0, 0]])
PLAIN = FRAME.drop(columns="note")


@pytest.mark.parametrize(
    ("edges", "nodes"),
    [
        (FRAME, 3),
        (pd.DataFrame([[0, 1, 2], [1, 2, -1]]), 3),
        (pa.table(PLAIN), 3),
        (pl.from_pandas(PLAIN), 3),
        (dd.from_pandas(PLAIN, npartitions=2).query("weight != 0"), 3),
        (DENSE, 4),
        (np.ma.masked_equal(DENSE + 9 * np.eye(4)[::-1] * (DENSE == 0), 9), 4),
        (sp.csr_matrix(DENSE), 4),
        (sp.dok_array(DENSE), 4),
        (nx.from_numpy_array(DENSE), 4),
    ],
    ids=lambda value: type(value).__name__,
)
def test_objects_reach_worker_processes(processes, monkeypatch, edges, nodes):
    monkeypatch.setattr(pieces, "MIN_CHUNK_ROWS", 1)
    graph = wd.read_graph(edges, client=processes)
    assert weights_of(graph) == {(0, 1): 2, (1, 2): -1}
    assert (graph.nodes, graph._open().input["rows"], graph._open().warnings) == (nodes, 2, [])


def test_a_matrix_that_is_not_symmetric_is_combined_with_a_warning():
    graph = read_here(np.array([[5, 1], [3, 0]]), duplicates="mean", self_loops="keep")
    assert held(graph)[1].toarray() == pytest.approx(np.array([[5, 2], [2, 0]]))
    assert "not symmetric" in graph.warnings[0]


def test_networkx_weights_and_parallel_edges():
    graph = nx.MultiDiGraph([("a", "b", {"cost": 2}), ("b", "a", {"cost": 3}), ("b", "c", {})])
    assert weights_of(read_here(graph, weight="cost")) == {("a", "b"): 5, ("b", "c"): 1}
    with pytest.raises(wd.InputError, match=r"numbers in 'cost'.*--weight"):
        read_here(graph)


@pytest.mark.parametrize(
    ("edges", "options", "message"),
    [
        (np.ones((5, 2)), {}, "give a DataFrame"),
        (np.array([[0, 1], [np.nan, 0]]), {}, "--invalid drop"),
        (np.zeros((3, 3)), {}, "no rows"),
        (nx.grid_2d_graph(2, 2), {}, "Relabel"),
        (nx.Graph([(1, "a")]), {}, "one type"),
        (nx.empty_graph(3), {}, "no rows"),
        (nx.path_graph(3), {"weight": "cost"}, "no column 'cost'"),
        (pd.DataFrame({"u": [1, "a"], "v": [2, 3]}), {}, "column 'u'"),
        (pd.DataFrame({"u": ["a", np.nan], "v": ["b", "c"]}), {}, "is missing"),
        (PLAIN, {"separator": ";"}, "is for text files"),
        (PLAIN, {"unweighted": "False"}, "True or False"),
        (PLAIN["weight"], {}, "ids in two columns"),
        ([(1, 2)], {}, "in a DataFrame"),
        ({"a": 1}, {}, "this dict"),
    ],
)
def test_objects_that_are_no_graph(edges, options, message):
    with pytest.raises(wd.InputError, match=message):
        read_here(edges, **options)


def test_results_go_back_to_networkx():
    graph = nx.Graph(zip(*TWO_TRIANGLES.values(), strict=True))
    result = wd.detect(graph, k=2)
    assert sorted(result.to_sets(), key=min) == [set("abc"), set("def")]
    assert result.modularity == pytest.approx(nx.community.modularity(graph, result.to_sets()))
    result.set_node_attributes(graph)
    node = graph.nodes["a"]
    assert node["communities"] == [node["community"]] == [np.argmax(node["shares"])]
    with pytest.raises(wd.InputError, match="none of this result's nodes"):
        result.set_node_attributes(nx.path_graph(3))


def test_the_estimator():
    graph = nx.barbell_graph(5, 0)
    graph.add_node(10)
    matrix = nx.to_scipy_sparse_array(graph)
    model = clone(wd.WDCMM(k=3).set_params(k=2))
    labels = model.fit_predict(matrix).tolist()
    assert labels == [labels[0]] * 5 + [1 - labels[0]] * 5 + [-1]
    shares = clone(model).fit_transform(matrix.toarray().tolist())
    np.testing.assert_array_equal(shares, model.shares_)
    assert shares[:10].argmax(axis=1).tolist() == labels[:10]
