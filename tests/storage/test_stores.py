"""One suite for every store."""

import gzip
import io
import itertools
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import fsspec
import pandas as pd
import pytest

import wdcmm_dask as wd
from tests.helpers import TWO_TRIANGLES, planted, read_here
from tests.storage.conftest import SERVED
from wdcmm_dask.progress import log
from wdcmm_dask.results import writing
from wdcmm_dask.storage import lock
from wdcmm_dask.storage.place import Place

really_served = pytest.mark.parametrize("lake", SERVED, indirect=True)
RESULT = ["report.html", "run.json"]
RESULT += [f"{name}.parquet" for name in ("communities", "links", "sample", "sweep")]


def put(location, content):
    (file := Place.at(location)).parent.make_folder()
    file.write(content)


def files_in(out):
    system, root = fsspec.url_to_fs(str(out), skip_instance_cache=True)
    paths = (path for path in system.find(root) if path.startswith(f"{root}/"))
    return sorted(path.removeprefix(f"{root}/") for path in paths)


def whole_k(out):
    """The k of the result there, having checked that all its files agree."""
    result = wd.load(out)
    assert [len(shares) for shares in result.to_pandas()["shares"]] == [result.k] * 6
    assert len(result.communities) == result.k == result.sweep["k"].item()
    if (Place.at(out) / "run.json").exists():
        # So it is for any reader that trusts run.json.
        parts = Place.at(out) / "memberships"
        plain = pd.concat(pd.read_parquet(io.BytesIO((parts / n).read())) for n in parts.names())
        assert [len(shares) for shares in plain["shares"]] == [result.k] * 6
    return result.k


@really_served
def test_large_and_small_files_of_each_form_are_read(lake):
    frame = pd.DataFrame(planted(nodes=4000)[0])
    put(f"{lake}/in/day=1/large.parquet", frame[100:].to_parquet(row_group_size=30_000))
    put(f"{lake}/in/day=2/small", frame[:100].to_parquet())
    put(f"{lake}/in.old/other.parquet", frame[:100].to_parquet())
    put(f"{lake}/text/a.csv", frame[100:].to_csv(index=False).encode())
    put(f"{lake}/text/b.gz", gzip.compress(frame[:100].to_csv(index=False).encode()))
    for edges in ("in", "in/*/*", "text/"):
        assert read_here(f"{lake}/{edges}").input["rows"] == len(frame)
    assert read_here(f"{lake}/in", filter="day>1").edges == 100


def test_a_job_writes_overwrites_and_resumes_and_leaves_its_neighbours(lake, capfd):
    put(f"{lake}/edges/part", pd.DataFrame(TWO_TRIANGLES).to_parquet())
    mine = ["out.bak/run.json", "out/memberships.txt", "out/report.html.1", "out/run.json.bak"]
    for name in mine:
        put(f"{lake}/{name}", b"mine")
    where = {"out": f"{lake}/out", "checkpoint": f"{lake}/kept", "quiet": False}
    assert wd.detect(f"{lake}/edges", k=2, **where).k == 2
    with pytest.raises(wd.InputError, match="already holds a result"):
        wd.detect(f"{lake}/edges", k=3, **where)
    result = wd.detect(
        f"{lake}/edges", k=3, overwrite=True, no_report=True, previous=f"{lake}/out", **where
    )
    assert (whole_k(f"{lake}/out"), result.run["resumed"]) == (3, ["load"])
    assert [Place.at(f"{lake}/{name}").read() for name in mine] == [b"mine"] * 4
    assert len(files_in(f"{lake}/out")) == 3 + 5 + 1
    assert result.run["input"]["paths"] == [f"{lake}/edges".replace("me:hunter2@", "")]
    assert "hunter2" not in str(capfd.readouterr())


def test_worker_processes_read_and_write(served, processes, small_blocks):
    lake = f"{served('ftp')}/apart"
    put(f"{lake}/edges/part", pd.DataFrame(TWO_TRIANGLES).to_parquet())
    wd.detect(f"{lake}/edges", k=2, out=f"{lake}/out", client=processes)
    assert whole_k(f"{lake}/out") == 2


class Killed(BaseException):
    pass


