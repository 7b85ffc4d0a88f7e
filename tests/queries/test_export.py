import csv
import os
from concurrent.futures import ThreadPoolExecutor

import duckdb
import igraph
import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

import wdcmm_dask as wd
from tests.helpers import write
from wdcmm_dask.cli import main
from wdcmm_dask.edges.tables.delta import storage_options
from wdcmm_dask.queries import export as query
from wdcmm_dask.storage.place import Place

HOSTILE = ["<script>", "=1+1", '"],', "-2+3", "@x", " =y", "a&b\n\tc", "]]>", "bell\a"]
EDGES = pd.concat(
    [
        wd.generate(nodes=300, k=3, negative=0.1)[0],
        pd.DataFrame([(-1, -1, 1.0)], columns=["source", "target", "weight"]),
    ]
)
READERS = {"gexf": nx.read_gexf, "graphml": nx.read_graphml}


@pytest.fixture(scope="module", params=[3, "many"])
def result(request, tmp_path_factory):
    return wd.detect(EDGES, k=request.param, out=tmp_path_factory.mktemp("r") / "monday")


def delta_rows(location):
    options = storage_options(Place.at(location))
    return DeltaTable(location, storage_options=options).to_pyarrow_dataset().to_table().to_pandas()


@pytest.mark.parametrize("form", ["parquet", "csv", "delta"])
def test_a_table_has_a_row_for_each_membership(result, form, anywhere, request):
    result.export(out := f"{anywhere}/export", form)
    if form == "delta":
        rows = delta_rows(out)
    else:
        connection = duckdb.connect()
        if "://" in out:
            connection.register_filesystem(request.getfixturevalue("s3"))
        rows = connection.sql(f"from read_{form}('{out}')").df()
    assert list(rows) == ["run", "node", "community", "share", "lineage"]
    assert set(rows["run"]) == {"monday"}
    assert rows[rows["community"].isna()]["node"].tolist() == [-1]
    rows, (ids, shares) = rows.dropna().astype({"community": int}), result.to_sparse()
    assert [set(own["node"]) for _, own in rows.groupby("community")] == result.to_sets()
    expected = shares.toarray()[np.searchsorted(ids, rows["node"]), rows["community"]]
    np.testing.assert_allclose(rows["share"], expected, rtol=1e-6)
    assert rows["lineage"].tolist() == result.communities["lineage"][rows["community"]].tolist()


def test_a_delta_export_leaves_other_runs_alone(anywhere, small_blocks, monkeypatch):
    result, out = wd.detect(EDGES), f"{anywhere}/table"
    with pytest.raises(wd.InputError, match="Name that"):
        result.export(out, "delta")
    for run in ("it's/a day", "tuesday", "it's/a day", "' or ''='"):
        result.export(out, "delta", run=run)
    counts = delta_rows(out)["run"].value_counts().to_dict()
    assert counts == dict.fromkeys(counts, result.communities["members"].sum() + 1)
    assert len(counts) == 3
    with pytest.raises(wd.InputError, match="For 'node'"):
        wd.detect(EDGES.astype({"source": str, "target": str})).export(out, "delta", run="text")
    calls, long_form = iter([True, False]), query._long_form
    monkeypatch.setattr(
        query, "_long_form", lambda *given: long_form(*given) if next(calls) else 1 / 0
    )
    with pytest.raises(ZeroDivisionError):
        result.export(out, "delta", run="tuesday", overwrite=True)
    assert delta_rows(out)["run"].value_counts().to_dict() == counts


def test_a_delta_export_keeps_the_rows_of_another_result(tmp_path, capsys):
    def export(region, *more):
        return main(["export", f"{tmp_path}/{region}/communities", out, "--format", "delta", *more])

    out = f"{tmp_path}/table"
    for region, edges in (("eu", EDGES), ("us", EDGES[50:])):
        wd.detect(edges, out=tmp_path / region / "communities")
    assert export("eu") == 0
    # Another writer rewrites the rows, and the log of all earlier commits is cleaned up.
    before = delta_rows(out)
    write_deltalake(out, DeltaTable(out).to_pyarrow_table().sort_by("share"), mode="overwrite")
    (table := DeltaTable(out)).alter.set_table_properties(
        {"delta.logRetentionDuration": "interval 0 seconds"}
    )
    table.create_checkpoint()
    table.cleanup_metadata()
    assert len(list(DeltaTable(out).history())) == 1
    assert (export("eu"), export("us")) == (0, 2)
    assert "another --run to keep both, or --overwrite" in capsys.readouterr().err
    wd.detect(EDGES, k=2, out=tmp_path / "eu" / "communities", overwrite=True)
    assert export("eu") == 2
    assert DeltaTable(out).version() == table.version()
    assert (export("us", "--run", "us"), export("us", "--overwrite")) == (0, 0)
    mass = delta_rows(out).groupby("run")["share"].sum()
    assert mass["us"] == pytest.approx(mass["communities"], abs=1e-3)
    assert mass["us"] != pytest.approx(before["share"].sum(), abs=1e-3)


