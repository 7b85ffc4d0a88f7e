import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from wdcmm_dask.kernels.factorize import factorize


def check(parts):
    distinct, codes = factorize(parts)
    expected, inverse = np.unique(np.concatenate(parts), return_inverse=True)
    np.testing.assert_array_equal(distinct, expected)
    np.testing.assert_array_equal(codes, inverse)


@pytest.mark.parametrize("dtype", [np.int64, np.uint64])
@given(data=st.data())
def test_equals_numpy(dtype, data):
    check(data.draw(st.lists(arrays(dtype, st.integers(0, 300)), min_size=1, max_size=3)))


def test_more_ids_than_the_first_table_holds():
    ids = np.random.default_rng(0).integers(-(2**62), 2**62, 1_200_000)
    check([ids, ids[::3].copy()])
