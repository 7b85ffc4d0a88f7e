import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import wdcmm_dask as wd
from tests.helpers import planted_many
from wdcmm_dask.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::wdcmm_dask.ResultWarning")


@pytest.fixture(scope="module")
def circles():
    """Signed edges, each node's first community, and five seeds for each of 20 of those."""
    edges, truth = planted_many(nodes=1500, sizes=(30, 60), negative=0.1)
    truth = truth.assign(label=truth["communities"].map(lambda own: own[0]))[["node", "label"]]
    seeds = truth[truth["label"] < 20].groupby("label").sample(5, random_state=0)
    return edges, truth, seeds


def dense_scores(edges, result, seeds):
    """The documented score of every node, from dense NumPy."""
    ids, shares = result.to_sparse()
    ends = [pd.Index(ids).get_indexer(edges[end]) for end in ("source", "target")]
    matrix = sp.coo_array((edges["weight"].astype(float), ends), (len(ids),) * 2).toarray()
    matrix += matrix.T
    np.fill_diagonal(matrix, 0)
    degrees, is_seed = np.abs(matrix).sum(axis=1), np.isin(ids, seeds)
    common = shares.toarray() @ shares.toarray()[is_seed].mean(axis=0)
    region = (common > 0) | is_seed | (result.block_matrix is not None)
    walkers, visits = is_seed / is_seed.sum(), 0
    for _ in range(5):
        walkers = matrix @ (np.maximum(walkers, 0) * region / np.maximum(degrees, 1e-9))
        visits = visits + walkers
    factors = np.where(region, np.sqrt(degrees[is_seed].mean() / np.maximum(degrees, 1e-9)), 1)
    return pd.Series(visits * (common + 0.01) * factors, ids)[~is_seed]


@pytest.mark.parametrize("k", [8, "many"])
def test_the_scores_are_those_of_a_dense_walk(circles, k, small_blocks):
    edges, _, seeds = circles
    result = wd.detect(edges, k=k, transform="none")
    ranked, communities = result.expand(seeds, edges, 30), result.to_pandas().set_index("node")
    assert list(ranked) == ["label", "rank", "node", "score", "community", "nearest_seeds"]
    assert ranked["label"].unique().tolist() == list(range(20))
    for label, rows in ranked.groupby("label"):
        own = seeds["node"][seeds["label"] == label]
        expected = dense_scores(edges, result, own)
        assert rows["rank"].tolist() == list(range(1, 31))
        np.testing.assert_allclose(rows["score"], expected.nlargest(30), rtol=1e-4)
        np.testing.assert_allclose(rows["score"], expected[rows["node"]], rtol=1e-4)
        assert rows["community"].tolist() == communities["community"][rows["node"]].tolist()
        assert all(0 < len(near) <= 3 and {*near} <= {*own} for near in rows["nearest_seeds"])


@pytest.mark.sampled
@pytest.mark.parametrize("form", ["parquet", "csv", "graph", "dask"])
@pytest.mark.parametrize("ids", [int, "Zoë {}".format, "{:05}".format])
def test_a_list_depends_on_neither_the_form_nor_the_cluster_nor_the_other_labels(
    circles, form, ids, tmp_path, processes, small_blocks, large_cluster
):
    edges, _, seeds = circles
    edges = edges.assign(source=edges["source"].map(ids), target=edges["target"].map(ids))
    seeds = seeds.assign(node=seeds["node"].map(ids))
    result = wd.detect(edges, k="many", out=tmp_path / "result")
    alone = result.expand(seeds[seeds["label"] == 17], edges)
    given, options = tmp_path / f"edges.{form}", {"client": processes}
    if form == "graph":
        given = wd.read_graph(edges, client=processes)
    elif form == "dask":
        import dask.dataframe as dd

        given = dd.from_pandas(edges, npartitions=3)
    else:
        getattr(edges.sample(frac=1, random_state=0), f"to_{form}")(given, index=False)
    together = wd.load(tmp_path / "result").expand(seeds[::-1], given, **options)
    together = together[together["label"] == 17].reset_index(drop=True)
    pd.testing.assert_frame_equal(together, alone, rtol=1e-5)


