"""Row order, file layout, weight scale and the workers change the result by rounding only."""

import numpy as np
import pytest

import wdcmm_dask as wd
from tests.helpers import planted, planted_many, shares_of, write
from wdcmm_dask.graph import build
from wdcmm_dask.methods import FOR_FEW

COLUMNS, _ = planted(seed=3)
COLUMNS["weight"] = np.random.default_rng(0).uniform(0.5, 2, len(COLUMNS["src"]))


METHODS = [
    pytest.param(name, marks=[] if name in ("refined", "scd") else pytest.mark.thorough)
    for name in FOR_FEW
]


@pytest.fixture(scope="module", params=METHODS)
def original(request, tmp_path_factory):
    path = write(tmp_path_factory.mktemp("original") / "e", COLUMNS)
    return wd.detect(path, k="3:5", method=request.param)


def assert_same(original, edges, **where):
    result = wd.detect(edges, k="3:5", method=original.run["method"], **where)
    assert result.to_pandas()["node"].equals(original.to_pandas()["node"])
    assert result.run["edges"] == original.run["edges"]
    np.testing.assert_allclose(shares_of(result), shares_of(original), atol=1e-4)
    assert result.modularity == pytest.approx(original.modularity, abs=1e-4)


def test_row_order_direction_and_layout(original, tmp_path, small_blocks):
    order = np.random.default_rng(1).permutation(len(COLUMNS["src"]))
    swapped = {"dst": COLUMNS["src"], "src": COLUMNS["dst"], "weight": COLUMNS["weight"]}
    for part, rows in enumerate(np.split(order, [10, 20_000, 20_000])):
        columns = {name: values[rows] for name, values in (COLUMNS, swapped)[part % 2].items()}
        write(tmp_path / f"day={part}" / "part.parquet", columns, row_group_size=7000)
    assert_same(original, tmp_path)


@pytest.mark.parametrize("factor", [1e-200, 0.37, 1e200])
@pytest.mark.sampled
def test_weight_scale(original, tmp_path, factor):
    path = write(tmp_path / "e", COLUMNS | {"weight": COLUMNS["weight"] * factor})
    assert_same(original, path)


def test_three_worker_processes(original, processes, tmp_path, small_blocks):
    assert_same(original, write(tmp_path / "e", COLUMNS), client=processes)


@pytest.mark.parametrize("original", ["refined"], indirect=True)
@pytest.mark.thorough
def test_one_worker_process(original, tmp_path, small_blocks):
    assert_same(original, write(tmp_path / "e", COLUMNS), workers=1, threads=1)


def test_a_real_graph_where_small_differences_would_grow(graphs, monkeypatch):
    results = []
    for blocks in (1, 3):
        monkeypatch.setattr(build, "block_count", lambda *_, blocks=blocks: blocks)
        path = graphs / "large" / "soc-sign-Slashdot090221.parquet"
        results.append(shares_of(wd.detect(path, k=16)))
    np.testing.assert_allclose(*results, atol=1e-5)


@pytest.mark.parametrize("resolution", ["auto", 1])
@pytest.mark.thorough(resolution=[1])
def test_many_communities(processes, tmp_path, request, large_levels, resolution):
    edges = planted_many(negative=0.1)[0]
    edges["weight"] *= np.random.default_rng(0).uniform(0.5, 2, len(edges))
    original = wd.detect(edges, k="many", resolution=resolution)
    request.getfixturevalue("small_blocks")
    for part in range(3):
        write(tmp_path / f"{part}.parquet", edges.sample(frac=1, random_state=0)[part::3])
    result = wd.detect(tmp_path, k="many", resolution=resolution, client=processes)
    assert result.to_pandas().equals(original.to_pandas())
    assert result.communities["group"].equals(original.communities["group"])
