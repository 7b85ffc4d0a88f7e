"""Check the rows of a piece, and bring them to (source, target, weight)."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.edges import filters
from wdcmm_dask.edges.arrow import as_arrow, as_numpy
from wdcmm_dask.edges.columns import is_number
from wdcmm_dask.edges.ids import IdColumn, comparable, decoded
from wdcmm_dask.edges.pieces import Piece
from wdcmm_dask.errors import InputError

MISSING_ID, INVALID_WEIGHT = "missing_id", "invalid_weight"
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


@dataclass(frozen=True)
class Fault:
    """Rows of one piece that are not edges."""

    cause: str
    origin: str
    column: str
    rows: int
    example: str


@dataclass(frozen=True)
class Edges:
    """The valid rows of a piece. Where there are none, `id_columns` is empty."""

    source: pa.ChunkedArray
    target: pa.ChunkedArray
    weight: np.ndarray
    id_columns: list[IdColumn]
    faults: list[Fault]
    rows_read: int
    filtered: int


def read_edges(piece: Piece) -> Edges:
    table, columns, origin = piece.read(), piece.columns, piece.origin
    rows_read = len(table)
    table = filters.apply(piece.filters, table, origin)
    filtered = rows_read - len(table)
    table = pa.Table.from_arrays([decoded(table[name]) for name in columns.names], columns.names)
    weight = np.ones(len(table))
    checks = [(MISSING_ID, name, _missing(table[name])) for name in columns.names[:2]]
    if columns.weight is not None:
        weight = _numbers(table[columns.weight], origin, columns.weight)
        checks.append((INVALID_WEIGHT, columns.weight, ~np.isfinite(weight)))

    faults = []
    valid = np.ones(len(table), bool)
    for cause, name, bad in checks:
        if bad is not None and (bad := bad & valid).any():
            row = table.slice(int(bad.argmax()), 1).to_pylist()[0]
            example = ", ".join(f"{key}={value!r:.60}" for key, value in row.items())
            faults.append(Fault(cause, origin, name, int(bad.sum()), example))
            valid &= ~bad
    if faults:
        table, weight = table.take(as_arrow(np.flatnonzero(valid))), weight[valid]
    if not len(table):
        return Edges(table.column(0), table.column(1), weight, [], faults, rows_read, filtered)

    source, source_column = comparable(table.column(0), origin, columns.source)
    target, target_column = comparable(table.column(1), origin, columns.target)
    return Edges(
        source, target, weight, [source_column, target_column], faults, rows_read, filtered
    )


def refusal(faults: list[Fault]) -> InputError:
    """One message for all the invalid rows of a run."""
    first = faults[0]
    rows = sum(fault.rows for fault in faults)
    problem = "is missing" if first.cause == MISSING_ID else "is not a finite number"
    return InputError(
        f"{rows:,} {'row has' if rows == 1 else 'rows have'} a missing id or an invalid weight. "
        f"For example, in {first.origin}, column {first.column!r} {problem} in the row "
        f"({first.example}). Correct the input, or leave such rows out with --invalid drop."
    )


def _missing(ids: pa.ChunkedArray) -> np.ndarray | None:
    if not ids.null_count and not pa.types.is_floating(ids.type):
        return None
    return ids.is_null(nan_is_null=True).to_numpy()


def _numbers(values: pa.ChunkedArray, origin: str, name: str) -> np.ndarray:
    """The weights as float64, with NaN for whatever is not a number."""
    kind = values.type
    if kind in (pa.string(), pa.large_string()):
        text = pc.utf8_trim_whitespace(values)
        values = pc.if_else(pc.match_substring_regex(text, _NUMBER), text, None)
    elif not (is_number(kind) or pa.types.is_boolean(kind) or pa.types.is_null(kind)):
        raise InputError(
            f"Column {name!r} of {origin} has the type {kind}, which cannot be a weight. "
            "Name a numeric column with --weight, or use --unweighted."
        )
    if kind != pa.float64():
        values = values.cast(pa.float64(), safe=False)
    if values.null_count:
        values = values.fill_null(np.nan)
    return as_numpy(values.combine_chunks())
