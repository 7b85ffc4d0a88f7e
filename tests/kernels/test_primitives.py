"""The kernels' own forms of four built-in functions, beside NumPy's and Python's."""

import numba
import numpy as np
import pytest

from wdcmm_dask.kernels.primitives import empty, full, larger, smaller


@numba.njit
def both(first, second):
    return smaller(first, second), larger(first, second)


@numba.njit
def built_in(first, second):
    return min(first, second), max(first, second)


@pytest.mark.parametrize(
    "pair",
    [
        (3, -4),
        (np.uint32(2**32 - 1), np.uint32(1)),
        (np.uint64(2**63), np.uint64(1)),
        (np.int32(-1), np.uint32(2**31)),
        (np.float32(0.1), 0),
        (-np.inf, 2.5),
    ],
    ids=str,
)
def test_smaller_and_larger_are_min_and_max(pair):
    for first, second in (pair, pair[::-1]):
        assert both(first, second) == (min(first, second), max(first, second))
        assert repr(both(first, second)) == repr(built_in(first, second))


@pytest.mark.parametrize("dtype", [np.bool_, np.uint8, np.int32, np.float64])
def test_new_arrays_are_numpys(dtype):
    @numba.njit
    def made(rows, columns):
        return empty(rows, dtype), full((rows, columns), 1, dtype), full((0, 2, rows), 0, dtype)

    expected = np.empty(3, dtype), np.ones((3, 5), dtype), np.zeros((0, 2, 3), dtype)
    found = made(np.uint32(3), 5)
    assert [(a.shape, a.dtype) for a in found] == [(a.shape, a.dtype) for a in expected]
    assert found[1].strides == expected[1].strides
    assert found[1].tobytes() == expected[1].tobytes()


def test_an_array_that_cannot_be_had_is_an_error():
    with pytest.raises(MemoryError):
        numba.njit(lambda size: empty(size, np.uint8))(2**62)
