import io
import re
import sys
import time

import pytest

from wdcmm_dask.engine import waiting
from wdcmm_dask.engine.cluster import ClusterOptions
from wdcmm_dask.engine.session import Session
from wdcmm_dask.progress import meter
from wdcmm_dask.progress.log import Progress, tell


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Cell(io.StringIO):
    __module__ = "ipykernel.iostream"


def shown(stream, monkeypatch, quiet=False):
    """A step of 100 tasks, each of which takes 3 s on a clock of our own."""
    clock = [0.0]
    monkeypatch.setattr(meter, "time", type("Clock", (), {"monotonic": lambda: clock[0]}))
    monkeypatch.setattr(sys, "stderr", stream)
    progress = Progress(quiet)
    with progress.stage("load", "Reading the edges"):
        for done in range(100 * (not quiet)):
            clock[0] += 3
            progress.meter.announce("sorting")
            progress.meter.show(done, 100)
            if done == 50:
                tell("a warning")
    return stream.getvalue()


@pytest.mark.parametrize("stream", [Terminal, Cell])
def test_a_bar_with_the_time_left_gives_way_to_other_lines(monkeypatch, stream):
    text = shown(stream(), monkeypatch)
    assert "\r  sorting: [#####...............]  25%, 4 min left" in text
    assert "\r  sorting: [##################..]  90%, 30 s left" in text
    screen = [line.split("\r")[-1] for line in text.split("\n")]
    assert screen == ["[   0.0 s] Reading the edges", "a warning", ""]


def test_a_log_gets_a_few_plain_lines(monkeypatch):
    text = shown(io.StringIO(), monkeypatch)
    lines = [line for line in text.splitlines() if "sorting" in line]
    assert "\r" not in text
    assert 5 <= len(lines) <= 12
    assert all(re.fullmatch(r"\S+Z \[.* s\] +sorting: \d+%, \d+ \w+ left", line) for line in lines)


def test_a_quiet_run_shows_nothing(monkeypatch):
    assert shown(Terminal(), monkeypatch, quiet=True) == ""


def test_a_step_is_shown_as_its_tasks_finish(monkeypatch, client_or_threads):
    progress, seen = Progress(), []
    monkeypatch.setattr(progress.meter, "show", lambda *state: seen.append(state))
    with Session(client_or_threads, ClusterOptions()) as session, session.job(progress) as runner:
        runner.collect(time.sleep, [waiting.TICK_SECONDS] * (count := 4 * runner.workers.threads))
    assert seen == sorted(seen)
    assert any(0 < done < total == count for done, total in seen)
