import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from wdcmm_dask.graph import numbering
from wdcmm_dask.graph.numbering import number_ids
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


def test_enough_ids_for_the_table_to_grow_twice():
    ids = np.random.default_rng(0).integers(-(2**62), 2**62, 1_200_000)
    check([ids, ids[::3].copy()])


def check_texts(texts, kind):
    whole = pa.array(texts, kind)
    distinct, codes = number_ids([whole[:1], whole[1:]])
    assert distinct.type == kind
    assert distinct.to_pylist() == sorted(set(texts))
    assert distinct.take(codes).to_pylist() == texts


# Few pieces make long common prefixes, and texts that differ only by a closing zero byte.
PIECES = st.sampled_from([b"", b"\0", b"a", b"\xff", b"abcdef", b"abcdefg", b"\0" * 7])


@given(st.lists(st.lists(PIECES, max_size=5).map(b"".join), max_size=80))
def test_bytes_are_numbered_as_python_sorts_them(texts):
    check_texts(texts, pa.large_binary())


@given(st.lists(st.text(), max_size=40))
def test_texts_are_numbered_as_python_sorts_them(texts):
    check_texts(texts, pa.large_string())


def test_many_repeated_texts_behind_one_prefix():
    numbers = np.random.default_rng(0).integers(30_000, size=100_000)
    check_texts([f"accounts/é/{number}" for number in numbers], pa.large_string())


def test_texts_with_one_hash_stay_apart(monkeypatch):
    def by_length(offsets, data):
        return np.diff(offsets).astype(np.uint64)

    monkeypatch.setattr(numbering, "hash_texts", by_length)
    check_texts(["bb", "a", "ab", "a", "bb", "c"], pa.large_string())
