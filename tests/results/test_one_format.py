"""Every run gives the same columns and answers the same questions, whatever its fit and its k."""

import json
import re
import warnings

import jsonschema
import networkx as nx
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import wdcmm_dask as wd
from wdcmm_dask.cli import main
from wdcmm_dask.spec import results as schema

#: The number of cliques in a ring, and the options that find them.
RUNS = {
    "dense": (5, {"k": 5}),
    "paper": (5, {"k": 5, "method": "scd"}),
    "sparse": (5, {"k": "many"}),
    "one": (1, {"k": "many"}),
    "64": (64, {"k": "many"}),
    "65": (65, {"k": "many"}),
    "65 given": (65, {"k": 65, "method": "spacl"}),
}
SIZE, ALONE = 8, 1000


def graph_of(cliques):
    graph = nx.ring_of_cliques(cliques, SIZE) if cliques > 1 else nx.complete_graph(SIZE)
    graph.add_node(ALONE)
    return graph


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    root = tmp_path_factory.mktemp("runs")
    for name, (cliques, options) in RUNS.items():
        wd.detect(graph_of(cliques), out=root / name, **options)
    return root


@pytest.mark.parametrize("file", ["memberships", "communities", "links", "sample", "sweep"])
def test_all_runs_write_the_same_columns(made, file):
    paths = [next((made / name).glob(f"{file}*")) for name in RUNS]
    first, *others = (pq.read_table(path).schema for path in paths)
    assert others == [first] * len(others)


@pytest.mark.parametrize("name", RUNS)
def test_the_tables_are_true_to_the_graph(made, name):
    result, k = wd.load(made / name), RUNS[name][0]
    frame, graph = result.to_pandas(), graph_of(k)
    jsonschema.validate(result.run, schema.RUN)
    assert list(frame) == ["node", "community", "communities", "community_shares", "shares"]
    assert (result.k, result.run["format_version"], "advice" in result.run) == (k, 3, False)
    if name == "65":
        assert frame["shares"].isna().all()
    else:
        shares = np.stack(frame["shares"])
        np.testing.assert_allclose(shares.sum(axis=1), 1, atol=1e-5)
        np.testing.assert_allclose(shares[-1], 1 / k)
        np.testing.assert_array_equal(result.to_sparse()[1].toarray(), shares)
        for own, row in zip(shares, frame.itertuples(), strict=True):
            assert own[list(row.communities)].tolist() == list(row.community_shares)

    labels = frame.set_index("node")["community"]
    pairs = [tuple(sorted(labels[[a, b]])) for a, b in graph.edges if labels[a] != labels[b]]
    assert result.links.to_numpy().tolist() == [[*p, pairs.count(p)] for p in sorted(set(pairs))]
    assert "; 1 unassigned" in str(result)
    assert not any("unassigned" in warning for warning in result.warnings)


