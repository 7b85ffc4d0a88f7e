"""What a released version stored must open in every later one. Never regenerate these files."""

import shutil
from pathlib import Path

import jsonschema
import networkx as nx
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import wdcmm_dask as wd
from wdcmm_dask.cli import main
from wdcmm_dask.spec import results as schema

STORED = Path(__file__).parent
CLIQUES = STORED / "result-2" / "levels.csv"
OLD = ["result-1", "result-1-model", "result-2/many", "result-2/bipartite", "result-2/levels"]


def assert_format_2(result, name):
    frame = result.to_pandas()
    assert sorted(frame.groupby("community")["node"].agg("".join)) == ["abwx", "cdyz"]
    assert (result.run["format_version"], result.to_sparse()[1].shape) == (3, (8, 2))
    if name == "many":
        assert result.links.to_numpy().tolist() == [[0, 1, 1]]
    else:
        assert frame["side"].tolist() == ["source"] * 4 + ["target"] * 4


def assert_two_triangles(result):
    assert result.modularity == pytest.approx(5 / 14)
    members = result.to_pandas().groupby("community")["node"].agg("".join)
    assert sorted(members) == ["abc", "def"]
    assert result.communities["members"].tolist() == [3, 3]


def test_a_result_of_format_1():
    assert_two_triangles(result := wd.load(STORED / "result-1"))
    assert "2 communities in 6 nodes" in str(result)


def test_a_result_of_format_1_follows_the_schema_and_gets_a_report(tmp_path):
    shutil.copytree(STORED / "result-1", tmp_path, dirs_exist_ok=True)
    jsonschema.validate(wd.load(tmp_path).run, schema.RUN)
    assert main(["report", str(tmp_path)]) == 0
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Block matrix" in page
    assert "holds no sample" in page


@pytest.mark.parametrize("name", ["many", "bipartite"])
def test_a_result_of_format_2(tmp_path, name):
    shutil.copytree(STORED / "result-2" / name, tmp_path, dirs_exist_ok=True)
    assert_format_2(result := wd.load(tmp_path), name)
    jsonschema.validate(result.run, schema.RUN)
    assert main(["report", str(tmp_path)]) == 0


@pytest.fixture
def levels(tmp_path):
    """The result of `wdcmm detect levels.csv --levels`: the cliques a to h, in two groups."""
    return shutil.copytree(STORED / "result-2" / "levels", tmp_path / "levels")


def letters(result):
    return sorted("".join(sorted({node[0] for node in each})) for each in result.to_sets())


def test_a_result_with_levels_opens_whole_and_gets_a_report(levels):
    result = wd.load(levels)
    jsonschema.validate(result.run, schema.RUN)
    assert (letters(result), letters(result.level(0))) == (list("abcdefgh"), ["abcd", "efgh"])
    assert result.tree.groupby("level")["nodes"].agg(list).tolist() == [[24] * 2, [6] * 8]
    assert sorted(result.links["weight"]) == [1] + [12] * 12
    assert {len(path) for path in result.to_pandas()["path"]} == {2}
    graph = nx.from_pandas_edgelist(pd.read_csv(CLIQUES), edge_attr="weight")
    assert result.modularity == pytest.approx(nx.community.modularity(graph, result.to_sets()))
    assert main(["report", str(levels)]) == 0
    assert "h5" in (levels / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "old", "new"), [("tree.parquet", b"a0", b"a9"), ("run.json", b"0.6429", b"0.7429")]
)
def test_the_stored_checksums_still_catch_damage(levels, name, old, new):
    file = levels / name
    file.write_bytes(file.read_bytes().replace(old, new))
    with pytest.raises(wd.InputError, match=name):
        wd.load(levels)


def test_a_stored_model_places_explains_and_exports(levels, tmp_path, capsys):
    community = wd.load(levels).to_pandas().set_index("node")["community"]
    (new := tmp_path / "new.csv").write_text("source,target,weight\nz,c0,4\nz,c1,4\nz,c2,4\n")
    assert main(["assign", str(levels), str(new), "--out", str(tmp_path / "placed")]) == 0
    placed = pd.read_parquet(tmp_path / "placed" / "memberships")
    assert placed[["node", "community"]].to_numpy().tolist() == [["z", community["c0"]]]

    capsys.readouterr()
    assert main(["explain", str(levels), str(CLIQUES), "--node", "c0"]) == 0
    assert "c1" in capsys.readouterr().out

    assert main(["export", str(levels), str(table := tmp_path / "rows.csv")]) == 0
    assert pd.read_csv(table).set_index("node")["community"].to_dict() == community.to_dict()
    assert main(["export", str(levels), f"{tmp_path}/g.graphml", "--edges", str(CLIQUES)]) == 0
    assert nx.read_graphml(tmp_path / "g.graphml").number_of_edges() == 265