@pytest.mark.parametrize(
    "spell", [np.uint64, "{}é".format, lambda n: bytes([255, n])], ids=["uint64", "text", "bytes"]
)
def test_a_retry_is_known_whatever_the_ids(spell, tmp_path):
    edges = pd.DataFrame(nx.ring_of_cliques(3, 5).edges).map(spell)
    result = wd.detect(edges, k=3)
    for _ in range(2):
        result.export(tmp_path, "delta", run="a")
    assert len(delta_rows(str(tmp_path))) == 15
    with pytest.raises(wd.InputError, match="other rows"):
        wd.detect(edges, k=2).export(tmp_path, "delta", run="a")


@pytest.mark.parametrize("is_new", [True, False])
def test_of_two_exports_at_once_only_one_is_kept(is_new, anywhere):
    results, out = [wd.detect(EDGES, k=k) for k in (2, 3)], f"{anywhere}/table"
    if not is_new:
        results[0].export(out, "delta", run="earlier")
    with ThreadPoolExecutor(2) as pool:
        jobs = [pool.submit(each.export, out, "delta", run="same") for each in results]
    (kept,) = (each for each, job in zip(results, jobs, strict=True) if not job.exception())
    assert any(isinstance(job.exception(), wd.InputError | OSError) for job in jobs)
    rows = delta_rows(out).query("run == 'same'").dropna()
    assert len(rows) == kept.communities["members"].sum()
    assert set(rows["lineage"]) == set(kept.communities["lineage"])


