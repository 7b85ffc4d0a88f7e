"""An input that changes during a run gives one version's exact result, or an error naming it."""

import gzip
import os
import random
import signal
import threading
import time
from functools import cache

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from distributed import Client
from hypothesis import given
from hypothesis import strategies as st

import wdcmm_dask as wd
from tests.helpers import planted
from tests.services import Cluster, until
from tests.storage.test_stores import put
from wdcmm_dask import pipeline
from wdcmm_dask.edges import pieces
from wdcmm_dask.edges.digests import hash_rows
from wdcmm_dask.engine import snapshots
from wdcmm_dask.storage import pinned
from wdcmm_dask.storage.place import Place

CHANGES = ("replace", "overwrite", "grow", "cut", "remove")


@cache
def rows(version):
    """Of one width, so that a replaced file has the size of the one before it."""
    edges = pd.DataFrame(planted(version, nodes=2000, degree=30)[0])[:20_000]
    return edges.assign(src=edges["src"] + 1000, dst=edges["dst"] + 1000, weight=1 + version)


def encoded(frame, form):
    if form == "parquet":
        options = {"compression": None, "use_dictionary": False, "write_statistics": False}
        return frame.to_parquet(index=False, row_group_size=2500, **options)
    text = frame.to_csv(index=False).encode()
    return gzip.compress(text) if form == "csv.gz" else text


def after(change):
    frames = {"grow": pd.concat([rows(0), rows(1)]), "cut": rows(0)[:12_000]}
    return frames.get(change, rows(1))


@cache
def exact(change):
    result = wd.detect(rows(0) if change is None else after(change), k=4)
    return result.modularity, result.to_pandas()


def apply(change, location, form):
    place = Place.at(location)
    if change == "remove":
        place.remove()
    elif change == "replace" or not place.is_local:
        place.write(encoded(after(change), form))
    else:
        content = encoded(after(change), form)
        with open(location, "r+b", buffering=0) as stream:
            stream.write(content) if (change, form) != ("cut", "csv") else None
            stream.truncate(len(content))


def outcome(edges, change, **options):
    try:
        result = wd.detect(edges, k=4, **options)
        # A worker may die after the run, and its rows are then made again.
        found = result.to_pandas()
    except wd.InputError as error:
        assert str(edges) in str(error)  # noqa: PT017
        return "refused"
    for version in (None, change):
        modularity, memberships = exact(version)
        if result.modularity == pytest.approx(modularity, abs=1e-9):
            assert found.equals(memberships)
            return version or "first"
    raise AssertionError(f"the modularity {result.modularity} is that of neither version")


@pytest.fixture
def small_tasks(monkeypatch, small_blocks):
    monkeypatch.setattr("wdcmm_dask.edges.parquet.CHUNK_ROWS", 2500)
    monkeypatch.setattr("wdcmm_dask.edges.text.source.SPAN_BYTES", 30_000)
    monkeypatch.setattr(pieces, "chunk_rows", lambda *_: 2500)


@pytest.mark.parametrize("form", ["parquet", "csv", "csv.gz"])
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.thorough(seed=range(1, 6))
def test_on_threads(anywhere, small_tasks, monkeypatch, form, seed):
    rng, location, attempt, seen = (
        random.Random(seed),
        f"{anywhere}/edges.{form}",
        Place.attempt,
        set(),
    )
    for run, change in enumerate(CHANGES * 2):
        put(location, encoded(rows(0), form))
        # The change comes before one of the run's operations on the store.
        countdown, turn = [rng.randrange(3) if run == 0 else rng.randrange(32)], threading.RLock()

        def changing(place, verb, action, countdown=countdown, turn=turn, change=change):
            with turn:
                countdown[0] -= 1
                if countdown[0] == -1:
                    apply(change, location, form)
            return attempt(place, verb, action)

        with monkeypatch.context() as patch:
            patch.setattr(pinned, "SETTLING_SECONDS", rng.choice([-1, 1e9]))
            patch.setattr(Place, "attempt", changing)
            time.sleep(0.01)  # The file system's clock ticks every few milliseconds.
            seen.add(outcome(location, change, threads=2))
    assert "refused" in seen


