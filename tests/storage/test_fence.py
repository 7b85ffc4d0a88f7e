"""A writer that stalls before any one operation, while another takes over, harms nothing."""

import itertools
import threading

import pytest

import wdcmm_dask as wd
from tests.helpers import TWO_TRIANGLES, write
from tests.storage.test_stores import files_in
from wdcmm_dask.results import writing
from wdcmm_dask.storage import lock
from wdcmm_dask.storage.place import Place
from wdcmm_dask.storage.store import Store


@pytest.fixture(scope="module")
def kinds(tmp_path_factory):
    edges = write(tmp_path_factory.mktemp("triangles") / "e", TWO_TRIANGLES)
    return {k: wd.detect(edges, k=k, threads=1) for k in (2, 3, "many")}


def assert_is(out, result):
    """To our reader, and to any that trusts run.json."""
    found = wd.load(out)
    assert found.to_pandas().equals(result.to_pandas())
    assert found.communities.equals(result.communities)
    assert found.links.equals(result.links)
    assert found._contents.sample is not None
    assert (Place.at(out) / "run.json").exists()
    assert (Place.at(out) / "report.html").exists()
    assert (Place.at(out) / "links.parquet").exists()
    assert (Place.at(out) / "memberships").names() == found.run["parts"]
    for name, entry in found.run["files"].items():
        assert writing.entry_of((Place.at(out) / name).read()) == entry


def stalls(lake, monkeypatch, kinds, before, first, second, every=1):
    """For each step of the first writer, the folder once it has resumed, and whether it lost."""
    monkeypatch.setattr(lock, "LEASE", 0.02)
    monkeypatch.setattr(lock, "HEARTBEATS_PER_LEASE", 1e-6)
    attempt, rename, main = Place.attempt, Place._rename_from, threading.current_thread()
    for step in itertools.count(0, every):
        kinds[before].save(out := f"{lake}/{step}")
        steps, stalled = itertools.count(), []

        def stall(out=out, step=step, steps=steps, stalled=stalled):
            if threading.current_thread() is main and next(steps) == step:
                other = threading.Thread(
                    target=lambda: stalled.append(kinds[second].save(out, overwrite=True))
                )
                other.start(), other.join()
                assert stalled, "the second writer failed"

        with monkeypatch.context() as patch:
            patch.setattr(Place, "attempt", lambda *args, stall=stall: (stall(), attempt(*args))[1])
            patch.setattr(
                Place, "_rename_from", lambda *args, stall=stall: (stall(), rename(*args))
            )
            try:
                writing.write_folder(kinds[first]._contents, out, overwrite=True, report=first != 3)
                has_lost = False
            except lock.LockLost:
                has_lost = True
        if not stalled:
            return
        yield out, has_lost


def check_every_step(lake, monkeypatch, kinds, before, first, second, every=1):
    losses = 0
    for out, has_lost in stalls(lake, monkeypatch, kinds, before, first, second, every):
        losses += has_lost
        # One that stalls before it has the lock simply writes last.
        if has_lost or wd.load(out).run["options"]["k"] == second:
            assert_is(out, kinds[second])
        else:
            assert wd.load(out).to_pandas().equals(kinds[first].to_pandas())
        if not has_lost:
            writing.check_destination(out, overwrite=True, special=set())
        assert [name for name in files_in(out) if name.startswith(".wdcmm")] == []
    assert losses > 40 / every


# The first removes files that the second writes again as they were, or the other way round.
@pytest.mark.parametrize("order", [("many", 3, "many"), (2, "many", 3)], ids=str)
@pytest.mark.timeout(1200)
@pytest.mark.thorough(order=[(2, "many", 3)])
def test_a_whole_result_is_there_wherever_the_first_stalled(
    request, lake, monkeypatch, kinds, order
):
    is_slow = lake.startswith(("s3", "sftp", "ftp", "truncating"))
    every = 1 if request.config.option.thorough or not is_slow else 17
    check_every_step(lake, monkeypatch, kinds, *order, every)


@pytest.mark.thorough
@pytest.mark.timeout(1200)
@pytest.mark.parametrize("lake", ["s3"], indirect=True)
def test_on_a_server_that_ignores_the_condition(lake, monkeypatch, kinds):
    monkeypatch.setattr(Store, "remove_if", lambda store, path, _: store.system.rm_file(path))
    check_every_step(lake, monkeypatch, kinds, "many", 3, "many", every=2)


@pytest.mark.parametrize("lake", ["Azure"], indirect=True)
def test_without_a_fence_a_spare_copy_outlasts_a_late_change(lake, monkeypatch, kinds):
    monkeypatch.setattr(lock, "LEASE", 0.02)
    monkeypatch.setattr(lock, "HEARTBEATS_PER_LEASE", 1e-6)
    root = Place.at(lake)
    with lock.Lock(root / ".wdcmm"):
        for k, harmed in ((2, "run.json"), ("many", "communities.parquet")):
            kinds[k].save(lake, overwrite=True)
            (root / harmed).remove()
            assert wd.load(lake).communities.equals(kinds[k].communities)
    with pytest.raises(wd.InputError, match="already holds a result"):
        kinds[2].save(lake)
    assert_is(lake, kinds["many"])
    assert [name for name in files_in(lake) if name.startswith(".wdcmm")] == []
