"""What a caller in Python sees: signatures, examples, errors, warnings and the log."""

import doctest
import inspect
import logging
import re
import subprocess
import sys
import warnings
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest

import wdcmm_dask as wd
from tests.helpers import TWO_TRIANGLES, planted, write
from wdcmm_dask.cli import main
from wdcmm_dask.cli.keys import JOB
from wdcmm_dask.engine.cluster import ClusterOptions
from wdcmm_dask.generator.recipe import Recipe
from wdcmm_dask.progress.log import alert
from wdcmm_dask.spec.options import ReadOptions
from wdcmm_dask.spec.wording import in_python_words

NOISE = pd.DataFrame(planted(nodes=300, between=1)[0])


def names(*groups):
    return {field.name for group in groups for field in fields(group)}


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (wd.detect, set(JOB["properties"]) - {"json", "time", "window", "step"}),
        (wd.detect_windows, {"time", "window", "step"}),
        (wd.read_graph, names(ReadOptions, ClusterOptions)),
        (wd.generate, names(Recipe, ClusterOptions)),
    ],
    ids=["detect", "detect_windows", "read_graph", "generate"],
)
def test_every_option_is_spelled_out_and_the_example_runs(function, options):
    assert options <= set(inspect.signature(function).parameters)
    assert options <= set(re.findall(r"\w+", function.__doc__))
    assert "Returns\n" in function.__doc__
    (example,) = doctest.DocTestFinder().find(function, globs={})
    failed, attempted = doctest.DocTestRunner().run(example)
    assert (failed, attempted > 1) == (0, True)


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("--seed is None.", "`seed` is None."),
        ("Lower --k, or use --k many.", "Lower `k`, or use k='many'."),
        ("Try --k 8 or --k 8:16.", "Try k=8 or k='8:16'."),
        ("Give it more (--memory-limit).", "Give it more (`memory_limit`)."),
        ("Use --unweighted or --invalid drop.", "Use unweighted=True or invalid='drop'."),
        ("Use --source 2 --target 3.", "Use source='2' target='3'."),
        ("With --decimal . or --decimal ,", "With decimal='.' or decimal=','"),
        ("The node's id 'a --k many' is in --source", "The node's id 'a --k many' is in `source`"),
        ("See `dask scheduler --scheduler-file`.", "See `dask scheduler --scheduler-file`."),
        ("/data/a--b is empty", "/data/a--b is empty"),
    ],
)
def test_flags_become_arguments(message, expected):
    assert in_python_words(message) == expected


def test_each_caller_is_told_in_its_own_words(tmp_path, capsys):
    edges = write(tmp_path / "e", TWO_TRIANGLES)
    with pytest.raises(wd.InputError, match=r"^`min_workers` is 0"):
        wd.detect(edges, min_workers=0)
    with pytest.raises(wd.InputError, match=r"Add k='many'"):
        wd.generate(stray=0.1)
    assert main(["detect", str(edges), "--out", str(tmp_path / "o"), "--min-workers", "0"]) == 2
    assert "--min-workers is" in capsys.readouterr().err


def test_a_results_warnings_are_raised_at_the_caller_and_printed_once(tmp_path, capsys):
    with pytest.warns(wd.ResultWarning) as caught:
        result = wd.detect(NOISE)
    assert [str(each.message) for each in caught] == result.warnings != []
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        wd.detect(np.kron(np.eye(2), np.ones((9, 9))))
        assert main(["detect", str(write(tmp_path / "e", NOISE)), "--out", f"{tmp_path}/o"]) == 0
    assert capsys.readouterr().err.count(result.warnings[0]) == 1


def test_progress_goes_to_the_logger(caplog, capsys):
    with caplog.at_level(logging.INFO, "wdcmm_dask"):
        wd.detect(NOISE)
    assert "Reading the edges" in [each.message for each in caplog.records]
    assert capsys.readouterr().err == ""


def test_an_alert_is_printed_unless_the_logger_is_routed(monkeypatch, capsys):
    alert("a long wait")
    assert "wdcmm: a long wait" in capsys.readouterr().err
    monkeypatch.setattr(logging.getLogger("wdcmm_dask"), "handlers", [logging.NullHandler()])
    alert("a long wait")
    assert capsys.readouterr().err == ""


@pytest.mark.thorough
def test_a_type_checker_finds_a_slip(tmp_path):
    pytest.importorskip("mypy")
    (script := tmp_path / "slips.py").write_text(
        "import wdcmm_dask as wd\n"
        "wd.detect('e', k=range(2, 5), duplicates='max')\n"
        "wd.detect('e', wieght='w')\n"
        "wd.read_graph('e', duplicates='most')\n"
        "wd.generate(nodes='ten')\n"
    )
    command = [sys.executable, "-m", "mypy", str(script)]
    found = subprocess.run(command, capture_output=True, text=True, check=False).stdout
    assert re.findall(r"slips.py:(\d): error", found) == ["3", "4", "5"]
