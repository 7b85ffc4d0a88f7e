"""What a released version stored must open in every later one. Never regenerate these files."""

import shutil
from pathlib import Path

import jsonschema
import pytest

import wdcmm_dask as wd
from tests.helpers import TWO_TRIANGLES, write
from wdcmm_dask.checkpoints import codec
from wdcmm_dask.cli import main
from wdcmm_dask.edges import files
from wdcmm_dask.spec import results as schema

STORED = Path(__file__).parent
EDGES = "memory://stored/triangles.parquet"
TWO_SQUARES = {"src": list("aabbccdda"), "dst": list("wxwxyzyzy"), "weight": [4] * 8 + [1]}
FORMAT_2 = {"many": {"k": "many"}, "bipartite": {"k": 2, "bipartite": True}}


def assert_format_2(result, name):
    frame = result.to_pandas()
    assert sorted(frame.groupby("community")["node"].agg("".join)) == ["abwx", "cdyz"]
    assert (result.run["format_version"], result.to_sparse()[1].shape) == (2, (8, 2))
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


@pytest.mark.parametrize("last_stage", ["solve", "fit"])
def test_a_checkpoint_of_format_1(tmp_path, monkeypatch, last_stage):
    skipped = shutil.ignore_patterns("fit-*") if last_stage == "solve" else None
    shutil.copytree(STORED / "checkpoint-1", tmp_path / "kept", ignore=skipped)
    monkeypatch.setattr(files, "version_of", lambda _: "unchanged")
    result = wd.detect(
        write(EDGES, TWO_TRIANGLES),
        k=2,
        checkpoint=tmp_path / "kept",
        out=tmp_path / "out",
    )
    assert result.run["resumed"] == ["load", last_stage]
    assert_two_triangles(result)


@pytest.mark.parametrize("name", FORMAT_2)
def test_a_result_of_format_2(tmp_path, name):
    shutil.copytree(STORED / "result-2" / name, tmp_path, dirs_exist_ok=True)
    assert_format_2(result := wd.load(tmp_path), name)
    jsonschema.validate(result.run, schema.RUN)
    assert main(["report", str(tmp_path)]) == 0


@pytest.mark.parametrize("last_stage", ["solve", "fit"])
@pytest.mark.parametrize("name", FORMAT_2)
@pytest.mark.sampled
def test_a_checkpoint_of_format_2(tmp_path, monkeypatch, name, last_stage):
    skipped = shutil.ignore_patterns("fit-*") if last_stage == "solve" else None
    shutil.copytree(STORED / "checkpoint-2", tmp_path / "kept", ignore=skipped)
    monkeypatch.setattr(files, "version_of", lambda _: "unchanged")
    edges = write(EDGES, TWO_SQUARES)
    result = wd.detect(edges, checkpoint=tmp_path / "kept", **FORMAT_2[name])
    assert result.run["resumed"] == ["load", last_stage]
    assert_format_2(result, name)


def test_a_checkpoint_does_not_hang_on_the_names_of_classes(tmp_path):
    edges = write(tmp_path / "e", TWO_TRIANGLES)
    names = {kind: kind.__name__ for kind in codec.RECORDS.values()}
    try:
        for kind in names:
            kind.__name__ = "Renamed"
        wd.detect(edges, k=2, checkpoint=tmp_path / "kept")
    finally:
        for kind, name in names.items():
            kind.__name__ = name
    result = wd.detect(edges, k=2, checkpoint=tmp_path / "kept")
    assert result.run["resumed"] == ["load", "fit"]
    assert_two_triangles(result)
