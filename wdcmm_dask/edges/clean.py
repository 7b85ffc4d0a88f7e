"""Validate the rows of a piece, and convert them to sources, targets and weights."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.arrow import as_arrow, as_numpy, is_number, is_string
from wdcmm_dask.edges import filters
from wdcmm_dask.edges.ids import (
    NULL_WORDS,
    IdColumn,
    Spelling,
    comparable,
    decoded,
    parse_integers,
)
from wdcmm_dask.edges.pieces import Piece, Rows
from wdcmm_dask.errors import InputError

MISSING_ID, INVALID_WEIGHT = "missing_id", "invalid_weight"
_NEARLY_ALL = 0.9
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


@dataclass(frozen=True)
class Fault:
    """The invalid rows of one piece that share a cause and a column."""

    cause: str
    origin: str
    column: str
    rows: int
    example: str
    #: The first invalid value that is text, other than a word for a missing value such as NULL.
    text: str | None


@dataclass(frozen=True)
class Edges:
    """The valid rows of a piece. Where there are none, `id_columns` is empty.

    Nodes that are listed without an edge come as a `source` or a `target`, with no `weight`.
    """

    source: pa.ChunkedArray
    target: pa.ChunkedArray
    weight: np.ndarray
    id_columns: list[IdColumn]
    faults: list[Fault]
    rows_read: int
    filtered: int
    skipped_lines: int = 0
    #: Whether the ids were only inferred to be integers, and become text if other ids are text.
    guessed: bool = False
    #: The number of rows that were skipped because this one of several target columns is empty.
    empty_targets: int = 0
    #: The layer of all these edges, or that of each.
    layer: str | pa.ChunkedArray = ""

    def as_guessed(self) -> "Edges":
        """Return the edges with any numeric ids marked as `guessed`, since two sides may differ."""
        return replace(self, guessed=any(is_number(each.working) for each in self.id_columns))

    def with_text_ids(self) -> "Edges":
        """Return the edges with `guessed` integer ids turned into text."""
        if not self.guessed:
            return self
        text = pa.large_string()
        columns = [replace(each, stored=text, working=text) for each in self.id_columns]
        source, target = self.source.cast(text), self.target.cast(text)
        return replace(self, source=source, target=target, id_columns=columns, guessed=False)


def read_edges(pieces: Sequence[Piece], spelling: Spelling) -> Iterator[tuple[str, Edges]]:
    """Yield the origin and the edges of each piece. A batch of small ones has its first origin."""
    for batch_key, group in groupby(pieces, lambda piece: piece.batch_key):
        first, *others = group
        batch = None
        if batch_key is not None and others:
            with suppress(InputError, pa.ArrowInvalid):
                batch = _check_rows(first.read(*others), first, spelling)
        if batch and not batch.faults:
            yield first.origin, batch
            continue
        # A batch with a fault is read again piece by piece, so that the message names the file.
        for piece in (first, *others):
            rows = piece.read()
            yield piece.origin, _check_rows(rows, piece, spelling)
            for end, nodes in enumerate(rows.nodes):
                if len(ids := spelling.applied(pa.chunked_array([nodes]), end).drop_null()):
                    yield piece.origin, _list_nodes(ids, end, rows.untyped, piece)


def _list_nodes(ids: pa.ChunkedArray, end: int, untyped: bool, piece: Piece) -> Edges:
    """Return node ids without weights: as sources if `end` is 0, and as targets if it is 1."""
    integers = parse_integers([ids]) if untyped else None
    ids, column = comparable(integers[0] if integers else ids, piece.origin, piece.columns.ids[end])
    source, target = (ids[:0], ids) if end else (ids, ids[:0])
    return Edges(source, target, np.empty(0, np.int8), [column], [], 0, 0, guessed=bool(integers))


def _check_rows(rows: Rows, piece: Piece, spelling: Spelling) -> Edges:
    """Filter the rows, and return the valid ones as edges with a record of the others."""
    columns, origin = piece.columns, piece.origin
    passed = filters.apply(columns.filters, rows.table, rows.untyped, origin)
    given = pa.Table.from_arrays([decoded(passed[name]) for name in columns.names], columns.names)
    table = given
    for end, name in enumerate(columns.names[:2]):
        table = table.set_column(end, name, spelling.applied(table[name], end))
    if columns.targets and (is_blank := _find_blank(table[columns.target])) is not None:
        table, given = table.filter(~is_blank), given.filter(~is_blank)
    if columns.weight is None:
        weight = np.ones(len(table), np.int8)
    else:
        weight = _parse_weights(table[columns.weight], origin, columns.weight)

    faults, valid = _find_faults(table, weight, given, piece)
    if faults:
        table, weight = table.take(as_arrow(np.flatnonzero(valid))), weight[valid]
    edges = Edges(
        table.column(0),
        table.column(1),
        weight,
        id_columns=[],
        faults=faults,
        rows_read=len(rows.table),
        filtered=len(rows.table) - len(passed),
        skipped_lines=rows.skipped_lines,
        empty_targets=len(passed) - len(given),
        layer=columns.layer_name,
    )
    if not len(table):
        return edges
    if columns.layer:
        edges = replace(edges, layer=_layer_names(table[columns.layer], origin, columns.layer))
    return _with_comparable_ids(edges, rows.untyped, piece)


def _find_faults(
    table: pa.Table, weight: np.ndarray, given: pa.Table, piece: Piece
) -> tuple[list[Fault], np.ndarray]:
    """Return the faults and a mask of the valid rows. `given` has the values to quote."""
    columns = piece.columns
    checks = [(MISSING_ID, name, _find_missing(table[name])) for name in columns.names[:2]]
    if columns.layer:
        checks.append((MISSING_ID, columns.layer, _find_blank(table[columns.layer])))
    if columns.weight is not None and weight.dtype != np.int8:
        checks.append((INVALID_WEIGHT, columns.weight, ~np.isfinite(weight)))
    faults, valid = [], np.ones(len(table), bool)
    for cause, name, bad in checks:
        if bad is not None and (bad := bad & valid).any():
            row = given.slice(int(bad.argmax()), 1).to_pylist()[0]
            example = ", ".join(f"{key}={value!r:.60}" for key, value in row.items())
            values = given[name].filter(bad).drop_null().unique()[:100].to_pylist()
            texts = (each for each in values if isinstance(each, str) and each not in NULL_WORDS)
            text = next(texts, None)
            faults.append(Fault(cause, piece.origin, name, int(bad.sum()), example, text))
            valid &= ~bad
    return faults, valid


def _with_comparable_ids(edges: Edges, untyped: bool, piece: Piece) -> Edges:
    """Return the edges with their ids in a working type, and with `id_columns` filled in."""
    columns, ends = piece.columns, [edges.source, edges.target]
    has_text_folder = any(value.type == pa.string() for _, value in columns.constants)
    if has_text_folder and not untyped and sum(is_number(end.type) for end in ends) == 1:
        # Where a folder gives one end as text, such as 01, the other end's numbers are text too.
        ends = [end.cast(pa.string()) for end in ends]
    _check_precision(ends, columns.names, piece.origin)
    integers = parse_integers(ends) if untyped else None
    source, source_column = comparable((integers or ends)[0], piece.origin, columns.source)
    target, target_column = comparable((integers or ends)[1], piece.origin, columns.target)
    found = [source_column, target_column]
    return replace(edges, source=source, target=target, id_columns=found, guessed=bool(integers))


def _check_precision(ends: list[pa.ChunkedArray], names: list[str], origin: str) -> None:
    """Refuse floats that are too large to equal the integers in the other column."""
    for name, ids, others in zip(names, ends, ends[::-1], strict=False):
        if pa.types.is_floating(ids.type) and not pa.types.is_floating(others.type):
            largest, exact = pc.max(pc.abs(ids)).as_py(), 2 ** (53 if ids.type == "float64" else 24)
            if largest > exact:
                raise InputError(
                    f"Column {name!r} of {origin} holds ids such as {largest:.0f} as floats, which "
                    f"lose the last digits of those above {exact:,}. Store them as integers."
                )


def refusal(faults: list[Fault], read: int) -> InputError:
    """Return one error for all the invalid rows of a run that has read `read` rows."""
    first, rows = faults[0], sum(fault.rows for fault in faults)
    problem = "is missing" if first.cause == MISSING_ID else "is not a finite number"
    # A weight such as $5 or 12% belongs to a real edge, so dropping its row is not advised.
    if text := next((each.text for each in faults if each.text is not None), None):
        remedy = f"Write each weight as a plain number, which {text!r:.60} is not."
    elif rows < _NEARLY_ALL * read:
        remedy = "Correct the input, or leave such rows out with --invalid drop."
    else:
        remedy = "Check that the right columns are read."
    # Where some rows do have a weight, --unweighted would lose it, and its sign.
    is_no_weight = first.cause == INVALID_WEIGHT and rows >= _NEARLY_ALL * read
    if is_no_weight and not re.search(r"[\d+-]", text or ""):
        remedy += " If the column is no weight, use --unweighted."
    return InputError(
        f"{rows:,} {'row has' if rows == 1 else 'rows have'} a missing id or an invalid weight. "
        f"For example, in {first.origin}, column {first.column!r} {problem} in the row "
        f"({first.example}). {remedy}"
    )


def _find_missing(ids: pa.ChunkedArray) -> np.ndarray | None:
    if not ids.null_count and not pa.types.is_floating(ids.type):
        return None
    return ids.is_null(nan_is_null=True).to_numpy()


def _find_blank(values: pa.ChunkedArray) -> np.ndarray | None:
    """Return a mask of the missing or blank values, or None if there are none."""
    is_empty = values.is_null(nan_is_null=True)
    if is_string(values.type):
        is_blank = pc.or_(pc.equal(pc.binary_length(values), 0), pc.utf8_is_space(values))
        is_empty = pc.or_kleene(is_empty, is_blank)
    return is_empty.to_numpy() if pc.any(is_empty).as_py() else None


def _layer_names(values: pa.ChunkedArray, origin: str, name: str) -> pa.ChunkedArray:
    try:
        return values.cast(pa.large_string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        raise InputError(
            f"Column {name!r} of {origin} has the type {values.type}, which cannot name a layer. "
            "Give --layer a column of text or numbers."
        ) from None


def _parse_weights(values: pa.ChunkedArray, origin: str, name: str) -> np.ndarray:
    """Return the weights in the narrowest exact type, with NaN for what is not a number."""
    kind = values.type
    if is_string(kind):
        try:
            values = values.cast(pa.float64())
        except pa.ArrowInvalid:
            text = pc.utf8_trim_whitespace(values)
            values = pc.if_else(pc.match_substring_regex(text, _NUMBER), text, None)
    elif not (is_number(kind) or pa.types.is_boolean(kind) or pa.types.is_null(kind)):
        raise InputError(
            f"Column {name!r} of {origin} has the type {kind}, which cannot be a weight. "
            "Name a numeric column with --weight, or use --unweighted."
        )
    if values.type != pa.float64():
        values = values.cast(pa.float64(), safe=False)
    if values.null_count:
        values = values.fill_null(np.nan)
    return np.concatenate([np.empty(0, np.int8), *map(_downcast, map(as_numpy, values.chunks))])


def _downcast(weight: np.ndarray) -> np.ndarray:
    for dtype in (np.int8, np.float32):
        with np.errstate(all="ignore"):
            narrow = weight.astype(dtype)
        if np.array_equal(narrow, weight):
            return narrow
    return weight
