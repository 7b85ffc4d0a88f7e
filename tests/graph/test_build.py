import os
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

import wdcmm_dask as wd
from tests.helpers import held, planted, write, write_matrix
from tests.services import wdcmm
from wdcmm_dask.edges import parquet, pieces
from wdcmm_dask.engine.runner import Runner
from wdcmm_dask.footprint import Footprint, Size, least_blocks, most_rows
from wdcmm_dask.graph import build
from wdcmm_dask.graph.components import components_of


def expected_matrix(frame, ids, duplicates, self_loops):
    ends = np.sort(np.searchsorted(ids, frame[["src", "dst"]].to_numpy()), axis=1)
    pairs = frame["weight"].groupby([ends[:, 0], ends[:, 1]]).agg(duplicates)
    dense = np.zeros((len(ids), len(ids)))
    for (one, other), weight in pairs.items():
        if one != other or self_loops == "keep":
            dense[one, other] = dense[other, one] = weight
    return dense


@given(
    seed=st.integers(0, 999),
    nodes=st.sampled_from([5, 40, 400]),
    text=st.booleans(),
    files=st.integers(1, 4),
    duplicates=st.sampled_from(["sum", "mean", "max"]),
    self_loops=st.sampled_from(["drop", "keep"]),
    step=st.sampled_from([1, 100, 0.1]),
)
def test_the_matrix_equals_a_pandas_group_by(tmp_path_factory, small_blocks, monkeypatch,
    seed, nodes, text, files, duplicates, self_loops, step,
):  # fmt: skip
    monkeypatch.setattr(pieces, "MIN_CHUNK_ROWS", 1)
    rng = np.random.default_rng(seed)
    names = rng.integers(-(2**62), 2**62, nodes)
    names = names.astype(str).astype(object) if text else names
    # Squaring makes hubs, whose long rows are sorted another way.
    source, target = names[(nodes * rng.random((2, 1500)) ** [[4], [1]]).astype(int)]
    frame = pd.DataFrame({"src": source, "dst": target, "weight": rng.integers(-3, 4, 1500) * step})
    folder = tmp_path_factory.mktemp("edges")
    for part in range(files):
        frame[part::files].to_parquet(folder / f"{part}.parquet", row_group_size=200)

    graph = wd.read_graph(folder, duplicates=duplicates, self_loops=self_loops)
    ids, matrix = held(graph)
    assert ids == sorted({*source, *target})
    expected = expected_matrix(frame, np.array(ids, names.dtype), duplicates, self_loops)
    np.testing.assert_allclose(matrix.toarray(), expected, rtol=1e-6, atol=1e-12)
    assert graph.edges == np.count_nonzero(np.triu(expected).round(9))
    read = graph._open().input
    assert read["rows"] == 1500 == graph.edges + read["merged"] + sum(read["dropped"].values())


def test_blocks_are_balanced_and_spread_over_the_workers(processes, tmp_path, small_blocks):
    columns, _ = planted(hubs=2.2)
    matrix = wd.read_graph(write(tmp_path / "e", columns), client=processes)._open().matrix
    sizes = [len(block.indices) for block in matrix.runner.gather(matrix.blocks)]
    assert max(sizes) < 1.2 * min(sizes)
    assert len(set(matrix.runner.collect(lambda _: os.getpid(), matrix.blocks))) == 3


def test_a_large_row_group_is_read_in_pieces(tmp_path, monkeypatch):
    columns, _ = planted(nodes=300)
    path = write(tmp_path / "e", columns)
    whole = held(wd.read_graph(path))[1]
    monkeypatch.setattr(parquet, "CHUNK_ROWS", 700)
    assert (held(wd.read_graph(path))[1] != whole).nnz == 0


@pytest.mark.parametrize("threads", [1, 2, 7, 400])
@pytest.mark.parametrize("nonzeros", [10**8, 2 * 10**9])
def test_large_graphs_keep_every_thread_busy(nonzeros, threads):
    assert build.block_count(nonzeros, threads) % threads == 0


