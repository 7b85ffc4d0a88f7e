import numpy as np
import pytest

import wdcmm_dask as wd
from tests.helpers import error, omega, planted, write
from wdcmm_dask.spectral import exact

# Qing's tables: the K used, and then Q_ovw of GeoNMF, SPACL and Mixed-SCORE.
PAPER = {
    "karate": (2, 0.3715, 0.3715, 0.3715),
    "dolphins": (2, 0.3848, 0.3848, 0.3899),
    "ukfaculty": (3, 0.4362, 0.4333, 0.4393),
    "polbooks": (2, 0.4786, 0.4786, 0.4786),
    "polblogs": (2, 0.4249, 0.4249, 0.4249),
    "slovene_parties": (2, 0.4839, 0.4839, 0.4839),
    "gahuku_gama": (3, 0.4149, 0.4149, 0.4310),
    "karate_weighted": (2, 0.4036, 0.4036, 0.4036),
    "train_bombing": (2, 0.2792, 0.3450, 0.3411),
    "les_miserables": (2, 0.3814, 0.3814, 0.3814),
    "us_airports_500": (2, 0.2297, 0.2297, 0.2309),
}


def test_the_papers_table(graphs):
    gaps = []
    for name, (k, *figures) in PAPER.items():
        with wd.read_graph(graphs / "paper" / f"{name}.parquet") as graph:
            found = [wd.detect(graph, k=k, method=m) for m in ("geonmf", "spacl", "mixed-score")]
        gaps.append(np.abs([each.modularity for each in found] - np.array(figures)))
    assert np.max(gaps, axis=0)[:2].max() < 5e-5
    assert (np.array(gaps)[:, 2] < 0.005).sum() >= 9


def own_model(method, between):
    matrix, shares = omega(between)
    blocks = between + (1 - between) * np.eye(3)
    if method == "occam":
        shares = np.vstack([np.repeat(np.eye(3), 107, axis=0), shares[120::4]])
        rows = shares / np.linalg.norm(shares, axis=1, keepdims=True)
        rows *= np.random.default_rng(0).uniform(0.5, 1, (len(rows), 1))
        return 0.5 * rows @ blocks @ rows.T, shares
    return (matrix if method == "mixed-score" else 0.5 * shares @ blocks @ shares.T), shares


@pytest.mark.parametrize("solver", ["exact", "krylov"])
@pytest.mark.parametrize(
    ("method", "between", "bound"),
    [
        ("spacl", 0.2, 1e-4),
        ("spacl", -0.2, 1e-4),
        ("spacl", 5, 1e-4),
        ("geonmf", 0, 1e-4),
        ("geonmf", -0.2, 1e-4),
        ("mixed-score", 0.2, 1e-4),
        ("mixed-score", 5, 1e-4),
        ("occam", 0.2, 0.002),
    ],
)
@pytest.mark.sampled
def test_each_is_exact_on_its_own_model(request, monkeypatch, solver, method, between, bound):
    if solver == "krylov":
        monkeypatch.setattr(exact, "EXACT_NODES", 0)
        request.getfixturevalue("small_blocks")
    matrix, shares = own_model(method, between)
    result = wd.detect(matrix, k=3, method=method, self_loops="keep")
    assert error(result, shares) < bound


@pytest.mark.parametrize("method", ["spacl", "geonmf", "mixed-score", "occam"])
def test_a_signed_sweep_on_worker_processes(processes, tmp_path, small_blocks, method):
    columns, truth = planted(nodes=1600, k=3, degree=200, negative=0.2)
    result = wd.detect(write(tmp_path / "e", columns), k="2:4", method=method, client=processes)
    assert result.k == 3
    assert error(result, truth) < 0.45


def test_a_method_that_needs_positive_eigenvalues_says_so():
    result = wd.detect(np.ones((6, 6)), k=2, method="occam")
    assert "needs 2 positive eigenvalues" in result.warnings[0]
