import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from wdcmm_dask.kernels.product import multiply, scale_rows
from wdcmm_dask.kernels.simd import aligned_empty
from wdcmm_dask.kernels.weights import coded


def product(matrix, thin, scale):
    out = np.full((matrix.shape[0], thin.shape[1]), np.nan, np.float32)
    arrays = matrix.indptr.astype(np.int64), matrix.indices.astype(np.uint32)
    multiply((*arrays, coded(matrix.data), 0), thin, scale, out)
    return out


@given(
    rows=st.integers(1, 60),
    columns=st.integers(1, 1500),
    density=st.sampled_from([0, 0.002, 0.1, 1]),
    width=st.sampled_from([16, 32, 80]),
    seed=st.integers(0, 99),
)
def test_equals_scipy(rows, columns, density, width, seed):
    rng = np.random.default_rng(seed)
    dense = rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < density)
    matrix = sp.csr_array(dense.astype(np.float32))
    thin = rng.normal(size=(columns, width)).astype(np.float32)
    scale = rng.random(rows).astype(np.float32)
    expected = scale[:, None] * (matrix.astype(float) @ thin)
    np.testing.assert_allclose(product(matrix, thin, scale), expected, atol=2e-4)


def test_halved_rows_are_rounded_to_the_nearest_at_any_scale():
    thin = np.random.default_rng(0).normal(size=(60, 16)).astype(np.float32)
    scale, halved = np.logspace(-30, 30, 60, dtype=np.float32), np.empty((60, 16), np.uint16)
    scale_rows(thin, scale, halved)
    found = product(sp.eye_array(60, dtype=np.float32, format="csr"), halved, 1 / scale)
    np.testing.assert_allclose(found, thin, rtol=2**-8)
    assert abs(np.mean(found / thin) - 1) < 2e-4


@pytest.mark.parametrize("kinds", [1, 255, 256, 257])
def test_up_to_256_different_weights_take_a_byte_each(kinds):
    rng = np.random.default_rng(kinds)
    weights = rng.permutation(np.tile(rng.normal(size=kinds).astype(np.float32), 3))
    codes, values = coded(weights)
    assert len(codes) == len(weights) * (kinds <= 256)
    np.testing.assert_array_equal(values[codes] if len(codes) else values, weights)


def test_a_hub_keeps_its_precision():
    size = 2_000_000
    hub = sp.csr_array(np.ones((1, size), np.float32))
    out = product(hub, np.full((size, 16), 0.1, np.float32), np.ones(1, np.float32))
    np.testing.assert_allclose(out, size / 10, rtol=1e-4)


@pytest.mark.parametrize("rows", [1, 7, 100_000])
def test_rows_start_on_cache_lines(rows):
    assert aligned_empty(rows, 16).ctypes.data % 64 == 0
