"""Moving numbers between Arrow and NumPy without a copy.

Arrow's own conversions import pandas, which costs a small run a third of its time.
"""

import numpy as np
import pyarrow as pa

_DTYPES = {
    pa.from_numpy_dtype(dtype): np.dtype(dtype) for dtype in ("i4", "u4", "i8", "u8", "f4", "f8")
}


def as_numpy(array: pa.Array) -> np.ndarray:
    """A view of a numeric array that has no nulls."""
    dtype = _DTYPES[array.type]
    if not len(array):
        return np.empty(0, dtype)
    return np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * dtype.itemsize)


def as_bytes(texts: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Views of the offsets and the bytes of a string or binary array."""
    _, offsets, data = texts.buffers()
    width = 4 if texts.type in (pa.string(), pa.binary()) else 8
    return (
        np.frombuffer(offsets, f"i{width}", len(texts) + 1, width * texts.offset),
        np.frombuffer(data or bytearray(), np.uint8),
    )


def as_arrow(values: np.ndarray, valid: np.ndarray | None = None) -> pa.Array:
    """A view of a contiguous numeric array, null where `valid` is false."""
    bitmap = None if valid is None else pa.py_buffer(np.packbits(valid, bitorder="little"))
    kind = pa.from_numpy_dtype(values.dtype)
    return pa.Array.from_buffers(kind, len(values), [bitmap, pa.py_buffer(values)])


def as_flags(values: np.ndarray) -> pa.Array:
    return as_arrow(values.astype(np.int32)).cast(pa.bool_())


def as_text(value: str) -> pa.Scalar:
    content = value.encode()
    offsets = np.array([0, len(content)], np.int32)
    return pa.StringArray.from_buffers(1, pa.py_buffer(offsets), pa.py_buffer(content))[0]


def as_lists(offsets: np.ndarray, values: np.ndarray) -> pa.Array:
    """Lists with 32-bit offsets, in as many chunks as that takes."""
    step = max(1, (2**31 - 1) // max(1, int(np.diff(offsets).max(initial=0))))
    chunks = []
    for first in range(0, max(len(offsets) - 1, 1), step):
        own = offsets[first : first + step + 1]
        items = as_arrow(values[own[0] : own[-1]])
        chunks.append(pa.ListArray.from_arrays(as_arrow((own - own[0]).astype(np.int32)), items))
    return pa.chunked_array(chunks)
