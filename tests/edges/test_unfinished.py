"""A folder that is still being written is refused, by whatever path it is reached."""

import pytest

import wdcmm_dask as wd
from tests.edges.test_logged import leaves, star
from tests.helpers import write
from wdcmm_dask.cli import main

MARKS = [
    "_temporary/0/_temporary/attempt_1/part-00001",
    ".spark-staging-5f2c/day=1/part-00001",
    ".hive-staging_hive_2026-01-01_1/-ext-10000/000001_0",
    "_tmp.-ext-10000/000001_0",
    "__magic/job-1/tasks/part-00001.pending",
    "__magic_job-1/tasks/part-00001.pending",
    ".distcp.tmp.attempt_1",
    ".temp-beam-1/0",
    "_started_71",
]


@pytest.mark.parametrize("mark", MARKS)
def test_every_path_into_the_output_of_a_running_job(tmp_path, mark):
    part = write((edges := tmp_path / "edges") / "day=1" / "hour=2" / "part-00000", star([0]))
    (edges / "_SUCCESS").touch()
    (tmp_path / "link").symlink_to(part.parent)
    (tmp_path / "links").mkdir()
    (tmp_path / "links" / "one").symlink_to(part.parent)
    paths = [edges, part, part.parent, edges / "day=1", edges / "day=*", edges / "day=1/*/part-*"]
    paths += [tmp_path / "e*", tmp_path / "link", tmp_path / "links"]
    assert [leaves(path) for path in paths] == [[0]] * len(paths)
    write(edges / mark, star([1]))
    for path in paths:
        with pytest.raises(wd.InputError, match=f"edges/{mark.split('/')[0]} shows that a job"):
            leaves(path)


def test_the_command_on_any_store(anywhere, tmp_path, capsys):
    write(f"{anywhere}/edges/part-00000.parquet", star([0, 1]))
    write(f"{anywhere}/edges/{MARKS[0]}", star([2]))
    assert main(["detect", f"{anywhere}/edges", "--out", str(tmp_path / "out")]) == 2
    assert "_temporary shows that a job has not finished" in capsys.readouterr().err


def test_a_job_elsewhere_or_one_that_was_committed_does_no_harm(tmp_path):
    write(tmp_path / "edges" / "day=1" / "hour=1" / "part-0", star([0]))
    write(tmp_path / "edges" / "day=2" / MARKS[0], star([1]))
    write(tmp_path / MARKS[0], star([2]))
    for name in ("_started_7", "_committed_7"):
        (tmp_path / "edges" / name).touch()
    assert leaves(tmp_path / "edges", filter=["day=1", "hour=1"]) == [0]
    assert leaves(tmp_path / "edges" / "day=1") == [0]
    assert leaves(write(tmp_path / "e.parquet", star([5]))) == [5]
    with pytest.raises(wd.InputError, match="day=2/_temporary"):
        leaves(tmp_path / "edges")


@pytest.mark.parametrize("suffix", ["._COPYING_", "_.gstmp", ".filepart", ".crdownload"])
def test_a_file_that_is_still_being_copied(tmp_path, suffix):
    (tmp_path / "a.csv").write_text("source,target\n-1,0\n")
    (half := tmp_path / f"b.csv{suffix}").write_text("source,target\n-1,1")
    for path in (tmp_path, tmp_path / "*.csv", half):
        with pytest.raises(wd.InputError, match=f"{half.name} is still being copied"):
            leaves(path)
    assert leaves(tmp_path / "a.csv") == leaves(tmp_path / "a*") == [0]
