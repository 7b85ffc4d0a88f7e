import re

import dask.dataframe as dd
import deltalake
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import wdcmm_dask as wd
from tests.helpers import write
from wdcmm_dask.cli import main

EDGES, TRUTH = wd.generate(nodes=600, k=3, mixed=0)
GROUPS, RNG = np.stack(TRUTH["shares"]).argmax(axis=1), np.random.default_rng(0)
NODES = pd.DataFrame(
    {
        "account": np.arange(600),
        "name": [f'Zoë "{at}", =1+1' for at in range(600)],
        "country": np.where(RNG.random(600) < 0.8, np.array(["FR", "NA", "DE"])[GROUPS], "US"),
        "plan": RNG.choice(["free", "paid"], 600),
        "age": (30 + 10 * GROUPS + RNG.normal(0, 3, 600)).round(1),
        "since": (np.datetime64("2020-01-01") + 365 * GROUPS + RNG.integers(99, size=600)),
    }
)
ASKED = {"label": "name", "describe": ["country", "plan", "age", "since"]}


@pytest.fixture(scope="module")
def described():
    return wd.detect(EDGES, nodes=NODES, **ASKED)


def test_descriptions_equal_those_of_pandas(described):
    rows = described.to_pandas().merge(NODES, left_on="node", right_on="account")
    assert (rows["label"] == rows["name"]).all()
    for about in described.communities.itertuples():
        inside = rows["community"] == about.community
        own, count = rows[inside], inside.sum()
        has = rows["country"] == (country := own["country"].mode()[0])
        (young, old), (early, late) = (
            own[name].sort_values().iloc[[count // 4, -1 - count // 4]] for name in ("age", "since")
        )
        assert about.description == (
            f"country: {country} {has[inside].mean():.0%} (rest {has[~inside].mean():.0%}); "
            f"plan: like the rest; age: {young:g} to {old:g}; since: {early:%F} to {late:%F}"
        )
        assert list(about.typical_labels) == NODES["name"][about.typical].tolist()
    assert about.description in str(described)


@pytest.mark.parametrize("form", ["csv", "excel", "parts", "delta", "dask", "index", "graphml"])
def test_every_form_of_table_gives_the_same(form, described, tmp_path, small_blocks, processes):
    nodes, table = tmp_path / "nodes", NODES.sample(frac=1, random_state=0)
    if form == "csv":
        table.to_csv(nodes, index=False)
    elif form == "excel":
        text = table.to_csv(index=False, sep=";", decimal=",", lineterminator="\r\n")
        nodes.write_text(f"Accounts, as of today\n\n{text}", "utf-8-sig")
    elif form == "parts":
        table.to_parquet(nodes, partition_cols=["country"], index=False)
    elif form == "delta":
        deltalake.write_deltalake(nodes, table.reset_index(drop=True), partition_by=["plan"])
    elif form == "graphml":
        graph = nx.Graph()
        graph.add_nodes_from(
            table.astype({"since": str}).set_index("account").to_dict("index").items()
        )
        nx.write_graphml(graph, nodes)
    else:
        nodes = dd.from_pandas(table, 3) if form == "dask" else table.set_index("account")
    result = wd.detect(EDGES, nodes=nodes, client=processes, **ASKED)
    assert result.communities["description"].equals(described.communities["description"])
    assert result.to_pandas()["label"].equals(described.to_pandas()["label"])


def test_ids_that_do_not_match_are_counted():
    nodes = pd.concat([NODES[10:], NODES[20:22]]).astype({"account": str})
    strangers = pd.DataFrame({"account": ["x", "007", None], "name": "?"})
    result = wd.detect(EDGES, nodes=pd.concat([nodes, strangers]), node_id="account")
    counts = [
        result.run["attributes"][name] for name in ("rows", "unmatched_rows", "unmatched_nodes")
    ]
    assert counts == [595, 3, 10]
    assert re.match("10 of the 600 nodes have no row .* 3 of its 595", result.warnings[0])
    assert result.to_pandas()["label"].isna().sum() == 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"label": "name"}, "Give it, with `nodes`"),
        ({"nodes": NODES, "label": "nmae"}, "no column 'nmae'.*'account', 'name'"),
        ({"nodes": NODES.drop(columns="name")}, "Name a column"),
        ({"nodes": NODES, "label": "name", "node_id": "plan"}, "No id in column 'plan'"),
        ({"nodes": pd.concat([NODES, NODES[:1].assign(name="x")])}, "'0' has several rows"),
    ],
)
def test_a_table_that_will_not_do_is_refused(options, message):
    with pytest.raises(wd.InputError, match=message):
        wd.detect(EDGES, **options)