@pytest.fixture(scope="module")
def mortal(tmp_path_factory):
    """A client of two worker processes, and a function that replaces one."""
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        workers = [cluster.add_worker() for _ in range(2)]
        client = Client(cluster.address, set_as_default=False)

        def kill_one():
            (victim := workers.pop(0)).send_signal(signal.SIGKILL)
            victim.wait()
            workers.append(cluster.add_worker())

        def ready():
            until(lambda: sorted(pids()) == sorted(worker.pid for worker in workers))
            return client, kill_one

        def pids():
            return client.run(os.getpid, on_error="ignore").values()

        yield ready
        client.close()


def on_fitting(monkeypatch, action):
    # With a snapshot, nothing would be read again.
    monkeypatch.setattr(snapshots, "SECONDS_FOR_EACH", 1e9)
    find = pipeline.find
    monkeypatch.setattr(pipeline, "find", lambda *arguments: (action(), find(*arguments))[1])


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.thorough(seed=range(1, 10))
def test_on_worker_processes_of_which_one_is_killed(anywhere, mortal, small_tasks, seed):
    rng, (client, kill_one) = random.Random(f"{seed}{anywhere[0]}"), mortal()
    form, change = rng.choice(["parquet", "csv"]), CHANGES[seed % len(CHANGES)]
    put(location := f"{anywhere}/edges.{form}", encoded(rows(0), form))
    began = time.monotonic()
    assert outcome(location, None, client=client) == "first"
    seconds = min(time.monotonic() - began, 2)

    def meddle():
        time.sleep(rng.uniform(0, seconds / 2))
        apply(change, location, form)
        time.sleep(rng.uniform(0, seconds / 2))
        kill_one()

    (meddler := threading.Thread(target=meddle)).start()
    try:
        assert outcome(location, change, client=client) in ("first", change, "refused")
    finally:
        meddler.join()


@pytest.mark.parametrize("change", ["replace", "grow", None])
@pytest.mark.thorough(change=["grow"])
def test_a_block_is_not_rebuilt_from_another_version(
    tmp_path, mortal, small_tasks, monkeypatch, change
):
    client, kill_one = mortal()
    put(location := f"{tmp_path}/edges.parquet", encoded(rows(0), "parquet"))
    exact(None)
    on_fitting(monkeypatch, lambda: (change and apply(change, location, "parquet"), kill_one()))
    # The worker that was killed may have held nothing that must be read again.
    assert outcome(location, change, client=client) in ("first", "refused" if change else "first")


@pytest.mark.parametrize("again", ["other rows", "another order"])
def test_a_dask_frame_that_is_computed_again(tmp_path, mortal, small_blocks, monkeypatch, again):
    (client, kill_one), first, second, lost = mortal(), rows(0), rows(1), tmp_path / "lost"

    def partition(number):
        if not lost.exists():
            return first[number::4]
        return second[number::4] if again == "other rows" else first[number::4][::-1]

    frame, (_, memberships) = dd.from_map(partition, range(4), meta=first[:0]), exact(None)
    on_fitting(monkeypatch, lambda: (lost.touch(), kill_one()))
    if again == "other rows":
        with pytest.raises(wd.InputError, match=r"Partition \d of <DataFrame> changed"):
            wd.detect(frame, k=4, client=client)
    else:
        assert wd.detect(frame, k=4, client=client).to_pandas().equals(memberships)


@given(
    table=st.lists(
        st.tuples(st.text("ab", max_size=3), st.none() | st.integers(0, 3), st.booleans()),
        min_size=2,
        max_size=6,
    ),
    seed=st.integers(0, 99),
)
def test_digests_follow_the_values_and_not_the_chunks(table, seed):
    def digests(rows, cut=0):
        whole = pa.table(list(map(pa.array, zip(*rows, strict=True))), ["a", "b", "c"])
        return hash_rows(pa.concat_tables([whole[:cut], whole[cut:]]))

    shuffled = [table[at] for at in np.random.default_rng(seed).permutation(len(table))]
    assert digests(table) == digests(table, seed % len(table))
    assert digests(shuffled)[0] == digests(table)[0]
    assert (digests(shuffled)[1] == digests(table)[1]) == (shuffled == table)
    text, number, flag = table[0]
    for other in ((f"{text}a", number, flag), (text, 9, flag), (text, number, not flag)):
        assert digests([other, *table[1:]])[0] != digests(table)[0]
