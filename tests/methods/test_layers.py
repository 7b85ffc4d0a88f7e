"""Several targets, layers and `--max-degree`, against the same graphs made by hand."""

import json
import sys

import dask.dataframe as dd
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import wdcmm_dask as wd
from tests.helpers import double_sum_modularity, held, lacking, planted_many, read_here
from wdcmm_dask.cli import main

TARGETS = ["device", "ip", "card"]
RAW = {"source": "account", "target": TARGETS}


def logins(seed=0, groups=30, rows=6000):
    """Groups of 10 accounts that share devices and cards. The ids are numbers, and collide."""
    rng = np.random.default_rng(seed)
    account = rng.integers(10 * groups, size=rows)
    pooled = {name: account // 10 * 4 + rng.integers(4, size=rows) for name in ("device", "card")}
    ip = np.where(rng.random(rows) < 0.2, 0, account + 1)
    return pd.DataFrame({"account": account, "ip": ip, **pooled})[["account", *TARGETS]]


def with_layer(name, seed=0, nodes=1500):
    """A planted layer called `real` with one of noise or one of hostile edges, and the truth."""
    edges, truth = planted_many(seed, nodes=nodes, mixed=0)
    ends = np.random.default_rng(seed).integers(nodes, size=(2, 10 * len(edges)))
    if name == "hostile":
        labels = np.array([own[0] for own in truth.sort_values("node")["communities"]])
        ends = ends[:, labels[ends[0]] != labels[ends[1]]][:, : len(edges)]
    other = pd.DataFrame({"source": ends[0], "target": ends[1], "weight": 1, "sort": name})
    return pd.concat([edges.assign(sort="real"), other], ignore_index=True), truth


def by_name(result):
    return {each["name"]: each for each in result.run["layers"]}


def communities_of(result, kind):
    return result.to_pandas().query("kind == @kind").set_index("node")["community"]


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    folder = tmp_path_factory.mktemp("raw")
    logins().to_parquet(folder / "logins.parquet")
    return wd.detect(folder / "logins.parquet", out=folder / "result", **RAW), folder


VALUES = st.sampled_from(["a", "b", "c", "", None])


@given(st.lists(st.tuples(st.sampled_from("abc"), VALUES, VALUES, st.integers(1, 5)), min_size=1))
def test_targets_are_the_table_unpivoted(rows):
    table = pd.DataFrame([("a", "a", "a", 1), *rows], columns=["account", "x", "y", "weight"])
    graph = read_here(table, source="account", target=["x", "y"])
    ids, matrix = held(graph)
    nodes = list(zip(np.concatenate(graph.nodes.sides).tolist(), ids, strict=True))
    found = {
        (nodes[i], nodes[j]): round(w) for (i, j), w in matrix.todok().items() if not nodes[i][0]
    }
    expected = {}
    for account, *values, weight in table.itertuples(index=False):
        for kind, value in enumerate(values, 1):
            if isinstance(value, str) and value:
                pair = (0, account), (kind, value)
                expected[pair] = expected.get(pair, 0) + weight
    assert found == expected
    read = graph.input
    assert (
        read["rows"]
        == 2 * len(table)
        == graph.edges + read["merged"] + sum(read["dropped"].values())
    )


def test_equal_values_in_two_columns_are_two_nodes(raw):
    result, table = raw[0], logins()
    rows = result.to_pandas()
    assert rows.groupby("kind")["node"].agg(set).to_dict() == {n: set(table[n]) for n in table}
    assert ((rows["side"] == "source") == (rows["kind"] == "account")).all()
    groups = sorted(map(sorted, filter(None, result.to_sets("account"))))
    assert groups == np.arange(300).reshape(30, 10).tolist()
    assert (7, "card") in result.to_sets()[communities_of(result, "card")[7]]
    assert result.warnings == []


def test_layer_weights_and_lifts_follow_their_definitions():
    table = logins()
    result = wd.detect(table, transform="none", layer_weight=dict.fromkeys(TARGETS, 1), **RAW)
    own = communities_of(result, "account")[table["account"]].to_numpy()
    for at, name in enumerate(TARGETS):
        other = communities_of(result, name)[table[name]].to_numpy()
        ties_others = table.groupby(name)["account"].transform("nunique").to_numpy() > 1
        inside = np.bincount(own[(own == other) & ties_others], minlength=result.k)
        assert np.stack(result.communities["layer_weights"])[:, at] == pytest.approx(inside)
        chance = np.bincount(own, minlength=result.k) @ np.bincount(other, minlength=result.k)
        lift = (own == other).sum() / (chance / len(table))
        assert by_name(result)[name]["lift"] == pytest.approx(lift, rel=1e-4)
        assert by_name(result)[name]["edges"] == len(table[["account", name]].drop_duplicates())


@pytest.mark.parametrize("form", ["csv", "gz", "frame", "dask", "text ids", "shuffled", "gaps"])
def test_the_form_of_the_table_leaves_the_result_alone(raw, tmp_path, form):
    edges = table = logins()
    if form in ("csv", "gz"):
        table.to_csv(edges := tmp_path / ("logins.csv" + ".gz" * (form == "gz")), index=False)
    elif form == "dask":
        edges = dd.from_pandas(table, 3)
    elif form == "text ids":
        edges = table.astype({"device": str})
    elif form == "shuffled":
        edges = table.sample(frac=1, random_state=0)
    elif form == "gaps":
        # pandas writes whole numbers as floats in a column that has gaps.
        gaps = pd.DataFrame({"account": [1, 2]})
        pd.concat([table, gaps]).to_csv(edges := tmp_path / "logins.csv", index=False)
    result = wd.detect(edges, **RAW)
    if form == "text ids":
        assert {frozenset(map(int, own)) for own in result.to_sets("account")} == {
            *map(frozenset, raw[0].to_sets("account"))
        }
    else:
        assert result.to_pandas().equals(raw[0].to_pandas())
    assert result.run["input"]["dropped"]["empty_target"] == 6 * (form == "gaps")


@pytest.mark.parametrize("is_out_of_core", [False, True])
@pytest.mark.parametrize("kind", ["targets", "column"])
def test_workers_and_blocks_leave_the_result_alone(request, processes, kind, is_out_of_core):
    edges, options = logins(rows=2500), RAW | {"max_degree": 100}
    if kind == "column":
        edges, options = with_layer("hostile", nodes=600)[0], {"layer": "sort", "k": "many"}
    expected = wd.detect(edges, **options)
    for name in ("small_blocks", "large_cluster", *["out_of_core"] * is_out_of_core):
        request.getfixturevalue(name)
    result = wd.detect(edges, client=processes, **options)
    assert result.to_pandas().equals(expected.to_pandas())
    assert result.run["layers"] == expected.run["layers"]
    assert result.communities["layer_weights"].equals(expected.communities["layer_weights"])


def test_given_weights_are_the_sum_made_by_hand():
    edges, _ = with_layer("hostile", nodes=400)
    edges["weight"] *= np.where(edges["sort"] == "real", 1000, 1)
    weights = {"real": 1, "hostile": -0.5}
    result = wd.detect(edges, layer="sort", layer_weight=weights)
    low, high = np.sort(edges[["source", "target"]], axis=1).T
    pairs = edges.assign(source=low, target=high).query("source != target")
    pairs = pairs.groupby(["sort", "source", "target"], as_index=False)["weight"].sum()
    tamed = np.log1p(pairs["weight"] / pairs.groupby("sort")["weight"].transform("median"))
    summed = pairs.assign(weight=tamed * pairs["sort"].map(weights)).drop(columns="sort")
    expected = wd.detect(summed, transform="none")
    assert result.to_sets() == expected.to_sets()
    assert result.links["weight"].to_numpy() == pytest.approx(expected.links["weight"], abs=1e-3)
    dense = np.zeros((400, 400))
    np.add.at(dense, (pairs["source"], pairs["target"]), pairs["weight"])
    assert result.modularity == pytest.approx(
        double_sum_modularity(dense + dense.T, result.to_sets())
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.thorough(seed=[1, 2])
def test_noise_counts_for_nothing_and_hostile_edges_count_against(seed):
    edges, truth = with_layer("noise", seed)
    result, alone = wd.detect(edges, layer="sort"), wd.detect(edges.query("sort == 'real'"))
    assert [by_name(result)[name]["weight"] for name in ("real", "noise")] == [1, 0]
    assert wd.score(result, truth)["f1"] > wd.score(alone, truth)["f1"] - 0.02
    assert "The layers disagree: the edges of noise" in str(result)
    result = wd.detect(with_layer("hostile", seed)[0], layer="sort")
    assert by_name(result)["hostile"]["weight"] < -0.1
    assert wd.score(result, truth)["f1"] > 0.95
    assert "The layers agree" in str(result)


def test_noise_is_also_left_out_beside_a_few_large_communities():
    edges, truth = wd.generate(nodes=3000, k=4, degree=20)
    ends = np.random.default_rng(1).integers(3000, size=(2, 10 * len(edges)))
    noise = pd.DataFrame({"source": ends[0], "target": ends[1], "weight": 1, "sort": "noise"})
    result = wd.detect(pd.concat([edges.assign(sort="real"), noise]), layer="sort")
    assert (by_name(result)["noise"]["weight"], result.k) == (0, 4)
    assert wd.score(result, truth)["f1"] > 0.9


def test_a_small_sharp_layer_does_not_push_a_large_one_out():
    edges, truth = wd.generate(nodes=3000, k=4, degree=20)
    cliques = nx.to_pandas_edgelist(nx.disjoint_union_all([nx.complete_graph(8)] * 10))
    both = pd.concat([edges.assign(sort="large"), cliques.assign(weight=1, sort="small")])
    result = wd.detect(both, layer="sort")
    assert by_name(result)["large"]["weight"] > 0 == result.run["unassigned"]
    assert wd.score(result, truth)["weighted_f1"] > 0.85


def test_a_column_of_households_keeps_a_say_and_one_of_noise_has_none():
    table, rng = logins(), np.random.default_rng(1)
    table = table.assign(
        ip=table["account"] * 7 % 300 // 2, noise=rng.integers(200, size=len(table))
    )
    result = wd.detect(table, source="account", target=[*TARGETS, "noise"])
    assert by_name(result)["ip"]["weight"] > 0 == by_name(result)["noise"]["weight"]
    assert communities_of(result, "ip").notna().all()


def test_two_halves_of_one_graph_count_alike_and_another_graph_disagrees():
    edges, other = (planted_many(seed, nodes=1500, degree=30)[0] for seed in (0, 1))
    halves = edges.assign(sort=np.random.default_rng(0).choice(["a", "b"], len(edges)))
    other = other.sample(frac=0.3, random_state=0).assign(sort="c")
    other[["source", "target"]] = np.random.default_rng(1).permutation(1500)[
        other[["source", "target"]]
    ]
    layers = by_name(wd.detect(pd.concat([halves, other]), layer="sort"))
    assert [layers[name]["weight"] for name in "abc"] == pytest.approx([1, 1, 0], abs=0.15)
    assert [layers[name]["agrees"] for name in "abc"] == [True, True, False]


def test_a_layer_is_a_column_a_partition_or_an_input(tmp_path):
    edges, _ = with_layer("hostile", nodes=400)
    expected = wd.detect(edges, layer="sort").to_pandas()
    edges.to_parquet(tmp_path / "lake", partition_cols=["sort"])
    edges.to_csv(tmp_path / "all.csv", index=False)
    files = [tmp_path / "hostile.csv.gz", tmp_path / "real"]
    edges.query("sort == 'hostile'")[["source", "target"]].to_csv(files[0], index=False)
    dd.from_pandas(edges.query("sort == 'real'"), 2).to_parquet(files[1], write_index=False)
    for given_edges, layer in (
        (tmp_path / "lake", "sort"),
        (tmp_path / "all.csv", "sort"),
        (files, "input"),
    ):
        result = wd.detect(given_edges, layer=layer)
        assert list(by_name(result)) == ["hostile", "real"]
        assert result.to_pandas().equals(expected)


def test_hubs_tie_nobody_together():
    graph = nx.disjoint_union_all([nx.complete_graph(6)] * 5)
    graph.add_edges_from((99, node) for node in range(30))
    result = wd.detect(graph, max_degree=29)
    assert sorted(map(sorted, result.to_sets())) == np.arange(30).reshape(5, 6).tolist()
    assert (result.run["hubs"], result.run["unassigned"], result.warnings) == (1, 1, [])
    assert wd.detect(graph, max_degree=30).run["unassigned"] == 0
    placed = result.assign(pd.DataFrame({"source": [100, 100, 101], "target": [0, 99, 99]}))
    assert placed["community"].isna().tolist() == [False, True]


@pytest.mark.parametrize("transform", ["auto", "rank"])
def test_a_layer_may_be_all_hubs_or_empty(transform):
    table = logins().assign(ip="carrier", card=None)
    result = wd.detect(table, max_degree=100, transform=transform, **RAW)
    assert (result.k, result.run["hubs"], result.warnings) == (
        30,
        1,
        ["The layer 'card' has no edge."],
    )
    placed = result.assign(
        pd.DataFrame({"account": [900], "device": 4, "ip": "carrier", "card": 1})
    )
    assert placed.set_index("kind")["community"].notna().to_dict() == {
        "account": True,
        "card": False,
    }


def test_categories_of_polars_are_read():
    edges, _ = with_layer("hostile", nodes=400)
    frame = pl.from_pandas(edges).with_columns(pl.col("sort").cast(pl.Categorical))
    assert (
        wd.detect(frame, layer="sort").run["layers"] == wd.detect(edges, layer="sort").run["layers"]
    )


def test_two_unicode_spellings_are_one_layer():
    edges, _ = planted_many(nodes=400)
    edges["sort"] = np.where(edges.index % 2, "caf\xe9", "cafe\u0301")
    result = wd.detect(edges, layer="sort", layer_weight={"cafe\u0301": 2})
    assert {name: each["weight"] for name, each in by_name(result).items()} == {"caf\xe9": 2}


def test_only_some_inputs_need_have_the_named_weight(tmp_path):
    edges, _ = planted_many(nodes=400)
    edges[::2].rename(columns={"weight": "amount"}).to_parquet(one := tmp_path / "trades.parquet")
    edges[1::2].drop(columns="weight").to_csv(other := tmp_path / "messages.csv", index=False)
    result = wd.detect([other, one], layer="input", weight="amount")
    assert result.run["input"]["columns"]["weight"] == "amount"
    with pytest.raises(wd.InputError, match="has a column 'amont'"):
        wd.detect([other], layer="input", weight="amont")


def test_questions_read_as_the_run_did(raw, tmp_path):
    result, folder = raw
    new = pd.DataFrame({"account": 900, "device": [4, 5], "ip": [900, None], "card": [6, 900]})
    placed = result.assign(new)
    assert sorted(placed["kind"]) == ["account", "card", "ip"]
    assert set(placed.query("kind != 'ip'")["community"]) == {communities_of(result, "account")[10]}
    assert result.assign(new, target="device")["kind"].tolist() == ["account"]

    table, rows = logins(), result.explain(7, folder / "logins.parquet")
    weights = {name: (table[name] == 7).sum() * (3 if name == "account" else 1) for name in table}
    assert rows.groupby("kind")["positive_weight"].sum().to_dict() == pytest.approx(weights)
    assert (
        main(["explain", str(folder / "result"), str(folder / "logins.parquet"), "--node", "7"])
        == 0
    )

    result.export(tmp_path / "long.csv")
    assert set(pd.read_csv(tmp_path / "long.csv")["kind"]) == set(table)
    result.export(tmp_path / "nodes.graphml", edges=folder / "logins.parquet")
    graph = nx.read_graphml(tmp_path / "nodes.graphml")
    assert set(graph["card:7"]) == {f"account:{n}" for n in table.query("card == 7")["account"]}
    assert graph.nodes["card:7"]["community"] == communities_of(result, "card")[7]
    assert wd.modularity(table, result) == pytest.approx(result.modularity)
    assert wd.score(result, result)["f1"] == 1


def test_a_table_of_nodes_says_which_kind_it_means():
    names = pd.DataFrame({"id": range(300), "name": "Ann"})
    with pytest.raises(wd.InputError, match="Add a column 'kind'"):
        wd.detect(logins(), nodes=names, **RAW)
    rows = wd.detect(logins(), nodes=names.assign(kind="ip"), **RAW).to_pandas()
    assert set(rows.dropna(subset="label")["kind"]) == {"ip"}


def test_a_warm_start_keeps_the_layers_and_their_weights(raw):
    result = wd.detect(logins(seed=1), previous=raw[0], warm_start=True)
    assert [each["weight"] for each in result.run["layers"]] == [
        each["weight"] for each in raw[0].run["layers"]
    ]
    assert communities_of(result, "card").equals(communities_of(raw[0], "card"))
    edges, _ = with_layer("hostile", nodes=400)
    first = wd.detect(edges, layer="sort", layer_weight={"hostile": -0.2})
    calm = wd.detect(edges.query("sort == 'real'"), previous=first, warm_start=True)
    assert by_name(wd.detect(edges, previous=calm, warm_start=True))["hostile"]["weight"] == -0.2
    with pytest.raises(wd.InputError, match="no layer 'other', but only 'hostile', 'real'"):
        first.assign(edges.assign(sort="other"))


def test_a_job_file_a_checkpoint_and_a_read_graph_give_the_same(raw, tmp_path, capsys):
    edges, weights = raw[1] / "logins.parquet", {"ip": 0.5}
    (job := tmp_path / "job.toml").write_text(
        f"edges = '{edges}'\nout = '{tmp_path}/out'\ncheckpoint = '{tmp_path}/kept'\n"
        f"source = 'account'\ntarget = {TARGETS}\nlayer_weight = {{ip = 0.5}}\n"
    )
    with wd.read_graph(edges, **RAW) as graph:
        expected = wd.detect(graph, layer_weight=weights).to_pandas()
    for resumed in ([], ["load", "fit"]):
        assert main(["run", str(job), "--overwrite", "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["resumed"] == resumed
        assert wd.load(tmp_path / "out").to_pandas().equals(expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (RAW | {"layer_weight": {"cart": 1}}, "unknown layer 'cart'. The layers are 'device', "),
        (RAW | {"layer_weight": dict.fromkeys(TARGETS, 0)}, "No edge is left"),
        (RAW | {"layer_weight": ["ip"]}, "NAME=X"),
        (RAW | {"layer_weight": {"ip": "nan"}}, "Use a number"),
        (RAW | {"directed": True}, "contradicts"),
        (RAW | {"max_degree": 1}, "leaves no edge"),
        (RAW | {"layer": "sort"}, "no column 'sort'"),
        (RAW | {"layer": "input"}, "Name a column"),
        (RAW | {"target": ["ip", "ip"]}, "different columns"),
        (RAW | {"target": "card", "layer": "ip"}, "the limit is 32"),
        (
            {"source": "account", "target": "ip", "bipartite": True, "layer_weight": {"a": 1}},
            "none",
        ),
    ],
)
def test_refusals(options, message):
    with pytest.raises(wd.InputError, match=message):
        wd.detect(logins(), **options)


@pytest.mark.parametrize("form", ["array", "frame", "plane", "lists", "named", "bare csv", "csv"])
def test_vectors_are_refused_with_lines_that_work(form, tmp_path):
    rng = np.random.default_rng(0)
    vectors = rng.normal(size=(200, 8)) + 20 * (np.arange(200) % 2)[:, None]
    frame = pd.DataFrame(vectors).add_prefix("x")
    frame.to_csv(tmp_path / "csv", index=False)
    frame.to_csv(tmp_path / "bare csv", index=False, header=False)
    lists = pd.DataFrame({"id": range(200), "embedding": list(vectors)})
    forms = {"array": vectors, "frame": frame, "plane": frame[["x0", "x1"]], "lists": lists}
    with pytest.raises(wd.InputError) as refusal:
        wd.detect((forms | {"named": lists.assign(title="a")}).get(form, tmp_path / form))
    lines = [line.strip() for line in str(refusal.value).splitlines()[1:]]
    exec("\n".join(lines), names := {"vectors": vectors, "wdcmm_dask": wd})
    assert len(lines) == 3
    assert all(len({node % 2 for node in own}) == 1 for own in names["result"].to_sets())


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.thorough(seed=[1, 2])
def test_rings_are_found_in_raw_transactions(graphs, monkeypatch, seed):
    if not (graphs.parent / "transactions.py").exists():
        lacking("transactions.py is not beside the public graphs")
    monkeypatch.setattr(sys, "path", [str(graphs.parent), *sys.path])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    table, truth = __import__("transactions").transactions(seed=seed)
    result = wd.detect(table, **RAW)
    found, rings = result.to_sets("account"), truth.groupby("ring")["account"].agg(set)
    first = np.argsort(-np.stack(result.communities["layer_weights"])[:, 2])[:40]
    matches = [
        2 * len(ring & found[c]) / (len(ring) + len(found[c])) for ring in rings for c in first
    ]
    assert sum(each >= 0.8 for each in matches) >= 38