@pytest.mark.parametrize("name", ["dense", "sparse", "one", "65"])
def test_each_result_answers_each_question(made, name, tmp_path):
    result, (k, options) = wd.load(made / name), RUNS[name]
    frame, graph = result.to_pandas(), graph_of(k)
    own = frame["community"][3]

    placed = result.assign(pd.DataFrame({"source": 2000, "target": [2, 3, 4]}))
    assert placed.dtypes[:-1].equals(frame.dtypes)
    assert (placed["community"][0], placed["shares"].isna()[0]) == (own, k > 64)
    first = result.explain(3, graph).iloc[0]
    assert (first["community"], first["ties"]) == (own, SIZE - 1)
    assert first["share"] == pytest.approx(1, abs=0.01)

    result.export(tmp_path / "rows.csv")
    result.export(tmp_path / "communities.graphml")
    result.export(tmp_path / "nodes.graphml", edges=graph)
    assert set(pd.read_csv(tmp_path / "rows.csv")["node"]) == set(graph)
    assert nx.read_graphml(tmp_path / "communities.graphml").size() == len(result.links)
    assert nx.read_graphml(tmp_path / "nodes.graphml").size() == graph.size()

    assert wd.score(result, {node: node // SIZE for node in range(k * SIZE)})["f1"] == 1
    for given in (result, frame, result.memberships, made / name / "memberships"):
        assert wd.score(result, given)["hamming"] == pytest.approx(0, abs=1e-6)
        assert wd.modularity(graph, given) == pytest.approx(result.modularity, abs=1e-6)

    result.set_node_attributes(graph)
    assert graph.nodes[3]["community_shares"] == frame["community_shares"][3]
    assert len(graph.nodes[3].get("shares", ())) == (k if k <= 64 else 0)

    graph.add_edges_from((2000, node) for node in range(2, SIZE))
    for warm_start in (False, True):
        after = wd.detect(graph, previous=result, warm_start=warm_start, confidence=True, **options)
        assert wd.history([result, after])["event"].tolist() == ["birth"] * k + ["continue"] * k
        assert after.to_pandas()["confidence"].dropna().between(0, 1).all()


@pytest.mark.parametrize("name", ["sparse", "one"])
@pytest.mark.parametrize(
    "plot", ["sweep", "sizes", "overlap", "block_matrix", "shares", "cone", "network"]
)
def test_a_sparse_fit_of_a_few_communities_has_each_plot(made, name, plot):
    figure = getattr(wd.load(made / name), f"plot_{plot}")()
    assert figure._repr_png_().startswith(b"\x89PNG")
    if name == "sparse":
        assert figure.axes[0].get_title() in (made / name / "report.html").read_text("utf-8")


def test_one_community_is_named_so_and_may_split_and_merge(made):
    one = wd.load(made / "one")
    assert str(one).startswith("1 community in 9 nodes")
    assert repr(one).startswith("<Result: 1 community of")
    assert "<h1>1 community in" in (made / "one" / "report.html").read_text("utf-8")
    whole = wd.detect(graph := graph_of(3), k="many", resolution=1e-6)
    parts = wd.detect(graph, k=3, previous=whole)
    again = wd.detect(graph, k="many", resolution=1e-6, previous=parts)
    events = wd.history([whole, parts, again])["event"].tolist()
    assert events == ["birth", *["split"] * 3, "merge", "end", "end"]


def test_the_report_shows_both_the_scales_and_the_spectrum(made, tmp_path):
    wd.detect(graph_of(5), out=tmp_path)
    run = json.loads((tmp_path / "run.json").read_text())
    run["scales"] = [each | {"chosen": False} for each in wd.load(made / "sparse").run["scales"]]
    del run["checksum"]
    (tmp_path / "run.json").write_text(json.dumps(run))
    assert main(["report", str(tmp_path)]) == 0
    page = (tmp_path / "report.html").read_text("utf-8")
    for title in ("Evidence against k", "Evidence at each scale", "Eigenvalues against the noise"):
        assert title in page


@pytest.mark.parametrize("k", [5, "many"])
def test_the_flow_of_a_few_communities_is_between_themselves(k):
    run = wd.detect(nx.ring_of_cliques(5, SIZE).to_directed(), k=k, directed=True).run
    assert run["flow_by"] == "community"
    assert run["flow"] == (np.eye(5) * (SIZE * (SIZE - 1) + 2)).tolist()


def test_worker_processes_give_the_same_tables(made, processes, small_blocks):
    found, expected = wd.detect(graph_of(5), k="many", client=processes), wd.load(made / "sparse")
    assert found.to_pandas().equals(expected.to_pandas())
    assert found.links.equals(expected.links)
    for name in ("overlap", "community_links", "group_links"):
        assert found.run[name] == expected.run[name]


def test_a_level_has_shares_if_its_own_communities_are_few():
    result = wd.detect(wd.generate(nodes=3000, levels=3, sizes="15:30")[0], levels=True)
    top = result.level(0)
    assert top.k <= 64 < result.k
    assert result.to_pandas()["shares"].isna().all()
    np.testing.assert_allclose(np.stack(top.to_pandas()["shares"]).sum(axis=1), 1, atol=1e-5)
    assert top.plot_shares().axes[0].get_title() == "Shares"


def test_the_estimator_is_dense_for_a_few_communities_of_any_fit():
    matrix = nx.to_scipy_sparse_array(graph_of(5))
    fitted = wd.WDCMM().fit(matrix)
    fitted.result_ = wd.detect(matrix, k="many")
    shares = fitted.transform(matrix[[3, 40]])
    assert isinstance(shares, np.ndarray)
    np.testing.assert_allclose(np.sort(shares), [[0, 0, 0, 0, 1], [0.2] * 5], atol=0.01)
    matrix = nx.to_scipy_sparse_array(graph_of(65))
    fitted.fit(matrix).result_ = wd.detect(matrix, k="many")
    assert fitted.transform(matrix[[3, 520]]).count_nonzero(axis=1).tolist() == [1, 0]


def test_a_users_own_links_file_is_never_replaced(tmp_path):
    (own := tmp_path / "links.parquet").write_text("mine")
    with pytest.raises(wd.InputError, match=r"links\.parquet"):
        wd.detect(graph_of(2), k=2, out=tmp_path, overwrite=True)
    assert own.read_text() == "mine"


def test_explain_export_and_report_pass_the_warnings_on(tmp_path, capsys):
    edges = nx.to_pandas_edgelist(nx.gnm_random_graph(200, 1500, seed=0))
    edges.to_csv(file := tmp_path / "edges.csv", index=False)
    result = wd.detect(file, k=4, out=(out := tmp_path / "out"))
    assert result.warnings
    for call in (lambda: result.explain(7, file), lambda: result.export(tmp_path / "a.csv")):
        with pytest.warns(wd.ResultWarning) as caught:
            call()
        assert [str(each.message) for each in caught] == result.warnings
    commands = {"explain": [file, "--node", 7], "export": [tmp_path / "b.csv"], "report": []}
    for command, arguments in commands.items():
        with warnings.catch_warnings():
            warnings.simplefilter("always")
            assert main([command, str(out), *map(str, arguments)]) == 0
        assert re.findall("wdcmm: warning: (.*)", capsys.readouterr().err) == result.warnings