def test_a_negative_edge_counts_against_a_node():
    clique = [(one, other, 1) for one in range(8) for other in range(one)]
    others = [(one + 20, other + 20, 1) for one, other, _ in clique]
    guests = [(guest, host, 1) for guest in (10, 11, 12) for host in (2, 3)]
    rows = [*clique, *others, *guests, (7, 20, 1), (11, 0, -0.5), (12, 0, -5), (12, 1, -5)]
    edges = pd.DataFrame(rows, columns=["source", "target", "weight"])
    nodes = wd.detect(edges, k="many").expand([0, 1], edges)["node"].tolist()
    assert nodes.index(10) < nodes.index(11)
    assert 12 not in nodes


def test_the_nearest_seeds_are_those_with_direct_and_heavy_ties():
    rows = [("a", "x", 5), ("b", "x", 1), ("c", "y", 1), ("y", "z", 1), ("x", "y", 0.1)]
    edges = pd.DataFrame(rows, columns=["source", "target", "weight"])
    ranked = wd.detect(edges, k=2).expand(["a", "b", "c"], edges).set_index("node")
    assert {*ranked["nearest_seeds"]["x"][:2]} == {"a", "b"}
    assert ranked["nearest_seeds"]["y"][0] == ranked["nearest_seeds"]["z"][0] == "c"
    assert set(ranked["label"]) == {"seeds"}


@pytest.mark.parametrize(
    "options",
    [
        {"levels": True},
        {"k": "many", "bipartite": True},
        {"k": "many", "directed": True},
        {"k": "many", "layer": "kind", "max_degree": 60},
        {"k": "many", "source": "source", "target": ["target", "twin"]},
    ],
    ids=lambda options: "-".join(options),
)
def test_it_finds_the_rest_of_a_circle_in_every_kind_of_result(options, client_or_threads):
    edges, truth = planted_many(nodes=1000, sizes=(30, 60), degree=40, mixed=0, stray=0.1)
    edges = edges.assign(kind=np.arange(len(edges)) % 2, twin=edges["target"])
    circle = truth["node"][truth["communities"].map(lambda own: own[0]) == 3]
    result = wd.detect(edges, weight="weight", **options)
    seeds = pd.DataFrame({"node": circle[:5], "side": "source"})
    ranked = result.expand(seeds, edges, 20, client=client_or_threads)
    assert len(ranked) == 20
    assert ranked["node"].isin(circle).mean() >= 0.9
    keys = [name for name in ("node", "side", "kind") if name in result.to_pandas()]
    assert len(ranked.merge(result.to_pandas(), on=[*keys, "community"])) == 20


def test_a_seed_that_came_after_the_run_starts_a_walk(circles):
    edges, truth, _ = circles
    members = truth["node"][truth["label"] == 0][:4]
    later = pd.concat([edges, pd.DataFrame({"source": 9999, "target": members, "weight": 1})])
    ranked = wd.detect(edges, k="many").expand([9999], later)
    assert set(ranked["node"]) == set(members)


@pytest.mark.parametrize("k", [8, "many"])
def test_unknown_seeds_are_named_and_faulty_ones_refused(circles, k):
    edges, _, seeds = circles
    result, first = wd.detect(edges, k=k), seeds["node"].iloc[0]
    with pytest.warns(
        wd.ResultWarning, match=r"lacks 2 of the 3 seeds: '7777', '8888'.*1 of the 2"
    ):
        assert len(result.expand({first: "a", 7777: "a", 8888: "b"}, edges, 5)) == 5
    for given, message in [
        ([7777], "none of the seeds.*ids and not names"),
        (["0012", "0013"], "none of the seeds.*leading zeros"),
        (pd.DataFrame({"node": [first] * 2, "label": ["a", "b"]}), "two labels.*'a' and 'b'"),
        (pd.DataFrame({"account": [first]}), "no column 'node'"),
        ([], "is empty"),
        ([(first, first)], "each node has several values"),
        ({"ring": [first]}, "a dict leads from a node to its label"),
        (pd.Series({first: 0}), "may hold nodes, or their labels"),
        (first, "Give a table"),
    ]:
        with pytest.raises(wd.InputError, match=message):
            result.expand(given, edges)
    with pytest.raises(wd.InputError, match="`top` is 0"):
        result.expand([first], edges, 0)