def test_a_name_that_contradicts_the_format_is_refused(result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder, edges = str(result._contents.folder), str(write("edges", EDGES))
    for command in (
        ["history", folder, "--out", "x.txt"],
        ["history", folder, "--out", "x.gexf"],
        ["export", folder, "x.csv", "--format", "parquet"],
        ["export", folder, "x.csv.gz", "--format", "csv"],
        ["export", folder, "x.GEXF", "--format", "graphml"],
        ["export", folder, "x.csv", "--format", "delta"],
        ["assign", folder, edges, "--out", "x.csv"],
        ["detect", edges, "--out", "x.csv"],
    ):
        assert main(command) == 2
    assert os.listdir() == ["edges"]
    for name in ("x.txt", "x.2026-01-02"):
        assert main(["export", folder, name, "--format", "csv"]) == 0
        assert "lineage" in pd.read_csv(name)


def test_only_the_results_own_edges_are_exported(result, tmp_path):
    def changed(column, value):
        edges = EDGES.reset_index(drop=True)
        edges.loc[0, column] = value
        return edges

    for edges, cause in [
        (EDGES[50:], "and the run had"),
        (changed("target", -1), "other pairs"),
        (changed("weight", 0.5), "other weights"),
        (EDGES.assign(weight=2 * EDGES["weight"]), "other weights"),
        (EDGES.replace({"source": {-1: -2}, "target": {-1: -2}}), "1 of its nodes have other ids"),
    ]:
        with pytest.raises(wd.InputError, match=f"not the graph that .*{cause}"):
            result.export(tmp_path / "g.gexf", edges=edges)
    assert not os.listdir(tmp_path)
    EDGES[::-1].to_csv(tmp_path / "e.csv", index=False)
    result.export(tmp_path / "g.gexf", edges=tmp_path / "e.csv")
    assert len(nx.read_gexf(tmp_path / "g.gexf")) == result.run["nodes"]


@pytest.mark.filterwarnings("always::wdcmm_dask.ResultWarning")
def test_csv_has_signed_numbers_exactly_and_counts_what_it_escaped(tmp_path, capsys):
    numbers, formulas = ["+44200", "-5", "-0.5", "+007"], ["-5+1", "+1\n=A1"]
    graph = nx.relabel_nodes(nx.barbell_graph(3, 0), dict(enumerate(numbers + formulas)))
    wd.detect(graph, k=2, out=tmp_path / "r")
    assert main(["export", f"{tmp_path}/r", f"{tmp_path}/t.csv", "--quiet"]) == 0
    nodes = pd.read_csv(tmp_path / "t.csv", dtype=str)["node"]
    assert sorted(nodes) == sorted([*numbers, *(f"'{each}" for each in formulas)])
    assert "as a formula: 2." in capsys.readouterr().err


def test_nothing_of_the_users_is_replaced_unasked(result, tmp_path, capsys):
    folder, file = str(result._contents.folder), write(tmp_path / "mine.parquet", EDGES)
    write_deltalake(tmp_path / "other", pa.table({"x": [1]}))
    for out in (file, tmp_path, f"{tmp_path}/x.txt"):
        assert main(["export", folder, str(out)]) == 2
    for out in (file, tmp_path, tmp_path / "other", folder):
        assert main(["export", folder, str(out), "--format", "delta", "--overwrite"]) == 2
    for name in ("communities.parquet", "memberships/x.parquet"):
        assert main(["export", folder, f"{folder}/{name}", "--overwrite"]) == 2
    assert main(["export", folder, f"{tmp_path}/x.csv", "--edges", str(file)]) == 2
    assert main(["export", folder, str(file), "--overwrite", "--run", "7"]) == 0
    assert set(pd.read_parquet(file)["run"]) == {"7"}
    assert sorted(os.listdir(tmp_path)) == ["mine.parquet", "other"]


@pytest.mark.parametrize("form", READERS)
def test_the_graph_of_communities_has_their_links(result, form, tmp_path):
    result.export(file := tmp_path / f"g.{form}")
    graph, labels = READERS[form](file), result.to_pandas().set_index("node")["community"]
    ends = np.sort(EDGES[:-1][["source", "target"]].map(labels.get), axis=1)
    links = EDGES[:-1].groupby(list(ends.T))["weight"].sum()
    expected = {(str(a), str(b)): pytest.approx(w) for (a, b), w in links.items() if a != b and w}
    assert nx.get_edge_attributes(graph, "weight") == expected
    assert (
        list(dict(graph.nodes(data="members")).values()) == result.communities["members"].tolist()
    )


@pytest.mark.parametrize("form", READERS)
@pytest.mark.parametrize("sides", [None, "directed", "bipartite"])
def test_the_graph_of_nodes_has_every_edge_once(
    form, sides, tmp_path, small_blocks, client_or_threads
):
    options = {sides: True} if sides else {}
    edges, _ = wd.generate(nodes=300, k=3, **options)
    edges["weight"] *= 0.3
    result = wd.detect(edges, confidence=True, **options)
    result.export(file := tmp_path / f"g.{form}", edges=edges, client=client_or_threads)
    graph = READERS[form](file)
    names = ("source:{}", "target:{}") if sides == "bipartite" else ("{}", "{}")
    assert (graph.number_of_edges(), graph.is_directed()) == (len(edges), sides == "directed")
    for one, other, weight in edges.itertuples(index=False):
        assert graph[names[0].format(one)][names[1].format(other)]["weight"] == round(weight, 6)
    for row in result.to_pandas().to_dict("records"):
        node = graph.nodes[names[row.get("side") == "target"].format(row["node"])]
        prefix = f"{row['side']}_" if sides == "directed" else ""
        assert node[f"{prefix}community"] == row["community"]
        assert node[f"{prefix}share"] == pytest.approx(max(row["shares"]))
    if form == "graphml":
        assert igraph.Graph.Read_GraphML(str(file)).ecount() == len(edges)


def test_attributes_whose_names_are_taken_all_stay(tmp_path):
    graph = nx.ring_of_cliques(3, 3)
    nodes = pd.DataFrame({"node": range(9), "node_share": "first", "share": "second"})
    asked = {"edges": graph, "nodes": nodes, "describe": ["node_share", "share"]}
    wd.detect(graph, k=3).export(tmp_path / "n.graphml", **asked)
    assert {"first", "second"} <= set(nx.read_graphml(tmp_path / "n.graphml").nodes["0"].values())


def test_users_text_stays_text(tmp_path):
    graph = nx.relabel_nodes(nx.ring_of_cliques(3, 3), dict(enumerate(HOSTILE)))
    nx.set_node_attributes(graph, {node: {"name": node, '"<kind>': node} for node in graph})
    result = wd.detect(graph, k=3)
    asked = {"nodes": graph, "label": "name", "describe": '"<kind>'}
    for form, read in READERS.items():
        result.export(tmp_path / f"n.{form}", edges=graph, **asked)
        result.export(tmp_path / f"c.{form}", **asked)
        nodes = read(tmp_path / f"n.{form}").nodes
        assert {(node, own["label"], own['"<kind>']) for node, own in nodes.items()} == {
            (text, text, text.strip()) for text in [*HOSTILE[:-1], "bell\\u0007"]
        }
        assert "<script>" in str(read(tmp_path / f"c.{form}").nodes(data="label"))
    assert "]]>" in igraph.Graph.Read_GraphML(str(tmp_path / "n.graphml")).vs["label"]
    result.export(tmp_path / "t.csv", run="=cmd()", **asked)
    with open(tmp_path / "t.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert {row["label"].removeprefix("'") for row in rows} == set(HOSTILE)
    assert not any(cell.lstrip()[0] in "=+-@" for row in rows for cell in row.values())
