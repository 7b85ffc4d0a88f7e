"""A new method is one module and one line in the table. This module is the first of those."""

import json
import re
from pathlib import Path

import jsonschema
import numpy as np
import pandas as pd
import pytest

import wdcmm_dask as wd
from tests.helpers import TWO_TRIANGLES, planted, write
from wdcmm_dask.membership.dense_fit import DenseFit
from wdcmm_dask.membership.solution import Solution
from wdcmm_dask.methods import METHODS
from wdcmm_dask.methods.method import Method
from wdcmm_dask.progress.stage import Stage
from wdcmm_dask.scoring.modularity import modularities
from wdcmm_dask.spec.results import RUN


def halves(block, cut):
    return np.eye(2)[(block.start + np.arange(block.rows) >= cut).astype(int)]


def cut_in_two(job):
    matrix, fit = job.matrix, DenseFit(np.eye(2), np.eye(2), None)
    rows = matrix.runner.map(halves, matrix.blocks, cut=job.options.own["cut"])
    (score,) = modularities(matrix, [matrix.runner.map(cover_of, rows, fit=fit)], [2])
    return Solution(fit, rows, "assortative", {2: score}, warnings=["This is only a toy."])


def cover_of(rows, fit):
    return fit.memberships(rows).cover


METHOD = Method([Stage("cut", "Cutting", cut_in_two, kept_as="fit")], {"cut": lambda at: at or 1})


def test_a_toy_method_gets_a_whole_result(tmp_path, monkeypatch, small_blocks):
    monkeypatch.setitem(METHODS, "toy", __name__)
    edges, out = write(tmp_path / "e", TWO_TRIANGLES), tmp_path / "out"
    options = {"method": "toy", "cut": 3, "checkpoint": tmp_path / "kept"}
    result = wd.detect(edges, out=out, **options)
    assert result.to_sets() == [set("abc"), set("def")]
    assert result.modularity == pytest.approx(5 / 14)
    jsonschema.validate(run := json.loads((out / "run.json").read_text()), RUN)
    assert (run["options"]["cut"], "cut" in run["seconds"]) == (3, True)
    page = (out / "report.html").read_text("utf-8")
    assert all(part in page for part in ("method toy", "only a toy", "The network"))
    assert wd.detect(edges, previous=out, **options).run["resumed"] == ["load", "fit"]
    with pytest.raises(wd.InputError, match="toy has no use for `margin`"):
        wd.detect(pd.DataFrame(TWO_TRIANGLES), method="toy", margin="hard")


def test_a_method_needs_no_cone_and_no_mixed_node(monkeypatch, tmp_path):
    monkeypatch.setitem(METHODS, "toy", __name__)
    wd.detect(pd.DataFrame(planted(nodes=1000)[0]), method="toy", cut=500, out=tmp_path)
    assert wd.load(tmp_path).communities["members"].tolist() == [500, 500]


def test_nothing_outside_the_methods_asks_which_is_running():
    package = Path(wd.__file__).parent
    asks = re.compile(r"""method["'\]]*\s*(==|!=|in |not in )""")
    sources = (path for path in package.rglob("*.py") if "methods" not in path.parts)
    lines = [line for path in sources for line in path.read_text("utf-8").splitlines()]
    assert [line for line in lines if asks.search(line) and "for method in" not in line] == []
    assert asks.search('run["method"] != "refined"')
