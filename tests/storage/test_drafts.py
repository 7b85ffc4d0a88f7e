"""A command that is stopped while it writes leaves no hidden draft for good."""

import signal
import subprocess
import sys

import pytest

import wdcmm_dask as wd
from tests.helpers import TWO_TRIANGLES, write
from wdcmm_dask.cli import main

#: The command, on a disk that stalls as the export is flushed, until a line comes in.
STALLING = """
import os, sys
from wdcmm_dask.cli import run

def fsync(descriptor):
    if os.fstat(descriptor).st_size > 20:
        print(flush=True)
        input()

os.fsync = fsync
run()
"""


@pytest.fixture
def export(tmp_path):
    wd.detect(write(tmp_path / "e", TWO_TRIANGLES), out=tmp_path / "result")
    (tmp_path / "out").mkdir()
    return lambda name: ["export", str(tmp_path / "result"), str(tmp_path / "out" / name)]


def stalled(arguments):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    job = subprocess.Popen([sys.executable, "-c", STALLING, *arguments], **pipes)
    assert job.stdout.readline()
    return job


def names(tmp_path):
    return sorted(path.name[:12] for path in (tmp_path / "out").iterdir())


def test_sigterm_takes_the_draft_along(export, tmp_path):
    with stalled(export("a.csv")) as job:
        assert names(tmp_path) == [".wdcmm-draft"]
        job.send_signal(signal.SIGTERM)
        assert (job.wait(), names(tmp_path)) == (130, [])


def test_a_retry_removes_the_draft_of_a_killed_export_and_no_other(export, tmp_path):
    with stalled(export("a.csv")) as killed, stalled(export("b.csv")) as other:
        killed.kill(), killed.wait()
        assert main(export("a.csv")) == 0
        assert names(tmp_path) == [".wdcmm-draft", "a.csv"]
        other.communicate(b"\n")
    assert (other.returncode, names(tmp_path)) == (0, ["a.csv", "b.csv"])
