import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import wdcmm_dask as wd
from tests.helpers import best_match_f1, double_sum_modularity, held, planted, planted_many, write
from wdcmm_dask.cli import main


@pytest.fixture
def detect():
    return lambda edges, **options: wd.detect(edges, k="many", **options)


@pytest.mark.parametrize(
    ("recipe", "least"),
    [
        ({}, 0.93),
        ({"degree": 12, "stray": 0.4}, 0.75),
        ({"degree": 30, "mixed": 0.5, "most": 4}, 0.8),
        ({"negative": 0.13}, 0.92),
        ({"degree": 16, "stray": 0.3, "mixed": 0}, 0.98),
        ({"sizes": "10:1000"}, 0.9),
    ],
    ids=["easy", "hard", "four", "signed", "disjoint", "sizes"],
)
def test_planted_communities_are_found(detect, recipe, least):
    edges, truth = planted_many(nodes=20_000, **recipe)
    result = detect(edges)
    f1 = best_match_f1(result, truth)
    assert f1 >= least
    assert wd.score(result, truth)["f1"] == pytest.approx(f1)
    assert (result.run["method"], result.warnings) == ("multilevel", [])


def test_a_few_large_communities_are_not_shattered(detect):
    result = detect(pd.DataFrame(planted(nodes=10_000, k=8)[0]))
    assert (result.k, result.warnings) == (8, [])


@pytest.mark.parametrize("degree", [2, 3, 6, 40])
@pytest.mark.parametrize("hubs", [None, 2.2])
@pytest.mark.sampled
def test_a_random_graph_gets_a_warning(detect, degree, hubs):
    edges = pd.DataFrame(planted(between=1, degree=degree, hubs=hubs)[0])
    assert "No community structure" in detect(edges).warnings[0]


@pytest.mark.parametrize("resolution", ["auto", 1, 30])
@pytest.mark.parametrize("path", ["in one task", "on the workers"])
@pytest.mark.sampled
def test_every_community_is_connected(request, resolution, path):
    if path == "on the workers":
        request.getfixturevalue("large_levels")
    edges = planted_many(degree=8, stray=0.4, negative=0.1)[0]
    with wd.read_graph(edges) as graph:
        result, (ids, matrix) = wd.detect(graph, k="many", resolution=resolution), held(graph)
    network = nx.relabel_nodes(nx.from_scipy_sparse_array(matrix > 0), dict(enumerate(ids)))
    labels = result.to_pandas().groupby("community")["node"].agg(set)
    assert all(nx.is_connected(network.subgraph(nodes)) for nodes in [*labels, *result.to_sets()])


def test_the_tables_agree_with_the_graph(tmp_path, small_blocks):
    edges = planted_many(nodes=600, sizes="6:20", negative=0.1)[0]
    with wd.read_graph(edges) as graph:
        result, dense = wd.detect(graph, k="many", out=tmp_path), held(graph)[1].toarray()
        assert wd.modularity(graph, result) == pytest.approx(result.modularity)
    frame, (ids, shares) = result.to_pandas(), result.to_sparse()
    assert ids.tolist() == frame["node"].tolist()
    np.testing.assert_allclose(shares.sum(axis=1), 1, atol=1e-6)
    assert shares[np.arange(600), frame["community"]].tolist() == shares.max(axis=1).data.tolist()
    assert result.communities["members"].tolist() == (shares > 0).sum(axis=0).tolist()
    cover = [np.flatnonzero(column) for column in shares.toarray().T]
    assert result.modularity == pytest.approx(double_sum_modularity(dense, cover), abs=1e-6)

    member, links = np.eye(result.k)[frame["community"].to_numpy(int)], result.links
    between = sp.coo_array((links["weight"], (links["source"], links["target"])), (result.k,) * 2)
    np.testing.assert_allclose(between.toarray(), np.triu(member.T @ dense @ member, 1), atol=1e-4)
    assert result.block_matrix is None
    assert wd.detect(tmp_path / "links.parquet", k=2).k == 2


def test_more_communities_than_any_sweep_has():
    graph = nx.ring_of_cliques(700, 5)
    result = wd.detect(graph, k="many")
    assert (result.k, result.communities["group"].nunique()) == (700, 36)
    assert result.modularity == pytest.approx(nx.community.modularity(graph, result.to_sets()))
    assert wd.detect(nx.ring_of_cliques(100, 5)).k == 100


@pytest.mark.parametrize("resolution", [0.5, 1, 4])
def test_a_resolution_is_maximised_as_well_as_by_louvain(detect, resolution):
    graph = nx.les_miserables_graph()
    labels = detect(graph, resolution=resolution).to_pandas().groupby("community")["node"].agg(set)
    louvain = nx.community.louvain_communities(graph, resolution=resolution, seed=0)
    ours, theirs = (
        nx.community.modularity(graph, sets, resolution=resolution) for sets in (labels, louvain)
    )
    assert ours >= theirs - 1e-9


@pytest.mark.parametrize(("name", "least"), [("ppi-collins", 0.83), ("ppi-krogan-core", 0.74)])
def test_protein_complexes(detect, graphs, name, least):
    result = detect(graphs / "truth" / f"{name}.parquet")
    assert wd.score(result, graphs / "truth" / f"{name}.truth.parquet")["f1"] >= least


def test_a_job_file_with_a_checkpoint_and_a_previous_result(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("e", planted_many()[0])
    (tmp_path / "job.toml").write_text(
        'edges = "e"\nk = "many"\ncheckpoint = "kept"\nout = "{out}"\nprevious = "{previous}"'
    )
    for out, previous in [("first", ""), ("again", "first")]:
        assert main(["run", "job.toml", f"--set=out={out}", f"--set=previous={previous}"]) == 0
    first, again = wd.load("first"), wd.load("again")
    assert (again.run["resumed"], again.run["previous"]["moved_nodes"]) == (["load", "fit"], 0)
    assert again.to_pandas().equals(first.to_pandas())


def test_the_estimator_gives_sparse_shares():
    matrix = nx.to_scipy_sparse_array(nx.ring_of_cliques(30, 6))
    fitted = wd.WDCMM(k="many").fit(matrix)
    assert (sp.issparse(fitted.shares_), fitted.shares_.shape) == (True, (180, 30))
