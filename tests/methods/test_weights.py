"""Weights as they really are: with a baseline, heavy tails, freaks, and hardly any at all."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy.stats import rankdata
from sklearn.metrics import adjusted_rand_score

import wdcmm_dask as wd
from tests.helpers import held, planted, planted_many, read_here
from wdcmm_dask.graph.transform import Transform
from wdcmm_dask.partition.sparse_em import SparseEM

seeds = pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.thorough) for seed in (1, 2))]
)
both_runs = pytest.mark.parametrize("k", ["auto", "many"])


def edges_of(matrix):
    source, target = np.nonzero(np.triu(matrix, 1))
    return pd.DataFrame({"source": source, "target": target, "weight": matrix[source, target]})


def agreement(result, labels):
    found = result.to_pandas()
    return adjusted_rand_score(labels[found["node"]], found["community"].fillna(-1))


def amounts(seed, nodes=2000, spread=2.0, **recipe):
    columns, shares = planted(seed, nodes=nodes, degree=20, mixed=0, **recipe)
    edges = pd.DataFrame(columns)
    edges["weight"] *= np.random.default_rng(seed).lognormal(0, spread, len(edges))
    return edges, shares.argmax(axis=1)


@pytest.mark.parametrize("name", ["log", "rank", "sign"])
@pytest.mark.parametrize("distinct", [7, 100_000])
def test_a_transform_is_its_formula_in_any_unit(small_blocks, name, distinct):
    rng = np.random.default_rng(0)
    values = rng.lognormal(0, 2, distinct) * rng.choice([-1, 1], distinct)
    edges = edges_of(rng.choice(values, (81, 81)))
    sizes = edges["weight"].abs().to_numpy()
    expected = {
        "log": np.log1p(sizes / np.median(sizes)),
        "rank": (rankdata(sizes) - 0.5) / len(sizes),
        "sign": 1,
    }[name] * np.sign(edges["weight"])
    for unit in (1, 1e-120):
        graph = read_here(edges.assign(weight=edges["weight"] * unit))
        matrix = Transform.of(graph.matrix, name).applied(graph.matrix)
        found = held(type(graph)(**vars(graph) | {"matrix": matrix}))[1]
        np.testing.assert_allclose(found[edges["source"], edges["target"]], expected, atol=0.004)


@seeds
@both_runs
@pytest.mark.parametrize(("spread", "negative"), [(1.2, 0), (2.5, 0), (2.5, 0.3)])
def test_heavy_tails_are_tamed_and_the_summary_says_why(seed, k, spread, negative):
    edges, labels = amounts(seed, 1000 * (1 + seed), spread, negative=negative)
    result = wd.detect(edges, k=k)
    assert agreement(result, labels) > 0.9
    assert result.run["transform"] in ("log", "rank")
    assert "--transform none keeps them" in str(result)
    assert result.modularity == pytest.approx(wd.modularity(edges, result), abs=1e-6)


def test_weights_stay_where_they_carry_the_communities():
    rng, labels = np.random.default_rng(0), np.arange(900) % 3
    is_heavy = (labels[:, None] == labels) & (rng.random((900, 900)) < 0.25)
    light = rng.uniform(1, 3, is_heavy.shape)
    edges = edges_of((rng.random(is_heavy.shape) < 0.15) * np.where(is_heavy, 20 * light, light))
    result = wd.detect(edges)
    assert (result.run["transform"], agreement(result, labels) > 0.9) == ("none", True)


@pytest.mark.parametrize("options", [{"method": "scd", "k": 4}, {"k": "many", "resolution": 1}])
def test_the_papers_method_and_a_given_resolution_take_the_weights_as_given(options):
    assert wd.detect(amounts(0, 500)[0], **options).run["transform"] == "none"


def test_a_warm_start_keeps_the_transform_and_a_checkpoint_tells_them_apart(tmp_path):
    amounts(0)[0].to_parquet(edges := tmp_path / "e.parquet")
    options = {"k": 4, "checkpoint": tmp_path / "kept"}
    before = wd.detect(edges, transform="sign", **options)
    assert wd.detect(edges, transform="log", **options).run["resumed"] == ["load"]
    assert wd.detect(edges, previous=before, warm_start=True).run["transform"] == "sign"


def test_the_same_on_a_cluster(processes, request):
    edges = amounts(0)[0]
    original = wd.detect(edges, k="many").to_pandas()
    request.getfixturevalue("small_blocks")
    assert wd.detect(edges, k="many", client=processes).to_pandas().equals(original)


@seeds
@pytest.mark.parametrize(("groups", "size"), [(12, 22), (4, 66), (25, 14)])
def test_similarities_with_a_baseline(seed, groups, size):
    labels = np.repeat(np.arange(groups), size)
    weights = np.random.default_rng(seed).normal(0.3 + 0.3 * (labels[:, None] == labels), 0.1)
    result = wd.detect(edges_of(weights), k="many")
    assert (result.k, agreement(result, labels), result.warnings) == (groups, 1, [])
    assert result.run["pure_fraction"] > 0.95
    assert result.run["model"]["background"] > 0.7


def test_an_overlap_that_loses_the_partition_is_undone(monkeypatch):
    edges, truth = planted_many()
    fit, as_one = SparseEM.fit_with_relabelling, [np.zeros(3000, "i4")]
    monkeypatch.setattr(SparseEM, "fit_with_relabelling", lambda self, *_: fit(self, as_one))
    assert wd.score(wd.detect(edges, k="many"), truth)["f1"] > 0.9


@seeds
def test_a_dense_clique_does_not_lump_the_rest(seed):
    nodes = 8000 * (1 + seed)
    columns, shares = planted(seed, nodes=nodes, degree=20, mixed=0)
    clique = edges_of(np.ones((int((40 * nodes) ** 0.5),) * 2)).set_axis(list(columns), axis=1)
    result = wd.detect(pd.concat([pd.DataFrame(columns), clique]), k="many")
    found = result.to_pandas().query("node > @clique.dst.max()")
    assert adjusted_rand_score(shares.argmax(axis=1)[found["node"]], found["community"]) > 0.95


@seeds
@both_runs
def test_one_pair_repeated_five_million_times(seed, k):
    edges, labels = amounts(seed, 1000 * (1 + seed), spread=0)
    freak = pd.DataFrame({"src": [0], "dst": [np.argmax(labels != labels[0])], "weight": [5e6]})
    assert agreement(wd.detect(pd.concat([edges, freak]), k=k), labels) > 0.95


@seeds
@both_runs
def test_tons_between_all_ports_and_countries(seed, k):
    rng, labels = np.random.default_rng(seed), np.arange(45) % 3
    activity = rng.lognormal(0, 1.2, 45)
    tons = np.outer(activity, activity) * np.where(labels[:, None] == labels, 10, 1)
    tons[:18, :18] = tons[18:, 18:] = 0
    result = wd.detect(edges_of(tons * rng.lognormal(0, 0.3, tons.shape)), k=k, bipartite=True)
    assert (agreement(result, labels), result.warnings) == (1, [])


@seeds
@both_runs
def test_a_very_sparse_graph_is_compared_with_rewired_copies(seed, k):
    rng, nodes = np.random.default_rng(seed), 330 * (1 + seed)
    graph = nx.Graph((node, int(rng.integers(max(node - 6, 0), node))) for node in range(1, nodes))
    graph.add_edges_from(
        (node, node + 2) for node in rng.integers(0, nodes - 2, nodes // 10).tolist()
    )
    random = nx.gnm_random_graph(nodes, 3 * nodes // 2, seed)

    def warns(graph):
        return "no community structure" in " ".join(wd.detect(graph, k=k).warnings).lower()

    assert (warns(graph), warns(random)) == (False, True)


@seeds
def test_one_way_rings_are_told_to_drop_directed(seed):
    size, rng = 6 + seed, np.random.default_rng(seed)
    nodes = np.arange(100 * size)
    rings = {"source": nodes, "target": nodes // size * size + (nodes + 1) % size, "weight": 10}
    arcs = pd.DataFrame(rng.choice(nodes, (200, 2)), columns=["source", "target"]).assign(weight=1)
    edges = pd.concat([pd.DataFrame(rings), arcs])
    assert "leave --directed out" in wd.detect(edges, k="many", directed=True).warnings[-1]
    assert agreement(wd.detect(edges, k="many"), nodes // size) > 0.95


@seeds
def test_edges_from_the_lower_id_leave_few_crumbs(seed):
    edges, truth = planted_many(seed, nodes=3000 * (1 + seed))
    edges[["source", "target"]] = np.sort(edges[["source", "target"]], axis=1)
    result = wd.detect(edges, k="many", directed=True)
    assert result.k < 1.25 * truth["communities"].explode().nunique()
    assert wd.score(result, result)["f1"] == pytest.approx(1)


def test_lone_nodes_are_counted_apart_and_alike_everywhere(tmp_path):
    result = wd.detect(planted_many()[0], resolution=400, out=tmp_path)
    sizes = result.to_pandas()["community"].value_counts()
    assert result.run["lone_nodes"] == (sizes == 1).sum() > 0
    assert f"{len(sizes):,} communities ({(sizes == 1).sum():,} of them lone nodes)" in str(result)
    groups = (tmp_path / "report.html").read_text().split("typical of its largest")[1]
    cells = [row.split("<td>")[3] for row in groups.split("</table>")[0].split("<tr>")[1:]]
    assert sum(int(cell.removesuffix("</td>").replace(",", "")) for cell in cells) == len(sizes)
