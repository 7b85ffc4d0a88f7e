"""Check the rows of a piece, and bring them to (source, target, weight)."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.arrow import as_arrow, as_numpy
from wdcmm_dask.edges import filters
from wdcmm_dask.edges.columns import is_number
from wdcmm_dask.edges.ids import (
    NULL_WORDS,
    IdColumn,
    Spelling,
    comparable,
    decoded,
    spelled_integers,
)
from wdcmm_dask.edges.pieces import Piece, Rows
from wdcmm_dask.errors import InputError

MISSING_ID, INVALID_WEIGHT = "missing_id", "invalid_weight"
_NEARLY_ALL = 0.9
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


@dataclass(frozen=True)
class Fault:
    """Rows of one piece that are not edges."""

    cause: str
    origin: str
    column: str
    rows: int
    example: str
    #: The first of their values that is text, and no word for a missing one.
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
    #: Whether integer ids become text beside other text, as those that a text file spells do.
    guessed: bool = False
    #: The rows in which one of several targets is empty.
    empty_targets: int = 0
    #: The layer of all these edges, or that of each.
    layer: str | pa.ChunkedArray = ""

    def as_guessed(self) -> "Edges":
        """For two sides, whose ids need not be of one type."""
        return replace(self, guessed=any(is_number(each.working) for each in self.id_columns))

    def with_text_ids(self) -> "Edges":
        if not self.guessed:
            return self
        text = pa.large_string()
        columns = [replace(each, stored=text, working=text) for each in self.id_columns]
        source, target = self.source.cast(text), self.target.cast(text)
        return replace(self, source=source, target=target, id_columns=columns, guessed=False)


def read_edges(pieces: Sequence[Piece], spelling: Spelling) -> Iterator[tuple[str, Edges]]:
    """Origins and their edges. Small pieces that are alike count as one, the first."""
    for likeness, group in groupby(pieces, lambda piece: piece.likeness):
        first, *others = group
        joint = None
        if likeness is not None and others:
            with suppress(InputError, pa.ArrowInvalid):
                joint = _checked(first.read(*others), first, spelling)
        if joint and not joint.faults:
            yield first.origin, joint
        else:
            # One by one, a fault is told with its file.
            for piece in (first, *others):
                yield from _with_lists(piece, spelling)


def _with_lists(piece: Piece, spelling: Spelling) -> Iterator[tuple[str, Edges]]:
    rows = piece.read()
    lists = [Rows(each, rows.untyped, lists_nodes=True) for each in rows.node_lists if len(each)]
    return ((piece.origin, _checked(each, piece, spelling)) for each in (rows, *lists))


def _checked(rows: Rows, piece: Piece, spelling: Spelling) -> Edges:
    columns, origin = piece.columns, piece.origin
    if rows.lists_nodes:
        (name,) = rows.table.column_names
        ids = spelling.applied(rows.table[name], name != columns.source).drop_null()
        integers = spelled_integers([ids]) if rows.untyped else None
        ids, column = comparable(integers[0] if integers else ids, origin, name)
        source, target = (ids, ids[:0]) if name == columns.source else (ids[:0], ids)
        return Edges(source, target, np.empty(0, np.int8), [column], [], 0, 0, 0, bool(integers))
    table = filters.apply(piece.filters, rows.table, rows.untyped, origin)
    counts = len(rows.table), len(rows.table) - len(table), rows.skipped_lines
    table = pa.Table.from_arrays([decoded(table[name]) for name in columns.names], columns.names)
    given = table
    for end, name in enumerate(columns.names[:2]):
        table = table.set_column(end, name, spelling.applied(table[name], end))
    if columns.targets and (is_empty := _empty(table[columns.target])) is not None:
        table, given = table.filter(~is_empty), given.filter(~is_empty)
    more: dict[str, Any]
    more = {"empty_targets": counts[0] - counts[1] - len(table), "layer": columns.layer_name}
    checks = [(MISSING_ID, name, _missing(table[name])) for name in columns.names[:2]]
    if columns.layer:
        checks.append((MISSING_ID, columns.layer, _empty(table[columns.layer])))
    if columns.weight is None:
        weight = np.ones(len(table), np.int8)
    else:
        weight = _numbers(table[columns.weight], origin, columns.weight)
        if weight.dtype != np.int8:
            checks.append((INVALID_WEIGHT, columns.weight, ~np.isfinite(weight)))

    faults = []
    valid = np.ones(len(table), bool)
    for cause, name, bad in checks:
        if bad is not None and (bad := bad & valid).any():
            row = given.slice(int(bad.argmax()), 1).to_pylist()[0]
            example = ", ".join(f"{key}={value!r:.60}" for key, value in row.items())
            values = given[name].filter(bad).drop_null().unique()[:100].to_pylist()
            texts = (each for each in values if isinstance(each, str) and each not in NULL_WORDS)
            faults.append(Fault(cause, origin, name, int(bad.sum()), example, next(texts, None)))
            valid &= ~bad
    if faults:
        table, weight = table.take(as_arrow(np.flatnonzero(valid))), weight[valid]
    ends = table.columns[:2]
    if not len(table):
        return Edges(ends[0], ends[1], weight, [], faults, *counts, **more)
    if columns.layer:
        more["layer"] = _layer_names(table[columns.layer], origin, columns.layer)

    if not rows.untyped and any(value.type == pa.string() for _, value in columns.constants):
        ends = _beside_text(ends)
    _check_precision(ends, columns.names, origin)
    integers = spelled_integers(ends) if rows.untyped else None
    source, source_column = comparable((integers or ends)[0], origin, columns.source)
    target, target_column = comparable((integers or ends)[1], origin, columns.target)
    id_columns = [source_column, target_column]
    return Edges(source, target, weight, id_columns, faults, *counts, integers is not None, **more)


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


def _beside_text(ends: list[pa.ChunkedArray]) -> list[pa.ChunkedArray]:
    """Where a folder gives one end as text, such as 01, the other end's numbers are text too."""
    if sum(is_number(end.type) for end in ends) != 1:
        return ends
    return [end.cast(pa.string()) for end in ends]


def refusal(faults: list[Fault], read: int) -> InputError:
    """One message for all the invalid rows of a run, which has `read` rows in all."""
    first, rows = faults[0], sum(fault.rows for fault in faults)
    problem = "is missing" if first.cause == MISSING_ID else "is not a finite number"
    # A weight such as $5 or 12% is a true edge's, which must not be left out.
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


def _missing(ids: pa.ChunkedArray) -> np.ndarray | None:
    if not ids.null_count and not pa.types.is_floating(ids.type):
        return None
    return ids.is_null(nan_is_null=True).to_numpy()


def _empty(values: pa.ChunkedArray) -> np.ndarray | None:
    """Return which values are missing or blank; None if none is."""
    is_empty = values.is_null(nan_is_null=True)
    if values.type in (pa.string(), pa.large_string()):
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


def _numbers(values: pa.ChunkedArray, origin: str, name: str) -> np.ndarray:
    """The weights in the narrowest type that holds them, with NaN for whatever is not a number."""
    kind = values.type
    if kind in (pa.string(), pa.large_string()):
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
    return np.concatenate([np.empty(0, np.int8), *map(_narrowed, map(as_numpy, values.chunks))])


def _narrowed(weight: np.ndarray) -> np.ndarray:
    for dtype in (np.int8, np.float32):
        with np.errstate(all="ignore"):
            narrow = weight.astype(dtype)
        if np.array_equal(narrow, weight):
            return narrow
    return weight
