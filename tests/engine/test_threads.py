"""The pool of threads, on which a run without a cluster happens."""

import subprocess
import sys
import threading
import time

import pytest

from tests.helpers import TWO_TRIANGLES, write
from wdcmm_dask.engine.cluster import ClusterOptions
from wdcmm_dask.engine.session import Session


@pytest.fixture
def runner():
    with Session(None, ClusterOptions(threads=2)) as session, session.job() as runner:
        yield runner


def test_as_many_tasks_run_at_once_as_there_are_threads(runner):
    pair = threading.Barrier(2, timeout=30)

    def meet(_):
        pair.wait()
        return threading.get_ident()

    assert len(set(runner.collect(meet, range(8)))) == 2


def test_a_failure_ends_the_step(runner):
    started = []

    def fail(number):
        started.append(number)
        time.sleep(0.05)
        raise ValueError(f"no good: {number}")

    with pytest.raises(ValueError, match="no good: 0"):
        runner.map(fail, range(20))
    assert len(started) <= 4


def test_a_run_opens_no_port_and_leaves_no_thread(tmp_path):
    script = f"""
import sys, threading, psutil, wdcmm_dask as wd
with wd.read_graph({str(write(tmp_path / "e", TWO_TRIANGLES))!r}) as graph:
    assert wd.detect(graph).k == 2
    assert not psutil.Process().net_connections()
for thread in set(threading.enumerate()) - {{threading.current_thread()}}:
    thread.join()
assert "distributed" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
