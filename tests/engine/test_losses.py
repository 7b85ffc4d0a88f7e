import gc
import itertools
import os
import random
import re
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import get_task_stream

import wdcmm_dask as wd
from tests.engine.spot import Spot, before_each_graph, once_at, repeated
from tests.helpers import planted, planted_many, write
from tests.services import until
from wdcmm_dask.engine import memory, snapshots
from wdcmm_dask.engine.cluster import ClusterOptions
from wdcmm_dask.engine.session import Session
from wdcmm_dask.graph import build

pytestmark = pytest.mark.usefixtures("small_blocks", "large_levels")


@pytest.fixture(scope="module")
def spot(tmp_path_factory):
    with Spot(tmp_path_factory.mktemp("spot")) as cluster:
        yield cluster


@pytest.fixture
def eager_snapshots(monkeypatch):
    """A test's job is over before one would be worth its time."""
    monkeypatch.setattr(snapshots, "SECONDS_FOR_EACH", 1e-9)


def job_of(kind, folder):
    """The arguments of `detect`."""
    edges = write(folder / "e", planted()[0] if kind == "refined" else planted_many()[0])
    options = {"edges": edges, "k": 4 if kind == "refined" else "many"}
    if kind == "warm":
        wd.detect(**options, out=folder / "before")
        tonight = write(folder / "tonight", planted_many()[0].sample(frac=0.95, random_state=0))
        options |= {"edges": tonight, "previous": folder / "before", "warm_start": True}
    return options


def run_as_if_calm(spot, job, out, **options):
    """Its run.json, once its result has proved to be that of threads."""
    with_losses = wd.detect(**job, **options, client=spot.client, out=out)
    assert with_losses.to_pandas().equals(wd.detect(**job).to_pandas())
    assert sorted(os.listdir(out / "memberships")) == with_losses.run["parts"]
    run = with_losses.run
    del with_losses
    gc.collect()
    spot.check_nothing_is_left()
    return run


@pytest.mark.parametrize(
    ("kind", "task", "spills"),
    [
        ("refined", "build-block", True),
        ("refined", "inner", False),
        ("refined", "em-step", True),
        ("refined", "write-part", False),
        ("many", "choose", False),
        ("many", "merged", True),
        ("many", "step-block", False),
        ("many", "list-block", True),
        ("warm", "step-block", True),
        ("warm", "write-part", False),
    ],
)
@pytest.mark.thorough(task=["em-step", "write-part", "choose", "step-block", "list-block"])
def test_a_worker_dies_and_another_joins(
    spot, tmp_path, eager_snapshots, monkeypatch, request, caplog, kind, task, spills
):
    spot.have(3)
    job, lost = job_of(kind, tmp_path), []
    if task == "inner":
        # A table that the client holds must outlive a worker as a file does.
        job["edges"] = pd.read_parquet(job["edges"])
    if spills:
        request.getfixturevalue("out_of_core")
    once_at(monkeypatch, spot.client, task, lambda: lost.extend(spot.replace()))
    (loss,) = run_as_if_calm(spot, job, tmp_path / "out")["losses"]
    assert loss["workers"] == 1
    assert f"at {lost[0]}, with {loss['repeated_tasks']:,} results. The run goes on" in caplog.text


@pytest.mark.parametrize("guard", ["snapshots", "checkpoint", None])
@pytest.mark.thorough(guard=["checkpoint", None])
def test_a_late_loss_does_not_go_back_to_the_input(spot, tmp_path, monkeypatch, guard):
    spot.have(3)
    options = {"checkpoint": tmp_path / "kept"} if guard == "checkpoint" else {}
    monkeypatch.setattr(snapshots, "SECONDS_FOR_EACH", 1e-9 if guard == "snapshots" else 1e9)
    job = job_of("refined", tmp_path)
    once_at(monkeypatch, spot.client, "write-part", spot.replace)
    with get_task_stream(spot.client) as stream:
        run_as_if_calm(spot, job, tmp_path / "out", **options)
    # Dask may begin to restore a lost copy, but the client soon drops that.
    assert any("multiply" in key[0] for key in repeated(stream.data)) == (guard is None)


