"""Tests of Arrow's types, and conversions between Arrow and NumPy that make no copy.

Arrow's own conversions import pandas, which costs a small run a third of its time.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_DTYPES = {
    pa.from_numpy_dtype(dtype): np.dtype(dtype) for dtype in ("i4", "u4", "i8", "u8", "f4", "f8")
}


def is_string(kind: pa.DataType) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind)


def is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def as_numpy(array: pa.Array | pa.ChunkedArray, null: int = -1) -> np.ndarray:
    """Return numbers or booleans, as a view if possible, with `null` for missing values."""
    if array.type == pa.bool_():
        return as_numpy(array.cast(pa.int32()), 0) > 0
    dtype = _DTYPES[array.type]
    if not len(array):
        return np.empty(0, dtype)
    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    if array.null_count:
        array = array.fill_null(as_arrow(np.array([null], dtype))[0])
    return np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * dtype.itemsize)


def as_bytes(texts: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Return views of the offsets and the bytes of a string or binary array."""
    _, offsets, data = texts.buffers()
    width = 4 if texts.type in (pa.string(), pa.binary()) else 8
    return (
        np.frombuffer(offsets, f"i{width}", len(texts) + 1, width * texts.offset),
        np.frombuffer(data or bytearray(), np.uint8),
    )


def as_arrow(values: np.ndarray, valid: np.ndarray | None = None) -> pa.Array:
    """Return numbers as an Arrow array, a view if it can be, with null where `valid` is false."""
    values = np.ascontiguousarray(values)
    bitmap = None if valid is None else pa.py_buffer(np.packbits(valid, bitorder="little"))
    kind = pa.from_numpy_dtype(values.dtype)
    return pa.Array.from_buffers(kind, len(values), [bitmap, pa.py_buffer(values)])


def as_flags(values: np.ndarray) -> pa.Array:
    return as_arrow(values.astype(np.int32)).cast(pa.bool_())


def as_text(value: str) -> pa.Scalar:
    content = value.encode()
    offsets = np.array([0, len(content)], np.int32)
    return pa.StringArray.from_buffers(1, pa.py_buffer(offsets), pa.py_buffer(content))[0]


def as_texts(values: Sequence[str]) -> pa.Array:
    """Return a string array. This is slow, and only for a few values."""
    return pa.concat_arrays([pa.repeat(as_text(value), 1) for value in values])


def as_lists(offsets: np.ndarray, values: np.ndarray) -> pa.Array:
    """Return a list array with 32-bit offsets, in as many chunks as those need."""
    step = max(1, (2**31 - 1) // max(1, int(np.diff(offsets).max(initial=0))))
    chunks = []
    for first in range(0, max(len(offsets) - 1, 1), step):
        own = offsets[first : first + step + 1]
        items = as_arrow(values[own[0] : own[-1]])
        chunks.append(pa.ListArray.from_arrays(as_arrow((own - own[0]).astype(np.int32)), items))
    return pa.chunked_array(chunks)


def in_hex(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return a binary column as hexadecimal text."""
    values = column.cast(pa.large_binary()).fill_null(b"").combine_chunks()
    offsets, content = as_bytes(values)
    buffers = [None, pa.py_buffer(2 * offsets), pa.py_buffer(content.tobytes().hex().encode())]
    texts = pa.Array.from_buffers(pa.large_string(), len(values), buffers)
    return pc.if_else(column.is_valid(), texts, None)
