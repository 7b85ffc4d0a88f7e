"""Out of core: the same results, and files that are private and never left behind."""

import errno
import os
import pickle
import shutil
import signal
import stat

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import wdcmm_dask as wd
from tests.helpers import TWO_TRIANGLES, planted, planted_many, write
from tests.services import until, wdcmm
from wdcmm_dask.engine import scratch
from wdcmm_dask.engine.runner import Runner
from wdcmm_dask.engine.scratch import Scratch
from wdcmm_dask.engine.stored import Stored, opened, stored
from wdcmm_dask.engine.workers import Workers
from wdcmm_dask.footprint import Footprint


def files_in(folder):
    return [os.path.join(at, name) for at, _, names in os.walk(folder) for name in names]


def has_data(folder):
    return [file for file in files_in(folder) if not file.endswith(".lock")]


@pytest.fixture
def disk(tmp_path):
    return tmp_path / "scratch"


@given(sizes=st.lists(st.integers(0, 300), min_size=1, max_size=5), seed=st.integers(0, 9))
def test_what_is_stored_comes_back_mapped_read_or_sent(tmp_path_factory, sizes, seed):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("scratch")
    items = [(rng.random((size, 3), np.float32), pa.array(map(str, range(size)))) for size in sizes]
    kept = stored(items, Scratch(str(folder)), least=0)
    assert isinstance(kept, Stored)
    sent = opened(pickle.loads(pickle.dumps(kept, 5)))
    for found in (kept.open(), [kept[at].open() for at in range(len(sizes))], sent):
        for (array, texts), (own, own_texts) in zip(found, items, strict=True):
            np.testing.assert_array_equal(array, own)
            assert texts.equals(own_texts)
            assert array.flags.writeable
    del kept
    assert os.listdir(folder) == []


@pytest.mark.parametrize("options", [{"k": 4}, {"k": "many"}, {"k": 3, "directed": True}], ids=str)
def test_the_result_is_that_of_a_run_in_memory(
    request, tmp_path, disk, small_blocks, large_levels, client_or_threads, options
):
    client = client_or_threads
    edges = planted_many()[0] if options["k"] == "many" else pd.DataFrame(planted()[0])
    edges = write(tmp_path / "e", edges.astype(dict.fromkeys(edges.columns[:2], str)))
    expected = wd.detect(edges, client=client, scratch=disk, out=tmp_path / "one", **options)
    request.getfixturevalue("out_of_core")
    with wd.read_graph(edges, client=client, scratch=disk, directed="directed" in options) as graph:
        assert len(has_data(disk)) >= 3
        found = wd.detect(graph, k=options["k"])
        lazy = found.memberships.compute(scheduler=client).reset_index(drop=True)
        assert lazy.equals(expected.to_pandas())
        found.save(tmp_path / "other")
    saved = wd.load(tmp_path / "other")
    assert (saved.modularity, saved.links is None) == (expected.modularity, expected.links is None)
    assert saved.links is None or saved.links.equals(expected.links)
    del found
    until(lambda: os.listdir(disk) == [], seconds=10)


def test_a_graph_that_fits_writes_nothing(tmp_path, disk, small_blocks, monkeypatch):
    monkeypatch.setattr("wdcmm_dask.engine.stored.LEAST_BYTES", 0)
    with wd.read_graph(write(tmp_path / "e", planted()[0]), scratch=disk):
        assert os.listdir(disk) == []


def test_a_checkpoint_is_restored_to_the_disk(tmp_path, disk, small_blocks, request):
    edges, options = write(tmp_path / "e", planted()[0]), {"scratch": disk}
    expected = wd.detect(edges, k=4, **options).to_pandas()
    request.getfixturevalue("out_of_core")
    wd.detect(edges, k=2, checkpoint=tmp_path / "kept", **options)
    found = wd.detect(edges, k=4, checkpoint=tmp_path / "kept", **options)
    assert found.run["resumed"] == ["load"]
    assert found.to_pandas().equals(expected)


@pytest.fixture(scope="module")
def too_large(tmp_path_factory):
    """For a limit of 500 MB, most of which the libraries take."""
    edges = planted(nodes=100_000)[0]
    return write(tmp_path_factory.mktemp("large") / "e", edges, row_group_size=250_000)


