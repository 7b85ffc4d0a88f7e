from itertools import pairwise

import numpy as np
import pytest
from scipy.linalg import subspace_angles

import wdcmm_dask as wd
from tests.helpers import held, planted, read_here, write
from wdcmm_dask.engine.runner import Runner
from wdcmm_dask.spectral import krylov
from wdcmm_dask.spectral.eigenpairs import Request
from wdcmm_dask.spectral.embedding import normalised_problem, raw_problem

SIZE = 600


class Dense:
    runner = Runner()

    def __init__(self, matrix, parts=3):
        self.matrix = matrix
        self.starts = np.linspace(0, len(matrix), parts + 1).astype(int)

    def times(self, thin, rough=False):
        product = (self.matrix @ np.vstack(thin)).astype(np.float32)
        return [product[low:high] for low, high in pairwise(self.starts)]


def with_spectrum(leading, bulk=1.0):
    rng = np.random.default_rng(0)
    values = np.concatenate([leading, rng.uniform(-bulk, bulk, SIZE - len(leading))])
    axes = np.linalg.qr(rng.normal(size=(SIZE, SIZE))).Q
    return (axes * values) @ axes.T


def assert_equals_eigh(matrix, values, vectors, tolerance):
    exact, axes = np.linalg.eigh(matrix)
    leading = np.argsort(-np.abs(exact))[: len(values)]
    np.testing.assert_allclose(np.sort(values), np.sort(exact[leading]), rtol=1e-4)
    assert np.all(np.diff(np.abs(values)) < 1e-4)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(len(values)), atol=1e-5)
    outside = vectors - axes[:, leading] @ (axes[:, leading].T @ vectors)
    assert np.linalg.norm(outside, 2) < tolerance


@pytest.mark.parametrize(
    ("leading", "bulk"),
    [
        pytest.param([9, 5, 3], 1, id="positive"),
        pytest.param([-9, 5, -3, -2], 1, id="negative"),
        pytest.param([4, -4, 2, -2], 1, id="opposite"),
        pytest.param([3] * 7 + [-2] * 5, 1, id="repeated"),
        pytest.param([2] * 20, 1, id="repeated beyond one vector's width"),
        pytest.param([2, 2 + 1e-7, 2 + 1e-4, -2 - 1e-3], 1, id="nearly equal"),
        pytest.param([1.03, -1.02], 1, id="small gap, with restarts"),
        pytest.param([200, 3, -2], 1, id="one dominant"),
        pytest.param([5, -1, 0.1], 0, id="low rank"),
    ],
)
@pytest.mark.parametrize("scale", [1, 1e-6])
def test_equals_dense_eigh(leading, bulk, scale):
    matrix = with_spectrum(leading, bulk) * scale
    spectrum, parts = krylov.block_krylov(Dense(matrix), Request(len(leading)))
    vectors = np.vstack(parts).astype(float)
    assert spectrum.converged
    assert_equals_eigh(matrix, spectrum.values, vectors, 2e-3)
    residuals = np.linalg.norm(matrix @ vectors - vectors * spectrum.values, axis=0)
    np.testing.assert_allclose(
        spectrum.residuals, residuals, rtol=0.05, atol=2e-6 * abs(spectrum.values[0])
    )


def test_the_rank_is_found():
    spectrum, _ = krylov.block_krylov(Dense(with_spectrum([5, -1, 0.1], 0)), Request(10))
    assert (spectrum.rank, spectrum.converged) == (3, True)


def test_stopping_short_is_reported():
    request = Request(2, max_passes=3)
    spectrum, _ = krylov.block_krylov(Dense(with_spectrum([1.03, 1.02])), request)
    assert (spectrum.converged, spectrum.passes) == (False, 3)


def test_noise_is_not_chased_and_a_faint_signal_is_not_missed():
    operator = Dense(with_spectrum([3, -1.2]))
    chased, _ = krylov.block_krylov(operator, Request(8))
    spared, _ = krylov.block_krylov(operator, Request(8, noise_edge=1.01))
    assert spared.converged
    assert spared.passes < chased.passes / 2
    np.testing.assert_allclose(spared.values[:2], [3, -1.2], rtol=1e-5)


def test_the_basis_is_bounded(monkeypatch):
    sizes, inner = [], krylov.inner

    def recorded(lefts, rights):
        # The last of them is the product, which is not in the basis.
        sizes.append(sum(each.shape[1] for each in lefts[:-1]))
        return inner(lefts, rights)

    monkeypatch.setattr(krylov, "inner", recorded)
    krylov.block_krylov(Dense(with_spectrum([1.03, 1.02])), Request(2))
    assert len(sizes) > 3 * krylov.MAX_PANELS
    assert max(sizes) == 16 * krylov.MAX_PANELS


@pytest.mark.parametrize("nodes", [500, 1800], ids=["exact", "krylov"])
def test_a_signed_graph_on_worker_processes(processes, tmp_path, small_blocks, nodes):
    columns, _ = planted(nodes=nodes, degree=80, negative=0.3)
    graph = wd.read_graph(write(tmp_path / "e", columns), client=processes)
    embedding = raw_problem(matrix := graph._open().matrix, seed=0).embed(4)
    vectors = np.vstack(matrix.runner.gather(embedding.vectors)).astype(float)
    assert_equals_eigh(
        held(graph)[1].toarray(),
        embedding.spectrum.values * graph._open().matrix.unit,
        vectors,
        1e-3,
    )


def test_rough_products_change_the_eigenpairs_far_less_than_the_tolerance(tmp_path, monkeypatch):
    graph = wd.read_graph(write(tmp_path / "e", planted()[0]))
    problem = normalised_problem(graph._open().matrix, 0, prefer_positive=True)
    full = problem.embed(4)
    monkeypatch.setattr("wdcmm_dask.graph.matrix.CACHED_NODES", 0)
    halved = problem.embed(4)
    assert 0 < np.abs(halved.spectrum.values - full.spectrum.values).max() < 1e-3
    one, other = (
        np.vstack(problem.operator.runner.gather(each.vectors)) for each in (full, halved)
    )
    assert subspace_angles(one, other).max() < 0.01


def test_a_filter_that_goes_on_finds_the_same_eigenpairs(tmp_path, monkeypatch):
    matrix = read_here(write(tmp_path / "e", planted(k=8)[0])).matrix
    problem, steps, blended = normalised_problem(matrix, 0, True), [], krylov.blended
    monkeypatch.setattr(krylov, "blended", lambda *a, **k: steps.append(1) or blended(*a, **k))
    short, usual = problem.embed(16), len(steps)
    monkeypatch.setattr(krylov, "CACHED_NODES", 0)
    long = problem.embed(16)
    assert len(steps) - usual > usual
    np.testing.assert_allclose(long.spectrum.values[:8], short.spectrum.values[:8], rtol=0.01)
    assert subspace_angles(*(each.vectors[0][:, :8] for each in (short, long))).max() < 0.1
