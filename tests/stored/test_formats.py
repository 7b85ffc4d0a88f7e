"""What a released version stored must open in every later one. Never regenerate these files."""

import shutil
from pathlib import Path

import jsonschema
import pytest

import wdcmm_dask as wd
from tests.helpers import TWO_TRIANGLES, write
from wdcmm_dask.cli import main
from wdcmm_dask.edges import files
from wdcmm_dask.spec import results as schema

STORED = Path(__file__).parent
EDGES = "memory://stored/triangles.parquet"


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
def test_a_checkpoint_of_format_1(client, tmp_path, monkeypatch, last_stage):
    skipped = shutil.ignore_patterns("fit-*") if last_stage == "solve" else None
    shutil.copytree(STORED / "checkpoint-1", tmp_path / "kept", ignore=skipped)
    monkeypatch.setattr(files, "version_of", lambda _: "unchanged")
    result = wd.detect(
        write(EDGES, TWO_TRIANGLES),
        k=2,
        checkpoint=tmp_path / "kept",
        out=tmp_path / "out",
        client=client,
    )
    assert result.run["resumed"] == ["load", last_stage]
    assert_two_triangles(result)
