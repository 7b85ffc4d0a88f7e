"""Hash a table's rows, to check that a partition that was computed twice came out the same."""

import numpy as np
import pyarrow as pa

from wdcmm_dask.arrow import as_bytes
from wdcmm_dask.edges.ids import decoded
from wdcmm_dask.kernels.hashing import hash_spans


def hash_rows(table: pa.Table) -> tuple[int, int]:
    """Return two hashes of the rows: one that ignores their order, and one that does not."""
    hashes = np.zeros(len(table), np.uint64)
    for column in table.columns:
        first = 0
        for chunk in decoded(column).chunks:
            offsets, data = _value_bytes(chunk)
            # numba would compile the kernel twice, for writable and for read-only buffers.
            data.flags.writeable = False
            is_valid = chunk.is_valid().to_numpy(zero_copy_only=False)
            hash_spans(offsets, data, is_valid, hashes[first : first + len(chunk)])
            first += len(chunk)
    return int(hashes.sum()), int(hashes @ np.arange(1, 2 * len(table), 2, dtype=np.uint64))


def _value_bytes(values: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Return the offset at which each value's bytes begin, and the bytes."""
    if pa.types.is_null(values.type) or pa.types.is_nested(values.type) or not len(values):
        # There is nothing to hash, or the column is refused when the rows are read.
        return np.zeros(len(values) + 1, np.int64), np.empty(0, np.uint8)
    if values.type in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary()):
        offsets, data = as_bytes(values)
        return offsets.astype(np.int64), data
    values = values.cast(pa.uint8()) if pa.types.is_boolean(values.type) else values
    offsets = values.type.byte_width * np.arange(values.offset, values.offset + len(values) + 1)
    return offsets, np.frombuffer(values.buffers()[1], np.uint8)
