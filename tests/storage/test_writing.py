import errno
import os

import pytest

import wdcmm_dask as wd
from tests.helpers import TWO_TRIANGLES, write
from tests.storage.test_stores import files_in, whole_k
from wdcmm_dask.cli import main
from wdcmm_dask.results import writing
from wdcmm_dask.storage.place import Place


def test_a_lazy_reader_never_gets_the_next_results_rows(results, anywhere):
    results[0].save(anywhere)
    reader = wd.load(anywhere)
    results[1].save(anywhere, overwrite=True)
    with pytest.raises(wd.InputError, match="still there"):
        reader.to_pandas()


@pytest.mark.parametrize(
    "name", ["run.json", "report.html", "sweep.parquet", "memberships/mine.csv"]
)
def test_files_that_are_not_ours_are_not_replaced(results, tmp_path, name):
    (file := tmp_path / name).parent.mkdir(exist_ok=True)
    file.write_text("{}")
    with pytest.raises(wd.InputError, match="not part of a result"):
        results[0].save(tmp_path, overwrite=True)
    assert files_in(str(tmp_path)) == [name]


def test_a_full_disk(results, tmp_path, monkeypatch, capsys):
    results[0].save(out := str(tmp_path / "out"))
    before = files_in(out)

    def nearly_full(descriptor):
        if os.fstat(descriptor).st_size > 200:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", nearly_full)
    edges = write(tmp_path / "e", TWO_TRIANGLES)
    assert main(["detect", str(edges), "--out", out, "--overwrite", "--k", "3"]) == 1
    assert "No space left on device. Free some space" in capsys.readouterr().err
    assert (whole_k(out), files_in(out)) == (2, before)


@pytest.mark.parametrize("option", ["out", "checkpoint"])
@pytest.mark.parametrize("where", ["under a file", "read-only", "no bucket"])
def test_an_unwritable_folder_is_refused_before_the_work(s3, tmp_path, monkeypatch, option, where):
    (tmp_path / "file").touch()
    folder = {"under a file": tmp_path / "file" / "out", "no bucket": "s3://absent/out"}.get(where)
    if folder is None:
        # File modes do not bind root, whom CI often runs as.
        def refuse(*_):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))

        monkeypatch.setattr(os, "fsync", refuse)
    with pytest.raises(wd.InputError, match=f"Cannot write to .*Give `{option}` a folder"):
        wd.detect(
            tmp_path / "input that is never looked for", **{option: folder or tmp_path / "out"}
        )


def test_a_worker_that_cannot_see_the_folder_hands_its_part_back(results, tmp_path):
    table = results[0]._contents.memberships.parts[0]
    entry, content = writing._write_part([table], "part", Place.at(tmp_path / "elsewhere"))
    assert (content[:4], len(content)) == (b"PAR1", entry["bytes"])
    assert not (tmp_path / "elsewhere").exists()
