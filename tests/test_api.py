import functools
import subprocess
import sys

import networkx as nx
import numpy as np
import pytest
from distributed import Client

import wdcmm_dask as wd
from tests.helpers import TWO_TRIANGLES, planted, shares_of, write, write_matrix
from wdcmm_dask.methods import FOR_FEW
from wdcmm_dask.spectral import embedding

every_method = pytest.mark.parametrize("method", FOR_FEW)


@pytest.fixture
def triangles(tmp_path):
    return write(tmp_path / "triangles.parquet", TWO_TRIANGLES)


@pytest.mark.parametrize("workers", [None, 1])
def test_a_result_outlives_the_threads_or_workers_of_its_run(triangles, workers):
    result = wd.detect(triangles, k=2, workers=workers)
    assert result.memberships.compute().groupby("community")["node"].agg("".join).tolist() in (
        ["abc", "def"],
        ["def", "abc"],
    )


def test_a_graph_is_read_once(triangles):
    with wd.read_graph(triangles) as graph:
        triangles.unlink()
        assert (graph.nodes, graph.edges) == (6, 7)
        results = [wd.detect(graph, k=k) for k in (2, 3)]
        with pytest.raises(wd.InputError, match="already read, so weight"):
            wd.detect(graph, weight="w")
    assert [shares_of(result).shape for result in results] == [(6, 2), (6, 3)]
    with pytest.raises(wd.InputError, match="closed"):
        wd.detect(graph)


def test_the_current_client_is_used_and_left_open(processes, triangles):
    with Client(processes.scheduler.address) as current:
        result = wd.detect(triangles, k=2)
        assert len(result.memberships) == 6
        assert current.status == "running"
    with pytest.raises(wd.InputError, match="now closed"):
        result.to_pandas()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 1}, "from 2 to 512"),
        ({"k": 2.5}, "whole number"),
        ({"k": "8:2"}, "lower end first"),
        ({"k": "lots"}, "Use auto, few, many"),
        ({"k": "many", "method": "scd"}, "Leave `method` out"),
        ({"k": "many", "structure": "disassortative"}, "use k='auto'"),
        ({"k": "many", "resolution": 0}, "a number above 0"),
        ({"k": "many", "margin": "hard"}, "no use for `margin`"),
        ({"k": 2, "method": "multilevel"}, "Use k='many'"),
        ({"resolution": 1, "k": "few"}, "leave `k` and `method` out"),
        ({"k": 6}, "6 nodes with edges allow at most 5"),
        ({"method": "louvain"}, "Use one of"),
        ({"seed": -1}, "`seed` is -1"),
        ({"wieght": "w"}, "Did you mean 'weight'"),
        ({"weight": "w", "unweighted": True}, "contradict"),
        ({"workers": 2, "client": object()}, "not both"),
    ],
)
def test_bad_options(triangles, options, message):
    with pytest.raises(wd.InputError, match=message):
        wd.detect(triangles, **options)


def test_a_range_is_cut_to_what_the_graph_allows(triangles):
    assert wd.detect(triangles, k="2:99999").sweep["k"].tolist() == [2, 3, 4, 5]


def test_a_winner_at_the_top_of_the_range_is_flagged(tmp_path):
    graph = wd.read_graph(write(tmp_path / "e", planted(nodes=600)[0]))
    assert "largest k that was tried is 3" in wd.detect(graph, k=range(2, 4)).warnings[0]
    assert wd.detect(graph, k=range(2, 7)).warnings == []


def test_a_solver_that_stops_short_warns(tmp_path, monkeypatch):
    monkeypatch.setattr(embedding, "Request", functools.partial(embedding.Request, max_passes=2))
    with pytest.warns(wd.ConvergenceWarning, match="after 2 passes"):
        result = wd.detect(write(tmp_path / "e", planted()[0]), k=4)
    assert not result.converged


@every_method
@pytest.mark.parametrize("nodes", [300, 2000], ids=["exact", "krylov"])
@pytest.mark.sampled
def test_small_components_and_edgeless_nodes_are_unassigned(tmp_path, method, nodes):
    columns, _ = planted(nodes=nodes, k=2)
    extra = {"src": [-1, -2, -4, -5], "dst": [-2, -3, -4, -6], "weight": [1, 1, 1, 0]}
    columns = {name: np.concatenate([columns[name], extra[name]]) for name in columns}
    result = wd.detect(write(tmp_path / "e", columns), k=2, method=method)
    frame = result.to_pandas()
    lost = frame[frame["community"].isna()]
    assert lost["node"].tolist() == [-6, -5, -4, -3, -2, -1]
    assert lost["communities"].tolist() == [[]] * 6
    assert lost["shares"].tolist() == [[0.5, 0.5]] * 6
    assert result.run["unassigned"] == 6
    assert "reaches 3 of the" in result.warnings[-1], "those that have an edge"


SYMMETRIC = {
    "star": nx.star_graph(20),
    "large star": nx.star_graph(2000),
    "clique": nx.complete_graph(12),
    "ring of cliques": nx.ring_of_cliques(6, 5),
    "bipartite": nx.complete_bipartite_graph(6, 6),
    "equal components": nx.disjoint_union_all([nx.complete_graph(4)] * 500),
}


@every_method
@pytest.mark.parametrize("name", SYMMETRIC)
@pytest.mark.sampled
def test_symmetric_graphs_give_a_valid_and_repeatable_result(tmp_path, method, name):
    path = write_matrix(tmp_path / "e", nx.to_scipy_sparse_array(SYMMETRIC[name]))
    if method in ("geonmf", "occam") and name in ("star", "large star", "bipartite"):
        with pytest.raises(wd.InputError, match="needs 2 positive eigenvalues"):
            wd.detect(path, k="2:6", method=method)
        return
    with wd.read_graph(path) as graph:
        found = [shares_of(wd.detect(graph, k=k, method=method)) for k in (2, 2, "2:6")]
    np.testing.assert_array_equal(found[0], found[1])
    for shares in found[1:]:
        np.testing.assert_allclose(shares.sum(axis=1), 1, atol=1e-5)
        assert shares.min() >= 0


@pytest.mark.parametrize("method", ["refined", "scd", "spacl", "mixed-score"])
def test_k_above_the_rank_is_refused(tmp_path, method):
    path = write_matrix(tmp_path / "e", nx.to_scipy_sparse_array(SYMMETRIC["star"]))
    with pytest.raises(wd.InputError, match=r"rank of the matrix.* allows at most 2"):
        wd.detect(path, k=3, method=method)


def test_importing_the_package_imports_nothing_heavy():
    code = "import sys, wdcmm_dask.cli; print({'numpy', 'dask', 'pyarrow'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_a_result_inside_its_input_is_refused(triangles):
    with pytest.raises(wd.InputError, match="lies inside the input"):
        wd.detect(triangles.parent, out=triangles.parent / "result")
    assert wd.detect(triangles.parent, out=triangles.parent / "_result").k == 2