@really_served
def test_a_kill_at_any_step_loses_no_result(results, lake, monkeypatch):
    old, new = results
    seen = set()
    # The servers are slow, so there the job is killed at every ninth step only.
    stride = 9 if "://" in lake else 1
    for steps in itertools.count(stride // 2, stride):
        old.save(out := f"{lake}/{steps}")
        (Place.at(out) / "notes.txt").write(b"mine")
        changes, attempt = itertools.count(), Place.attempt

        def dies(place, verb, action, changes=changes, steps=steps, attempt=attempt):
            # Once dead, the job cannot tidy up either.
            if verb in ("write", "remove") and next(changes) >= steps:
                raise Killed
            return attempt(place, verb, action)

        with monkeypatch.context() as patch:
            patch.setattr(Place, "attempt", dies)
            patch.setattr(lock, "HEARTBEATS_PER_LEASE", 1e-6)
            try:
                new.save(out, overwrite=True)
                break
            except Killed:
                seen.add((k := whole_k(out), (Place.at(out) / "run.json").exists()))

        with monkeypatch.context() as patch:
            patch.setattr(lock, "LEASE", 0.1)
            patch.setattr(lock, "HEARTBEATS_PER_LEASE", 1e-6)
            with pytest.raises(wd.InputError, match="already holds a result"):
                old.save(out)
            assert (Place.at(out) / "run.json").exists()
            assert whole_k(out) >= k
            old.save(out, overwrite=True)
        parts = [f"memberships/{name}" for name in wd.load(out).run["parts"]]
        kept = [name for name in files_in(out) if not name.startswith(".wdcmm-draft")]
        assert kept == sorted([*RESULT, *parts, "notes.txt"])
    assert seen | {(3, True)} == {(2, True), (3, False), (3, True)}
    assert (3, True) in seen or stride > 1


@pytest.mark.parametrize("lake", ["sftp", "ftp"], indirect=True)
def test_an_upload_that_is_cut_short_leaves_the_file_as_it_was(lake, monkeypatch):
    put(f"{lake}/file", b"before")
    system = (file := Place.at(f"{lake}/file")).store.system
    upload = system.pipe_file

    def half(path, content):
        upload(path, content[:2])
        raise Killed

    monkeypatch.setattr(system, "pipe_file", half)
    with pytest.raises(Killed):
        file.write(b"after")
    assert file.read() == b"before"


@really_served
def test_two_writers_do_not_mix(results, lake):
    gate, out = threading.Barrier(2), f"{lake}/out"

    def save(result, overwrite):
        gate.wait()
        try:
            writing.write_folder(result._contents, out, overwrite, report=True)
        except wd.InputError:
            return None
        return result.k

    with ThreadPoolExecutor(2) as pool:
        (winner,) = filter(None, pool.map(save, results, [False] * 2))
        assert whole_k(out) == winner
        assert list(pool.map(save, results, [True] * 2)) == [2, 3]
    assert whole_k(out) in (2, 3)
    assert len(files_in(out)) == len(RESULT) + 2


def test_a_live_job_keeps_its_lock_and_the_next_says_what_it_waits_for(lake, monkeypatch, capsys):
    monkeypatch.setattr(lock, "LEASE", 1.5 if lake.startswith(("s3", "sftp", "ftp")) else 0.6)
    monkeypatch.setattr(log, "FIRST_REMINDER_SECONDS", 0.1)
    folder = Place.at(lake) / "work"

    def follow():
        with lock.Lock(folder) as second:
            second.check()

    with ThreadPoolExecutor(1) as pool:
        with lock.Lock(folder) as first:
            waiting, until = pool.submit(follow), time.monotonic() + 1.4 * lock.LEASE
            while time.monotonic() < until:
                first.check()
                time.sleep(0.005)
            assert not waiting.done()
        waiting.result()
    assert "another job is writing to" in capsys.readouterr().err
    assert folder.names() == []


def test_a_stalled_writer_stops_when_another_has_taken_over(lake, monkeypatch):
    monkeypatch.setattr(lock, "LEASE", 0.1)
    monkeypatch.setattr(lock, "HEARTBEATS_PER_LEASE", 1e-6)
    with lock.Lock(Place.at(lake)) as stalled, lock.Lock(Place.at(lake)) as second:
        second.check()
        with pytest.raises(OSError, match="took over"):
            stalled.check()


def test_a_drawn_graph_replaces_only_its_own_folders(lake):
    put(f"{lake}/edges.csv", b"mine")
    for nodes in (40, 50):
        edges, _ = wd.generate(lake, nodes=nodes, overwrite=True)
    assert read_here(edges).matrix.nodes == 50
    assert Place.at(lake).names() == ["edges", "edges.csv", "truth"]


@pytest.mark.parametrize("lake", ["append only"], indirect=True)
def test_a_store_that_cannot_take_a_result_is_refused_at_the_start(lake):
    with pytest.raises(wd.InputError, match=r"Cannot remove .* cannot do that\. Give `out`"):
        wd.detect("input that is never looked for", out=lake)


@pytest.mark.parametrize("lake", ["sftp", "ftp"], indirect=True)
def test_a_wrong_password_is_told_and_not_shown(lake):
    with pytest.raises(wd.InputError, match=r"Cannot open s?ftp://127.*credentials") as refusal:
        read_here(lake.replace("hunter2", "hunter3"))
    assert "hunter" not in str(refusal.value)


@pytest.mark.parametrize("lake", ["sftp", "ftp"], indirect=True)
def test_a_broken_connection_is_made_again(lake):
    put(f"{lake}/file", b"content")
    (file := Place.at(f"{lake}/file")).store.system.ftp.sock.close()
    assert file.read() == b"content"
