"""The types of attributes: text, ordered values such as numbers and dates, and lists of tags."""

import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.arrow import in_hex, is_number
from wdcmm_dask.edges.ids import decoded
from wdcmm_dask.errors import InputError


def to_plain(values: pa.ChunkedArray, name: str, origin: str) -> pa.ChunkedArray:
    """Return a column as text, numbers, dates or lists of text, with null where missing."""
    values = decoded(values)
    kind = values.type
    if pa.types.is_integer(kind):
        return values
    if is_number(kind):
        values = values.cast(pa.float64(), safe=False)
        return pc.if_else(pc.is_finite(values), values, None)
    if pa.types.is_date(kind) or pa.types.is_timestamp(kind):
        return values.cast(pa.date32(), safe=False)
    if "binary" in str(kind) and not pa.types.is_nested(kind):
        values = in_hex(values)
    try:
        return values.cast(pa.list_(pa.string()) if pa.types.is_nested(kind) else pa.string())
    except pa.ArrowException:
        raise InputError(
            f"Column {name!r} of {origin} has the type {kind}, which cannot be shown. Name a "
            "column of text, numbers, dates or lists of those."
        ) from None


def as_label(values: pa.ChunkedArray) -> pa.ChunkedArray:
    is_list = pa.types.is_list(values.type)
    return pc.binary_join(values, ", ") if is_list else values.cast(pa.string())


def is_ordered(kind: pa.DataType) -> bool:
    return is_number(kind) or pa.types.is_date(kind)