def start(edges, out, disk, *options):
    limits = "--memory-limit", "500MB", "--threads", 1, "--scratch", disk
    job = wdcmm("detect", edges, "--k", 4, "--out", out, *limits, *options)
    until(lambda: has_data(disk) or job.poll() is not None)
    return job


@pytest.mark.parametrize("options", [(), ("--workers", 1)], ids=["threads", "processes"])
@pytest.mark.parametrize(("stop", "status"), [(None, 0), (signal.SIGINT, 130)])
@pytest.mark.thorough(stop=[None])
def test_no_file_outlives_a_run(too_large, tmp_path, disk, options, stop, status):
    job = start(too_large, tmp_path / "out", disk, *options)
    assert job.poll() is None
    if stop:
        job.send_signal(stop)
    errors = job.communicate()[1]
    assert (job.returncode, os.listdir(disk)) == (status, []), errors


def test_a_killed_runs_files_are_private_and_removed_by_the_next(too_large, tmp_path, disk):
    job, small = start(too_large, tmp_path / "out", disk), write(tmp_path / "e", TWO_TRIANGLES)
    job.send_signal(signal.SIGSTOP)
    (own,) = disk.iterdir()
    (mine := disk / "wdcmm-scratch-notes").mkdir()
    wd.detect(small, scratch=disk)
    assert {stat.S_IMODE(os.stat(each).st_mode) for each in [own, *has_data(own)]} <= {0o700, 0o600}
    job.kill()
    job.communicate()
    assert own.exists()
    wd.detect(small, scratch=disk)
    assert list(disk.iterdir()) == [mine]


def test_any_run_clears_dasks_temporary_directory_of_a_killed_one(tmp_path, disk):
    (left := disk / "wdcmm-scratch-killed").mkdir(parents=True)
    (left / "wdcmm-scratch.lock").touch()
    with dask.config.set(temporary_directory=str(disk)):
        wd.detect(write(tmp_path / "e", TWO_TRIANGLES))
    assert os.listdir(disk) == []


def test_a_failed_run_leaves_nothing(client_or_threads, tmp_path, disk, out_of_core):
    star = write(tmp_path / "e", {"src": [0] * 3000, "dst": range(1, 3001)})
    with pytest.raises(wd.InputError, match="rank") as kept:
        wd.detect(star, k=3, method="scd", client=client_or_threads, scratch=disk)
    until(lambda: os.listdir(disk) == [], seconds=10)
    assert kept.tb is not None


def test_too_small_a_disk_is_refused_with_the_need(tmp_path, disk, out_of_core, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=100_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(wd.InputError, match=r"needs 0\.001\d GB .*has 0\.0001 GB free.*`scratch`"):
        wd.detect(write(tmp_path / "e", planted()[0]), scratch=disk)


def test_a_disk_that_fills_up(tmp_path, disk, out_of_core, monkeypatch):
    def full(**_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(scratch.tempfile, "mkstemp", full)
    with pytest.raises(OSError, match=r"No space left on device. This job needs about .*`scratch`"):
        wd.detect(write(tmp_path / "e", planted()[0]), scratch=disk)
    until(lambda: os.listdir(disk) == [], seconds=10)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("file/below", "Cannot write to the scratch"),
        ("s3://key:secret@b", "a URL. Give"),
        (7, "is 7"),
    ],
)
def test_a_scratch_that_is_no_folder(tmp_path, monkeypatch, given, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    with pytest.raises(wd.InputError, match=message):
        wd.detect("never looked for", scratch=given)


def test_workers_without_a_limit_keep_a_dask_frame_in_memory(disk):
    runner = Runner(Workers(2, 0, Scratch(str(disk))))
    Footprint.converting(runner).admit(runner)
    assert runner.spill.ceiling == np.inf


def test_a_dask_frame_goes_to_the_disk_partition_by_partition(disk, out_of_core, client_or_threads):
    edges = pd.DataFrame(planted()[0])

    def partition(number):
        seen = len(has_data(disk))
        (disk.parent / f"seen-{seen}").touch()
        return edges[number::12]

    frame = dd.from_map(partition, range(12), meta=edges[:0])
    found = wd.detect(frame, k=4, client=client_or_threads, scratch=disk)
    # When the last partitions are made, many of the others are files already.
    assert max(int(each.name[5:]) for each in disk.parent.glob("seen-*")) >= 4
    assert found.to_pandas().equals(wd.detect(edges, k=4).to_pandas())