def test_a_stored_result_gives_a_warm_start(levels):
    before, edges = wd.load(levels), pd.read_csv(CLIQUES)
    joining = pd.DataFrame({"source": "c6", "target": ["c0", "c1", "c2", "c3"], "weight": 4})
    after = wd.detect(pd.concat([edges, joining]), levels=True, previous=levels, warm_start=True)
    assert after.run["previous"]["warm_start"]
    assert after.to_sets() == [each | {"c6"} if "c0" in each else each for each in before.to_sets()]
    assert after.tree["lineage"].tolist() == before.tree["lineage"].tolist()


@pytest.mark.parametrize("name", OLD)
def test_an_old_result_has_the_columns_of_a_new_one_and_keeps_its_values(name, tmp_path):
    old, stored = wd.load(STORED / name), pq.read_table(STORED / name / "memberships")
    old.save(tmp_path / "old")
    options = {"bipartite": "bipartite" in name, "levels": "levels" in name}
    wd.detect(CLIQUES, out=tmp_path / "new", **options)
    for file in (tmp_path / "old").glob("[mcls]*"):
        assert pq.read_table(file).schema == pq.read_table(tmp_path / "new" / file.name).schema
    assert pq.read_table(tmp_path / "old" / "memberships").select(stored.column_names) == stored
    frame = wd.load(tmp_path / "old").to_pandas()
    assert frame.equals(old.to_pandas())
    for row in frame.itertuples():
        assert np.array(row.shares)[list(row.communities)].tolist() == list(row.community_shares)
    if (file := tmp_path / "old" / "sample.parquet").exists():
        lists = frame.set_index("node")["communities"]
        for row in pd.read_parquet(file).itertuples():
            assert list(row.communities) == lists[row.node]


@pytest.mark.parametrize("name", OLD)
@pytest.mark.parametrize("warm_start", [False, True])
def test_an_old_result_serves_as_the_previous_one(name, warm_start):
    old = wd.load(STORED / name)
    frame = old.to_pandas()
    edges = frame.merge(frame, on="community")
    edges = edges[edges["node_x"] < edges["node_y"]]
    if "side" in frame:
        edges = edges[edges["side_x"] != edges["side_y"]]
    edges = edges[["node_x", "node_y"]].set_axis(["source", "target"], axis=1)
    options = {"k": old.run["options"]["k"], "bipartite": "side" in frame}
    new = wd.detect(edges, previous=STORED / name, warm_start=warm_start, **options)
    assert new.to_sets() == old.to_sets()
    assert new.run["previous"]["warm_start"] == warm_start


def test_links_come_from_run_json_or_are_said_to_be_unknown():
    assert sorted(wd.load(STORED / "result-1-model").links["weight"]) == [1] + [12] * 12
    with pytest.warns(wd.ResultWarning, match="stored no links"):
        assert list(wd.load(STORED / "result-1").links) == ["source", "target", "weight"]


def test_old_memberships_are_not_read_until_they_are_asked_for(tmp_path):
    shutil.copytree(STORED / "result-1-model", tmp_path, dirs_exist_ok=True)
    shutil.rmtree(tmp_path / "memberships")
    result = wd.load(tmp_path)
    assert result.k == 8
    with pytest.raises(wd.InputError, match="part-00000"):
        result.to_pandas()


def test_an_old_result_is_read_by_worker_processes_and_replaced_in_place(processes, tmp_path):
    shutil.copytree(STORED / "result-1-model", tmp_path, dirs_exist_ok=True)
    before, options = wd.load(tmp_path).to_sets(), {"out": tmp_path, "overwrite": True}
    edges = pd.read_csv(CLIQUES)[1:]
    wd.detect(edges, k=8, previous=tmp_path, warm_start=True, client=processes, **options)
    assert wd.load(tmp_path).to_sets() == before
    assert len(pd.read_parquet(tmp_path / "links.parquet")) == 13


def test_a_users_links_file_beside_an_old_result_stays(tmp_path):
    shutil.copytree(STORED / "result-1", tmp_path, dirs_exist_ok=True)
    (tmp_path / "links.parquet").write_text("mine")
    with pytest.raises(wd.InputError, match=r"links\.parquet, which is not part of a result"):
        wd.detect(CLIQUES, out=tmp_path, overwrite=True)
    assert (tmp_path / "links.parquet").read_text() == "mine"


def test_a_result_of_format_3(tmp_path):
    """The result of `wdcmm detect levels.csv --k 8 --no-report`."""
    shutil.copytree(STORED / "result-3", tmp_path, dirs_exist_ok=True)
    result = wd.load(tmp_path)
    jsonschema.validate(result.run, schema.RUN)
    assert letters(result) == list("abcdefgh")
    assert np.stack(result.to_pandas()["shares"]).shape == (48, 8)
    assert sorted(result.links["weight"]) == [1] + [12] * 12
    assert main(["report", str(tmp_path)]) == 0
    after = wd.detect(pd.read_csv(CLIQUES)[1:], k=8, previous=result, warm_start=True)
    assert after.communities["lineage"].equals(result.communities["lineage"])
