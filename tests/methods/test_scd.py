import numpy as np
import pytest
from sklearn.cluster import KMeans
from sklearn.svm import OneClassSVM

import wdcmm_dask as wd
from tests.helpers import error, matched, omega, planted, shares_of, write, write_matrix
from wdcmm_dask.engine.runner import Runner
from wdcmm_dask.membership import corners, kmeans
from wdcmm_dask.membership.cone import nearest_point
from wdcmm_dask.membership.rows import unit_rows

# Qing's tables: K by KScD, the K used, then Q_ovw and the mixed, pure and balance indices.
PAPER = {
    "karate": (2, 2, 0.3715, 0.0882, 0.7353, 0.9227),
    "dolphins": (3, 2, 0.3848, 0.0323, 0.8871, 0.5709),
    "ukfaculty": (3, 3, 0.4384, 0.1139, 0.6582, 0.8041),
    "polbooks": (2, 2, 0.4786, 0.0217, 0.9457, 0.9771),
    "polblogs": (2, 2, 0.4251, 0.0426, 0.8331, 0.8288),
    "slovene_parties": (2, 2, 0.4839, 0, 0.7000, 0.9199),
    "gahuku_gama": (3, 3, 0.3825, 0.2500, 0.5000, 0.7159),
    "karate_weighted": (2, 2, 0.4036, 0.0294, 0.7941, 0.9375),
    "train_bombing": (2, 2, 0.3450, 0.1406, 0.6250, 0.8937),
    "les_miserables": (2, 2, 0.3814, 0.0130, 0.8052, 0.3335),
    "us_airports_500": (2, 2, 0.2310, 0.1480, 0.6700, 0.8981),
}


@pytest.mark.parametrize("name", PAPER)
def test_the_papers_tables(graphs, name):
    chosen, used, *figures = PAPER[name]
    graph = wd.read_graph(graphs / "paper" / f"{name}.parquet")
    assert wd.detect(graph, method="scd", k="2:10").k == chosen
    for seed in range(3):
        run = wd.detect(graph, method="scd", k=used, seed=seed).run
        names = "modularity", "mixed_fraction", "pure_fraction", "balance"
        assert [round(run[each], 4) for each in names] == figures


@pytest.mark.parametrize("between", [0.2, -0.2, 5], ids=["positive", "negative", "opposed"])
@pytest.mark.parametrize("nodes", [400, 1600], ids=["exact", "krylov"])
@pytest.mark.sampled
def test_the_hard_margin_is_exact_without_noise(tmp_path, between, nodes):
    matrix, truth = omega(between, nodes)
    path = write_matrix(tmp_path / "e", matrix)
    result = wd.detect(path, method="scd", k=3, margin="hard", self_loops="keep")
    assert np.abs(matched(shares_of(result), truth) - truth).max() < 1e-4
    np.testing.assert_allclose(result.block_matrix, between + (1 - between) * np.eye(3), atol=1e-3)
    assert result.structure == ("disassortative" if between > 1 else "assortative")


@pytest.mark.parametrize("seed", range(6))
def test_the_hard_margin_is_exact_with_lopsided_communities(tmp_path, seed):
    rng = np.random.default_rng(seed)
    truth = np.vstack([np.eye(5), rng.dirichlet(rng.uniform(0.2, 6, 5), 200)])
    weighted = truth * rng.uniform(0.2, 1, (205, 1))
    blocks = np.triu(rng.uniform(-0.3, 0.3, (5, 5)), 1)
    path = write_matrix(tmp_path / "e", weighted @ (blocks + blocks.T + np.eye(5)) @ weighted.T)
    result = wd.detect(path, method="scd", k=5, margin="hard", self_loops="keep")
    assert error(result, truth) < 1e-4


@pytest.mark.parametrize("margin", ["all", "hard"])
@pytest.mark.thorough(margin=["hard"])
def test_an_embedding_too_large_to_gather(processes, tmp_path, small_blocks, monkeypatch, margin):
    graph = wd.read_graph(write(tmp_path / "e", planted()[0]), client=processes)
    gathered = wd.detect(graph, method="scd", k=4, margin=margin)
    monkeypatch.setattr(corners, "GATHER_BYTES", 0)
    monkeypatch.delattr(corners, "find_corners_here")
    partitioned = wd.detect(graph, method="scd", k=4, margin=margin)
    np.testing.assert_allclose(shares_of(partitioned), shares_of(gathered), atol=1e-5)
    # The scheduler warns of a key that is used for two different tasks, which fails only at times.
    assert not [line for _, line in processes.get_scheduler_logs() if "run_spec" in line]


@pytest.mark.parametrize("parts", [1, 7])
def test_the_svm_equals_scikit_learns(parts):
    vectors = np.random.default_rng(0).normal(1, 0.5, (210, 4))
    rows = [unit_rows(some, 0, 4, 0) for some in np.split(vectors, parts)]
    units = np.vstack([some.units for some in rows])
    reference = OneClassSVM(kernel="linear", nu=1 / 210, tol=1e-10).fit(units).coef_[0]
    np.testing.assert_allclose(nearest_point(Runner(), rows, 4), reference, atol=1e-5)


@pytest.mark.parametrize(("k", "dimensions"), [(3, 3), (20, 20)])
def test_k_means_is_as_good_as_scikit_learns(k, dimensions):
    rng = np.random.default_rng(0)
    points = np.eye(k)[rng.integers(k, size=1000)] + rng.normal(0, 0.15, (1000, dimensions))
    rows = unit_rows(points, 0, dimensions, 0)
    points = rows.units
    found = kmeans.lloyd(points, kmeans.best_of(points, rows.nodes, k, 20, 0).centres)
    reference = KMeans(k, n_init=20, random_state=0).fit(points)
    assert found.distances.sum() == pytest.approx(reference.inertia_, rel=1e-3)
