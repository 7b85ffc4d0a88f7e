import errno
import itertools
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import fsspec
import pandas as pd
import pytest

import wdcmm_dask as wd
from tests.helpers import TWO_TRIANGLES, write
from wdcmm_dask import store
from wdcmm_dask.cli import main
from wdcmm_dask.graph import build
from wdcmm_dask.results import lock, writing
from wdcmm_dask.store import Place


@pytest.fixture(scope="module")
def results(client, tmp_path_factory):
    """Results with k = 2 and k = 3, of two parts each, held in this process."""
    edges = write(tmp_path_factory.mktemp("triangles") / "e", TWO_TRIANGLES)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(build, "block_count", lambda *_: 2)
        return [wd.detect(edges, k=k, threads=1) for k in (2, 3)]


def whole_k(out):
    """The k of the result there, having checked that all its files agree."""
    result = wd.load(out)
    assert [len(shares) for shares in result.to_pandas()["shares"]] == [result.k] * 6
    assert len(result.communities) == result.k == result.sweep["k"].item()
    if (Place.at(out) / "run.json").exists():
        # So it is for any reader that trusts run.json.
        plain = pd.read_parquet(f"{out}/memberships")
        assert [len(shares) for shares in plain["shares"]] == [result.k] * 6
    return result.k


def files_in(out):
    system, root = fsspec.core.url_to_fs(out, use_listings_cache=False)
    return sorted(path.removeprefix(f"{root}/") for path in system.find(root))


class Killed(BaseException):
    pass


def test_a_kill_at_any_step_loses_no_result(results, anywhere, monkeypatch):
    old, new = results
    seen = set()
    # The S3 server is slow, so there the job is killed at every fifth step only.
    stride = 5 if anywhere.startswith("s3://") else 1
    for steps in itertools.count(0, stride):
        old.save(out := f"{anywhere}/{steps}")
        (Place.at(out) / "notes.txt").write(b"mine")
        changes, attempt = itertools.count(), Place.attempt

        def dies(place, verb, action, changes=changes, steps=steps, attempt=attempt):
            # Once dead, the job cannot tidy up either.
            if verb in ("write", "remove") and next(changes) >= steps:
                raise Killed
            return attempt(place, verb, action)

        with monkeypatch.context() as patch:
            patch.setattr(Place, "attempt", dies)
            try:
                new.save(out, overwrite=True)
                break
            except Killed:
                seen.add((k := whole_k(out), (Place.at(out) / "run.json").exists()))

        with monkeypatch.context() as patch:
            patch.setattr(lock, "LEASE", 0.2)
            patch.setattr(lock.Lock, "_beat", lambda _: None)
            with pytest.raises(wd.InputError, match="already holds a result"):
                old.save(out)
            assert (Place.at(out) / "run.json").exists()
            assert whole_k(out) >= k
            old.save(out, overwrite=True)
        parts = [f"memberships/{name}" for name in wd.load(out).run["parts"]]
        kept = [name for name in files_in(out) if not name.startswith(".wdcmm-draft")]
        others = ["notes.txt", "report.html", "run.json", "sample.parquet", "sweep.parquet"]
        assert kept == ["communities.parquet", *parts, *others]
    assert seen | {(3, True)} == {(2, True), (3, False), (3, True)}
    assert (3, True) in seen or stride > 1


def test_two_writers_do_not_mix(results, anywhere):
    gate = threading.Barrier(2)

    def save(result, overwrite):
        gate.wait()
        try:
            writing.write_folder(result._contents, anywhere + "/out", overwrite, report=True)
        except wd.InputError:
            return None
        return result.k

    with ThreadPoolExecutor(2) as pool:
        (winner,) = filter(None, pool.map(save, results, [False] * 2))
        assert whole_k(anywhere + "/out") == winner
        for _ in range(2):
            assert list(pool.map(save, results, [True] * 2)) == [2, 3]
            assert whole_k(anywhere + "/out") in (2, 3)
            parts = wd.load(anywhere + "/out").run["parts"]
            assert len(files_in(anywhere + "/out")) == 5 + len(parts)


def test_a_stalled_writer_stops_when_another_has_taken_over(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "LEASE", 0.2)
    monkeypatch.setattr(lock.Lock, "_beat", lambda _: None)
    with lock.Lock(Place.at(tmp_path)) as stalled, lock.Lock(Place.at(tmp_path)) as second:
        second.check()
        with pytest.raises(OSError, match="took over"):
            stalled.check()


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
    before, write_through = files_in(out), store._write_through

    def nearly_full(path, content):
        if len(content) > 200:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write_through(path, content)

    monkeypatch.setattr(store, "_write_through", nearly_full)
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

        monkeypatch.setattr(store, "_write_through", refuse)
    with pytest.raises(wd.InputError, match=f"Cannot write to .*Give --{option} a folder"):
        wd.detect(
            tmp_path / "input that is never looked for", **{option: folder or tmp_path / "out"}
        )


def test_a_worker_that_cannot_see_the_folder_hands_its_part_back(results, tmp_path):
    table = results[0]._contents.memberships.parts[0]
    assert writing._write_part(table, "part", Place.at(tmp_path / "elsewhere")).startswith(b"PAR1")
    assert not (tmp_path / "elsewhere").exists()