def test_seeds_without_their_column_are_told_its_name():
    with pytest.raises(wd.InputError, match=r"no column 'node'.*perhaps label.*'account'"):
        wd.detect(EDGES, seeds=NODES)


def test_two_sides_and_tags():
    edges, truth = wd.generate(nodes=600, k=3, mixed=0, bipartite=True)
    tags = [[f"t{np.argmax(each)}", "all"] for each in truth["shares"]]
    nodes = truth[["node", "side"]].assign(
        name=truth["side"] + truth["node"].astype(str), tags=tags
    )
    with pytest.raises(wd.InputError, match="names a source and also a target"):
        wd.detect(edges, bipartite=True, nodes=nodes.drop(columns="side")[:600])
    result = wd.detect(edges, bipartite=True, nodes=nodes, label="name", describe="tags")
    about = result.communities.iloc[0]
    assert list(about["typical_target_labels"]) == [f"target{n}" for n in about["typical_targets"]]
    assert re.fullmatch(r"tags: t\d 100% \(rest 0%\)", about["description"])
    edges, _ = wd.generate(nodes=600, k=3, directed=True)
    read = wd.detect(edges, directed=True, nodes=NODES).run["attributes"]
    assert read["unmatched_rows"] == read["unmatched_nodes"] == 0


def test_every_level_is_described():
    edges, truth = wd.generate(nodes=1500, levels=2, sizes="30:60")
    nodes = truth[["node"]].assign(top=[f"t{path[0]}" for path in truth["path"]])
    result = wd.detect(edges, levels=True, nodes=nodes, describe="top", label="top")
    assert result.tree["description"].str.match(r"top: t\d+ (9\d|100)%").all()
    assert result.level(0).communities["description"].str.endswith("(rest 0%)").all()


def test_a_report_takes_attributes_and_leaves_the_tables(tmp_path, described):
    wd.detect(EDGES, out=tmp_path / "r")
    run, nodes = (tmp_path / "r/run.json").read_text(), write(tmp_path / "n", NODES)
    assert main(["report", f"{tmp_path}/r", "--nodes", str(nodes), "--describe", "country"]) == 0
    expected = described.communities["description"][0].partition(";")[0]
    assert expected in (tmp_path / "r/report.html").read_text("utf-8")
    assert (tmp_path / "r/run.json").read_text() == run


@pytest.mark.parametrize(
    ("values", "expected", "warning"),
    [
        (["1,250.5", "n/a", "７"], "7 to 1250", None),
        (["1 250,5", "#DIV/0!", "7"], "7 to 1250", None),
        (["31/01/2026", "1/2/2026", ""], "2026-01-31 to 2026-02-01", None),
        (["Jan 31, 2026", "Feb 1, 2026", ""], "2026-01-31 to 2026-02-01", None),
        (["7", "8", "9+"], "like the rest", None),
        ([f"{n}b" for n in range(12)], "like the rest", None),
        (["01234", "75001", "90210"], "like the rest", None),
        (["007", "123", "456"], "like the rest", None),
        (["Paris", "paris.", "Lyon"], "like the rest", "'Paris' and 'paris.'"),
    ],
)
def test_a_text_column_is_read_in_one_way_and_any_doubt_is_told(
    values, expected, warning, tmp_path
):
    table = pd.DataFrame({"id": np.arange(600.0), "x": np.resize(values, 600)})
    table.to_csv(tmp_path / "n", index=False)
    result = wd.detect(EDGES, k=3, nodes=tmp_path / "n", describe="x")
    assert set(result.communities["description"]) == {f"x: {expected}"}
    assert [warning in each for each in result.warnings] == ([True] if warning else [])


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (["1,250", "7", "7"], "or numbers with a decimal comma. Name the mark"),
        (["03/01/2026", "01/02/2026", ""], "or dates with the month first"),
        ([*map(str, range(20)), "about 9"], "'about 9' is not plainly one"),
        ([f"${n}.50" for n in range(12)], "'$0.50' is not plainly one"),
        ([f"{n} kg" for n in range(12)], "'0 kg' is not plainly one"),
    ],
)
def test_a_text_column_that_could_be_misread_stops_the_run(values, cause, tmp_path):
    table = pd.DataFrame({"id": range(600), "x": np.resize(values, 600)})
    table.to_csv(tmp_path / "n", index=False)
    with pytest.raises(wd.InputError, match=re.escape(cause)):
        wd.detect(EDGES, k=3, nodes=tmp_path / "n", describe="x")
    for mark, expected in ((".", "7 to 1250"), (",", "1.25 to 7")) if "mark" in cause else ():
        result = wd.detect(EDGES, k=3, nodes=tmp_path / "n", describe="x", decimal=mark)
        assert set(result.communities["description"]) == {f"x: {expected}"}