@pytest.mark.parametrize(
    "text",
    ["node\n1\n2\n", "My list\n\nnode\n1\n2\n", "node;\n1;\n2;\n", "node,label\n1,a b\n2,a\xa0b\n"],
)
def test_a_list_of_seeds_is_read_as_people_save_it(circles, text, tmp_path):
    edges, file = circles[0], tmp_path / "seeds.csv"
    file.write_text(text, "utf-8")
    result = wd.detect(edges, k=8)
    assert result.expand(file, edges)["node"].equals(result.expand([1, 2], edges)["node"])


def test_a_series_by_node_gives_labels_and_another_column_is_pointed_out(circles):
    edges, _, seeds = circles
    result = wd.detect(edges, k=8)
    given = seeds.set_index("node")["label"], seeds.astype({"label": int})
    pd.testing.assert_frame_equal(*(result.expand(each, edges) for each in given))
    with pytest.warns(wd.ResultWarning, match="If 'ring' names their groups"):
        result.expand(seeds.rename(columns={"label": "ring"}), edges)


@pytest.mark.parametrize(
    ("ids", "given", "written"),
    [(lambda at: bytes([200, at]), "C8-01", "c801"), ("=A{}".format, "=A1", "'=A1")],
)
def test_the_nearest_seeds_are_safe_text_in_a_csv(ids, given, written, tmp_path):
    edges = planted_many(nodes=200)[0][["source", "target"]].map(ids)
    edges.to_parquet(file := str(tmp_path / "edges.parquet"))
    wd.detect(file, k="many", directed=True, out=(folder := str(tmp_path / "result")))
    (tmp_path / "seeds.csv").write_text(f"node\n{given}\n")
    paths = "--seeds", str(tmp_path / "seeds.csv"), "--out", str(tmp_path / "ranked.csv")
    assert main(["expand", folder, file, *paths]) == 0
    assert set(pd.read_csv(tmp_path / "ranked.csv")["nearest_seeds"].dropna()) == {written}


def test_the_command_writes_the_list_and_replaces_nothing_unasked(circles, tmp_path, capsys):
    edges, _, seeds = circles
    edges.to_parquet(file := tmp_path / "edges.parquet")
    result = wd.detect(file, k="many", out=tmp_path / "result")
    (tmp_path / "seeds.csv").write_text("node\n" + "\n".join(map(str, seeds["node"][:5])))
    command = ["expand", tmp_path / "result", file, "--seeds", tmp_path / "seeds.csv", "--top", 7]
    command = [*map(str, command), "--out", str(tmp_path / "ranked.csv")]
    assert main(command) == 0
    assert "Ranked 7 nodes, from 5 seeds with 1 label" in capsys.readouterr().out
    expected = result.expand(seeds["node"][:5], edges, 7)
    assert pd.read_csv(tmp_path / "ranked.csv")["node"].tolist() == expected["node"].tolist()
    assert main(command) == 2
    assert "--overwrite" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "least"), [("events/travian-messages", 0.77), ("truth/email-Eu-core", 0.63)]
)
def test_five_seeds_find_most_of_a_real_group(graphs, name, least):
    truth = pd.read_parquet(graphs / f"{name}.truth.parquet").rename(columns={"community": "label"})
    with (
        warnings.catch_warnings(action="ignore"),
        wd.read_graph(graphs / f"{name}.parquet") as graph,
    ):
        result, found, ties = wd.detect(graph), [], []
        truth = truth[truth["node"].isin(result.to_pandas()["node"])]
        truth = truth[truth.groupby("label")["node"].transform("size") >= 15]
        for draw in range(5):
            seeds = truth.groupby("label").sample(5, random_state=draw)
            ranked = result.expand(seeds, graph, 200).set_index("label")
            for label, others in truth.drop(seeds.index).groupby("label")["node"]:
                found.append(others.isin(ranked["node"][label][: len(others)]).mean())
                ties.append((ranked["score"][label] == ranked["score"][label].iloc[0]).sum())
    assert np.mean(found) >= least
    assert np.mean(ties) < 1.1