@pytest.mark.parametrize("density", [0.0003, 0.001, 0.004])
def test_components_equal_scipys(tmp_path, small_blocks, density):
    links = sp.random(1000, 1000, density, random_state=1)
    graph = wd.read_graph(write_matrix(tmp_path / "e", links + links.T))
    matrix = graph._open().matrix
    labels = np.concatenate(matrix.runner.gather(components_of(matrix).labels))
    expected = connected_components(held(graph)[1])[1]
    np.testing.assert_array_equal(np.unique(labels, return_inverse=True)[1], expected)


def test_a_job_that_cannot_fit_is_refused_early(tmp_path):
    path = write(tmp_path / "e", planted()[0])
    with pytest.raises(
        wd.InputError, match=r"Reading the edges.*needs 0\.3\d GB.*limit is 0\.30 GB"
    ):
        wd.detect(path, memory_limit="300MB", workers=1, threads=2)


def cluster_of(count, threads, limit):
    runner = Runner()
    runner.workers.capacities = [(threads, limit)] * count
    return runner


def test_the_need_grows_with_k_and_the_remedy_says_so():
    size = Size(nodes=10**7, nonzeros=4 * 10**8, blocks=40, loaded_bytes=0)
    Footprint.solving(size, 8).check(cluster_of(1, 2, 4e9))
    with pytest.raises(wd.InputError, match=r"10,000,000 nodes at k=50.*or lower --k"):
        Footprint.solving(size, 50).check(cluster_of(1, 2, 4e9))


def test_a_workers_need_falls_as_workers_are_added():
    size = Size(nodes=2 * 10**7, nonzeros=2 * 10**8, blocks=64, loaded_bytes=0)
    for need in (Footprint.solving(size, 8, is_rough=True), Footprint.partitioning(size)):
        need.check(cluster_of(16, 1, 1.5e9))
        with pytest.raises(wd.InputError, match="or add workers"):
            need.check(cluster_of(4, 1, 1.5e9))


def test_more_blocks_than_workers_give_the_same_matrix(processes, tmp_path, monkeypatch):
    path = write(tmp_path / "e", planted(nodes=300)[0])
    whole = held(wd.read_graph(path, client=processes))[1]
    monkeypatch.setattr(parquet, "CHUNK_ROWS", 700)
    monkeypatch.setattr(build, "block_count", lambda nonzeros, threads: 11)
    assert (held(wd.read_graph(path, client=processes))[1] != whole).nnz == 0


def test_the_smallest_worker_and_the_ids_set_the_size_of_a_task():
    def workers(*limits):
        return SimpleNamespace(workers=SimpleNamespace(capacities=[(2, limit) for limit in limits]))

    def blocks(runner, id_bytes=8):
        return least_blocks(
            runner, Footprint.sorting(10**8, np.dtype("i1"), 1, 10**8, id_bytes * 10**8), 10**8
        )

    small = workers(2e9)
    assert most_rows(workers(0, 2e9, 1e12), 0) == most_rows(small, 0) > 2 * most_rows(small, 60)
    assert blocks(workers(1e12)) == 1 < blocks(workers(1e12, 2e9)) == blocks(small)
    assert blocks(small, 60) > 3 * blocks(small)


@pytest.mark.thorough(shape=["star", "path", "tree"])
@pytest.mark.parametrize("shape", ["pairs", "star", "path", "tree"])
def test_a_graph_of_many_nodes_and_few_edges_runs_in_little_memory(tmp_path, shape):
    at = np.arange(1_000_000)
    parents = (np.random.default_rng(0).random(len(at)) * (at + 1)).astype(int)
    ends = {"pairs": (2 * at, 2 * at + 1), "star": (0 * at, at + 1), "path": (at, at + 1)}
    src, dst = ends.get(shape, (parents, at + 1))
    edges, limits = write(tmp_path / "e", {"src": src, "dst": dst}), ("--memory-limit", "2GB")
    job = wdcmm("detect", edges, "--k", 2, "--threads", 2, *limits, "--out", tmp_path / "out")
    errors = job.communicate()[1]
    assert job.returncode == 0, errors
    assert wd.load(tmp_path / "out").run["edges"] == len(at)
