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

import wdcmm_dask as wd
from tests.engine.spot import Spot, before_each_batch, functions_of, once_at
from tests.helpers import planted, planted_many, write
from tests.services import until
from wdcmm_dask.engine import losses, snapshots
from wdcmm_dask.engine.cluster import ClusterOptions
from wdcmm_dask.engine.session import Session

pytestmark = pytest.mark.usefixtures("small_blocks", "large_levels")


@pytest.fixture(scope="module")
def spot(tmp_path_factory):
    with Spot(tmp_path_factory.mktemp("spot")) as cluster:
        yield cluster


@pytest.fixture
def eager_snapshots(monkeypatch):
    """A test's job is over before one would be worth its time."""
    turns = itertools.count()
    monkeypatch.setattr(snapshots.Timing, "is_due", lambda *_: next(turns) % 4 == 0)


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
        ("refined", "build_block", True),
        ("refined", "inner", False),
        ("refined", "_step", True),
        ("refined", "_write_part", False),
        ("many", "_choose", False),
        ("many", "_merged", True),
        ("many", "_shared_out", False),
        ("many", "membership_table", True),
        ("warm", "_shared_out", True),
        ("warm", "_write_part", False),
    ],
)
@pytest.mark.thorough(task=["_step", "_write_part", "_choose", "_shared_out", "membership_table"])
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
    once_at(monkeypatch, task, lambda: lost.extend(spot.replace()))
    (loss,) = run_as_if_calm(spot, job, tmp_path / "out")["losses"]
    assert loss["workers"] == 1
    assert f"at {lost[0]}. The run goes on, and repeats {loss['repeated_tasks']:,}" in caplog.text


@pytest.mark.parametrize(
    "guard", ["snapshots", pytest.param("checkpoint", marks=pytest.mark.thorough)]
)
def test_a_late_loss_repeats_a_small_part(spot, tmp_path, monkeypatch, request, caplog, guard):
    spot.have(3)
    options = {"checkpoint": tmp_path / "kept"} if guard == "checkpoint" else {}
    if options:
        monkeypatch.setattr(snapshots.Timing, "is_due", lambda *_: False)
    else:
        request.getfixturevalue("eager_snapshots")
    job = job_of("refined", tmp_path)
    once_at(monkeypatch, "_write_part", spot.replace)
    run_as_if_calm(spot, job, tmp_path / "out", **options)
    counts = re.search(r"repeats ([\d,]+) of its ([\d,]+)", caplog.text.replace(",", ""))
    assert int(counts[1]) < 0.1 * int(counts[2])


@pytest.mark.parametrize("workers", [1, pytest.param(3, marks=pytest.mark.thorough)])
def test_all_workers_are_replaced_at_once(spot, tmp_path, eager_snapshots, monkeypatch, workers):
    spot.have(workers)
    job = job_of("refined", tmp_path)
    once_at(monkeypatch, "_step", lambda: spot.replace(workers))
    run = run_as_if_calm(spot, job, tmp_path / "out")
    assert sum(loss["workers"] for loss in run["losses"]) == workers


@pytest.mark.thorough
def test_a_worker_is_replaced_again_and_again(spot, tmp_path, eager_snapshots, monkeypatch):
    spot.have(3)
    job, batches = job_of("many", tmp_path), itertools.count(1)

    def now_and_then(_):
        if next(batches) % 10 == 0:
            until(lambda: len(spot.workers) == 3)
            spot.replace()

    before_each_batch(monkeypatch, now_and_then)
    assert len(run_as_if_calm(spot, job, tmp_path / "out")["losses"]) >= 3


def test_losses_that_leave_no_time_for_progress_end_the_run(spot, tmp_path, monkeypatch):
    spot.have(3)
    monkeypatch.setattr(losses, "_MOST_IN_A_ROW", 1)
    lost = []

    def as_if_out_of_memory(plan):
        if "build_block" in functions_of(plan):
            until(lambda: len(spot.workers) == 3)
            spot.kill(victim := [min(plan.programs)])
            lost.extend(victim), spot.add_worker()

    before_each_batch(monkeypatch, as_if_out_of_memory)
    with pytest.raises(
        ChildProcessError, match=r"too fast for any progress.*give each more"
    ) as end:
        wd.detect(**job_of("refined", tmp_path), client=spot.client)
    assert all(address in str(end.value) for address in lost[-2:])
    spot.check_nothing_is_left()


def test_two_workers_that_cannot_reach_each_other(spot, tmp_path, monkeypatch, caplog):
    spot.have(3)
    job, pair = job_of("refined", tmp_path), list(spot.workers)[:2]
    once_at(monkeypatch, "inner", lambda: spot.cut(*pair))
    run_as_if_calm(spot, job, tmp_path / "out")
    (line,) = [line for line in caplog.messages if "cannot reach each other" in line]
    assert all(address in line for address in pair)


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
            runner.reserve(0)
            blocks = runner.map(block, range(100))
            runner.secure(is_input=True)
            small.client.retire_workers(
                [a for a, p in small.workers.items() if p is first], close_workers=True
            )
            first.wait()
            assert runner.sum(np.mean, blocks) == sum(range(100))
        peak = re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{second.pid}/status").read_text())
    assert 1024 * int(peak[1]) < 750e6


def test_a_late_worker_that_cannot_see_the_previous_result(spot, tmp_path, monkeypatch, caplog):
    spot.have(2)
    job = job_of("warm", tmp_path) | {"warm_start": False}
    # Each process follows this link to its own working folder.
    monkeypatch.chdir(spot.folder)
    job["previous"].rename(spot.folder / "before")
    job["previous"] = Path("/proc/self/cwd/before")

    def replace_with_a_blind_one():
        known = set(spot.workers)
        spot.replace()
        (late,) = until(lambda: spot.workers.keys() - known)
        spot.client.run(os.chdir, str(tmp_path), workers=[late])

    once_at(monkeypatch, "_choose", replace_with_a_blind_one)
    run_as_if_calm(spot, job, tmp_path / "out")
    assert "late" in caplog.text
    spot.have(0)


@pytest.mark.parametrize("seed", range(9))
@pytest.mark.thorough(seed=range(1, 9))
def test_workers_come_and_go_at_random(spot, tmp_path, eager_snapshots, monkeypatch, request, seed):
    spot.have(3)
    job, rng = job_of(["many", "refined", "warm"][seed % 3], tmp_path), random.Random(seed)
    if seed % 2:
        request.getfixturevalue("out_of_core")
    events = rng.sample(["kill", "retire", "add", "cut"], 4)
    moments = dict(zip(sorted(rng.sample(range(2, 24), 4)), events, strict=True))
    batches, timers = itertools.count(), []

    def happen(event, some):
        if event == "cut" and len(some) > 1:
            spot.cut(*some[:2])
        elif event == "kill":
            spot.kill(some[:1])
        elif event == "retire":
            spot.client.retire_workers(some[:1])
        if event == "add" or len(some) < 3:
            spot.add_worker()

    def during(_):
        if event := moments.pop(next(batches), None):
            some = rng.sample(present := list(spot.workers), len(present))
            timers.append(threading.Timer(rng.random() / 50, happen, [event, some]))
            timers[-1].start()

    before_each_batch(monkeypatch, during)
    try:
        run_as_if_calm(spot, job, tmp_path / "out")
    finally:
        for timer in timers:
            timer.join()
    assert not moments
