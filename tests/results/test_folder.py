import json
import re
from pathlib import Path

import jsonschema
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import wdcmm_dask as wd
from tests.helpers import planted, shares_of, write
from wdcmm_dask.cli.schemas import published
from wdcmm_dask.results import tables
from wdcmm_dask.spec import results as schema

SCHEMAS = Path(__file__).parents[2] / "schemas"


@pytest.fixture
def result(tmp_path, small_blocks):
    return wd.detect(write(tmp_path / "e", planted(nodes=500)[0]), k="3:5")


def test_the_published_schemas_are_current():
    stored = {path.name: path.read_text() for path in SCHEMAS.glob("*.json")}
    assert stored == published(), "run: python -m wdcmm_dask.cli.schemas schemas"


def test_the_folders_follow_the_schemas(result, tmp_path):
    result.save(tmp_path / "few")
    wd.detect(tmp_path / "e", k="many", directed=True, out=tmp_path / "many")
    edges = pq.read_table(tmp_path / "e").to_pandas()
    edges["weight"] *= np.random.default_rng(0).lognormal(0, 2, len(edges))
    names = {
        "nodes": edges["src"].drop_duplicates().to_frame("id").assign(name="x"),
        "label": "name",
    }
    names |= {"describe": "name", "confidence": True}
    wd.detect(
        edges, directed=True, out=tmp_path / "directed", within=tmp_path / "many", community=[0, 1]
    )
    edges, names["nodes"] = edges.assign(other=-1 - edges["dst"]), names["nodes"].assign(kind="src")
    names |= {"source": "src", "target": ["dst", "other"], "max_degree": 1000}
    names["seeds"] = seeds = names["nodes"][:3].rename(columns={"id": "node"})
    nested = wd.detect(edges, levels=True, out=tmp_path / "nested", **names)
    nested.export(tmp_path / "nested/export.parquet")
    wd.history(nested).to_parquet(tmp_path / "nested/history.parquet")
    nested.explain(7, edges).to_parquet(tmp_path / "nested/explanation.parquet")
    nested.expand(seeds, edges).to_parquet(tmp_path / "nested/expansion.parquet")
    runs = [json.loads(path.read_text()) for path in sorted(tmp_path.glob("*/run.json"))]
    for run in runs:
        jsonschema.validate(run, schema.RUN)
    assert [run["format_version"] for run in runs] == [3] * 4
    assert set().union(*runs) == set(schema.RUN["properties"])
    names = {"id": "int64", "label": "string", "float32": "float", "float64": "double"}
    for name, columns in schema.TABLES.items():
        found = {
            (field.name, re.sub("element: |large_", "", str(field.type)))
            for path in tmp_path.glob(f"*/{name}*")
            for field in pq.read_table(path).schema
        }
        assert found == {
            (column, re.sub(r"\w+", lambda word: names.get(word[0], word[0]), kind))
            for column, (kind, _) in columns.items()
        }


def test_the_tables_agree_with_each_other(result):
    frame, shares, communities = result.to_pandas(), shares_of(result), result.communities
    np.testing.assert_allclose(shares.sum(axis=1), 1, atol=1e-6)
    np.testing.assert_array_equal(frame["community"], shares.argmax(axis=1))
    for own, listed in zip(shares, frame["communities"], strict=True):
        assert listed[0] == own.argmax()
        assert list(own[listed]) == sorted(own[listed], reverse=True)
        assert own[listed].min() >= 1 / result.k - 1e-6
    members = np.bincount(np.concatenate(frame["communities"].tolist()))
    assert communities["members"].tolist() == members.tolist() == sorted(members, reverse=True)
    np.testing.assert_allclose(communities["mass"], shares.sum(axis=0), rtol=1e-5)
    for row in communities.itertuples():
        assert shares[row.corner].argmax() == row.community
        assert len(row.typical) == 10
        assert shares[row.typical, row.community].min() >= 0.9
    assert result.modularity == result.sweep["modularity"].max()


def test_a_saved_result_loads_and_saves_again(result, tmp_path):
    result.save(tmp_path / "first")
    wd.load(tmp_path / "first").save(tmp_path / "second")
    loaded = wd.load(tmp_path / "second")
    assert loaded.to_pandas().equals(result.to_pandas())
    assert loaded.memberships.compute().reset_index(drop=True).equals(result.to_pandas())
    assert loaded.communities.equals(result.communities)
    assert loaded.sweep.equals(result.sweep)
    assert str(loaded) == str(result)


def test_a_result_is_replaced_only_on_request_and_other_files_stay(result, tmp_path):
    result.save(out := tmp_path / "out")
    (out / "notes.txt").write_text("mine")
    with pytest.raises(wd.InputError, match="overwrite=True"):
        result.save(out)
    wd.load(out).save(out, overwrite=True)
    assert wd.load(out).to_pandas().equals(result.to_pandas())
    assert (out / "notes.txt").read_text() == "mine"


def test_what_is_not_a_result_is_refused(result, tmp_path):
    with pytest.raises(wd.InputError, match="no finished result"):
        wd.load(tmp_path)
    result.save(out := tmp_path / "out")
    (out / "run.json").write_text(json.dumps(result.run | {"format_version": 99}))
    with pytest.raises(wd.InputError, match=r"version 99.*Upgrade"):
        wd.load(out)


def test_names_cannot_steer_the_terminal(tmp_path):
    names = pa.array(["\x1b[2Ja", "b\nb", "c", "d"])
    path = write(tmp_path / "e", {"src": names.take([0, 2]), "dst": names.take([1, 3])})
    summary = str(wd.detect(path, k=2))
    assert r"\x1b[2Ja, b\nb" in summary


@pytest.mark.parametrize("sides", [{}, {"directed": True}], ids=str)
def test_communities_are_listed_alike_in_one_task_and_in_several(sides, small_blocks, monkeypatch):
    edges, _ = wd.generate(nodes=1500, k="many", **sides)
    expected = wd.detect(edges, k="many", **sides).communities
    monkeypatch.setattr(tables, "IN_ONE_TASK", 5)
    assert wd.detect(edges, k="many", **sides).communities.equals(expected)