@pytest.mark.parametrize("workers", [1, pytest.param(3, marks=pytest.mark.thorough)])
def test_all_workers_are_replaced_at_once(spot, tmp_path, eager_snapshots, monkeypatch, workers):
    spot.have(workers)
    job = job_of("refined", tmp_path)
    once_at(monkeypatch, spot.client, "em-step", lambda: spot.replace(workers))
    run = run_as_if_calm(spot, job, tmp_path / "out")
    assert sum(loss["workers"] for loss in run["losses"]) == workers


@pytest.mark.thorough
def test_a_worker_is_replaced_again_and_again(spot, tmp_path, eager_snapshots, monkeypatch):
    spot.have(3)
    job, graphs = job_of("many", tmp_path), itertools.count(1)

    def now_and_then(_):
        if next(graphs) % 10 == 0:
            until(lambda: len(spot.workers) == 3)
            spot.replace()

    before_each_graph(monkeypatch, spot.client, now_and_then)
    assert len(run_as_if_calm(spot, job, tmp_path / "out")["losses"]) >= 3


@pytest.mark.thorough
def test_losses_that_leave_no_time_for_progress_end_the_run(spot, tmp_path, monkeypatch):
    spot.have(3)
    monkeypatch.setattr(build, "build_block", lambda *_, **__: os._exit(1))
    is_over = threading.Event()

    def restart():
        while not is_over.wait(0.1):
            if sum(each.poll() is None for each in spot.processes[1:]) < 3:
                spot.add_worker()

    (nanny := threading.Thread(target=restart)).start()
    try:
        with pytest.raises(ChildProcessError, match=r"lack of memory.*each.* more"):
            wd.detect(**job_of("refined", tmp_path), client=spot.client)
    finally:
        is_over.set(), nanny.join()
    spot.check_nothing_is_left()


@pytest.mark.thorough
def test_a_retired_worker_does_not_flood_the_other(tmp_path):
    def block(at):
        return np.full(2_000_000, float(at))

    with Spot(tmp_path) as small:
        first, second = (small.add_worker("--memory-limit", "750MB") for _ in range(2))
        with (
            Session(small.client, ClusterOptions(min_workers=2)) as session,
            session.job() as runner,
        ):
            memory.reserve(runner, 0)
            blocks = runner.map(block, range(100))
            runner.collect(len, blocks)
            small.client.retire_workers(
                [a for a, p in small.workers.items() if p is first], close_workers=True
            )
            first.wait()
            assert runner.sum(np.mean, blocks) == sum(range(100))
        peak = re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{second.pid}/status").read_text())
    assert 1024 * int(peak[1]) < 750e6


@pytest.mark.parametrize("seed", range(9))
@pytest.mark.thorough(seed=range(1, 9))
def test_workers_come_and_go_at_random(spot, tmp_path, eager_snapshots, monkeypatch, request, seed):
    spot.have(3)
    job, rng = job_of(["many", "refined", "warm"][seed % 3], tmp_path), random.Random(seed)
    if seed % 2:
        request.getfixturevalue("out_of_core")
    if seed > 5:
        request.getfixturevalue("large_cluster")
    events = rng.sample(["kill", "retire", "add", "kill"], 4)
    moments = dict(zip(sorted(rng.sample(range(2, 24), 4)), events, strict=True))
    graphs, timers = itertools.count(), []

    def happen(event, some):
        if event == "kill":
            spot.kill(some[:1])
        elif event == "retire":
            spot.client.retire_workers(some[:1])
        if event == "add" or len(some) < 3:
            spot.add_worker()

    def during(_):
        if event := moments.pop(next(graphs), None):
            some = rng.sample(present := list(spot.workers), len(present))
            timers.append(threading.Timer(rng.random() / 50, happen, [event, some]))
            timers[-1].start()

    before_each_graph(monkeypatch, spot.client, during)
    try:
        run_as_if_calm(spot, job, tmp_path / "out")
    finally:
        for timer in timers:
            timer.join()
    assert not moments
