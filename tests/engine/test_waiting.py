"""No state of a cluster leads to a silent, endless wait."""

import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import dask
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import wdcmm_dask as wd
from tests.helpers import TWO_TRIANGLES, write
from tests.services import LOOPBACK, Cluster
from wdcmm_dask.engine import waiting
from wdcmm_dask.engine.cluster import ClusterOptions
from wdcmm_dask.engine.session import Session
from wdcmm_dask.progress import log

EDGES = pd.DataFrame(TWO_TRIANGLES)


@pytest.fixture(autouse=True)
def talkative(monkeypatch):
    monkeypatch.setattr(log, "FIRST_REMINDER_SECONDS", 0.0)


def test_a_process_that_is_already_full_is_told_so():
    with pytest.raises(wd.InputError, match=r"process already holds .* workers=1"):
        wd.detect(EDGES, memory_limit="100MB")


def test_a_worker_that_stays_paused_ends_the_run_with_a_remedy(monkeypatch, capsys):
    def fill(dask_worker):
        dask_worker.monitor.get_process_memory = lambda: 2**50

    monkeypatch.setattr(waiting, "PAUSED_SECONDS", 1)
    with wd.read_graph(EDGES, workers=1) as graph:
        client = graph._session.client
        client.run(fill)
        while "paused" not in str(client.scheduler_info()["workers"]):
            pass
        with pytest.raises(ChildProcessError, match=r"is paused, .*`memory_limit`"):
            wd.detect(graph)
    assert "is paused" in capsys.readouterr().err


def test_an_adaptive_cluster_starts_from_no_worker():
    quiet = {"host": LOOPBACK, "dashboard_address": f"{LOOPBACK}:0"}
    with LocalCluster(n_workers=0, threads_per_worker=1, **quiet) as cluster:
        cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=100)
        with Client(cluster, set_as_default=False) as client:
            assert wd.detect(EDGES, k=2, client=client).k == 2


def test_too_few_workers_and_a_frozen_scheduler(tmp_path, monkeypatch, capsys):
    with Cluster(tmp_path) as cluster:
        client = Client(cluster.address, set_as_default=False)
        with dask.config.set({"wdcmm.wait": "0.5s"}):
            with pytest.raises(wd.InputError, match=r"no worker after 0.5 s. Start more with"):
                wd.detect(EDGES, client=client)
            assert "waiting for 0 s: the scheduler has no worker" in capsys.readouterr().err
            cluster.add_worker(), client.wait_for_workers(1, timeout=90)
            with pytest.raises(wd.InputError, match=r"1 of the 2 workers .* lower `min_workers`"):
                wd.detect(EDGES, client=client, min_workers=2)
        threading.Timer(0.5, cluster.add_worker).start()
        with wd.read_graph(EDGES, scheduler=cluster.address, min_workers=2) as graph:
            assert len(graph._open().matrix.runner.workers.capacities) == 2

        monkeypatch.setattr(waiting, "RETURN_SECONDS", 1)
        cluster.scheduler.send_signal(signal.SIGSTOP)
        with pytest.raises(ConnectionError, match="the scheduler does not answer"):
            wd.detect(EDGES, client=client)
        cluster.scheduler.send_signal(signal.SIGCONT)
        client.close()


def test_min_workers_without_a_scheduler():
    with pytest.raises(wd.InputError, match="`min_workers` is 2, and this machine would run 1"):
        wd.detect(EDGES, threads=1, min_workers=2)


@pytest.mark.parametrize(
    ("about", "cause"),
    [
        ({"metrics": {"task_counts": {"executing": 2}}}, "have not finished"),
        ({}, "no worker is running a task"),
        ({"last_seen": 0}, "the worker at w has been silent"),
    ],
)
def test_a_long_wait_names_its_cause(monkeypatch, capsys, about, cause):
    monkeypatch.setattr(waiting, "LONG_TASK_SECONDS", 0)
    usual = {"metrics": {}, "status": "running", "last_seen": float("inf")}
    waiting.Stall().check({"w": usual | about}, unfinished=3)
    assert cause in capsys.readouterr().err


def test_workers_that_run_nothing_end_the_wait(monkeypatch):
    monkeypatch.setattr(waiting, "RETURN_SECONDS", 0)
    idle = {"w": {"metrics": {}, "status": "running", "last_seen": float("inf")}}
    with pytest.raises(ChildProcessError, match="can reach each other"):
        waiting.Stall().check(idle, unfinished=3)


def test_a_long_task_in_this_process_is_reported(monkeypatch, capsys):
    monkeypatch.setattr(waiting, "LONG_TASK_SECONDS", 0)
    with Session(None, ClusterOptions(threads=1)) as session, session.job() as runner:
        runner.collect(time.sleep, [1])
    assert "this step's tasks have not finished" in capsys.readouterr().err


def test_the_scheduler_needs_no_stores_package(tmp_path, bucket):
    (tmp_path / "s3fs.py").write_text("raise ImportError('not on the scheduler')")
    path = os.pathsep.join([str(tmp_path), str(Path(wd.__file__).parents[1])])
    with Cluster(tmp_path, os.environ | {"PYTHONPATH": path}) as cluster:
        cluster.env = os.environ | {"PYTHONSAFEPATH": "1"}
        cluster.add_worker()
        places = {"out": f"{bucket}/out", "checkpoint": f"{bucket}/kept"}
        edges = write(f"{bucket}/edges", TWO_TRIANGLES)
        assert wd.detect(edges, k=2, scheduler=cluster.address, **places).k == 2


def test_workers_run_the_checkout_that_the_command_runs(tmp_path):
    copy = shutil.copytree(Path(wd.__file__).parent, tmp_path / "wdcmm_dask")
    with open(copy / "graph" / "chunk.py", "a") as source:
        source.write("\ndef read_chunk(*_, **__):\n    raise OSError('the checkout')\n")
    command = [sys.executable, "-m", "wdcmm_dask", "detect", write(tmp_path / "e", TWO_TRIANGLES)]
    command += ["--out", "out", "--workers", "1"]
    assert (
        "the checkout"
        in subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stderr
    )
