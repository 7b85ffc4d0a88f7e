"""Read the memberships that a user brings, in any form, into rows of node, community and share."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.arrow import as_lists
from wdcmm_dask.edges.discovery import as_location, find_files
from wdcmm_dask.edges.file import File
from wdcmm_dask.edges.formats import Inspector, is_parquet
from wdcmm_dask.edges.ids import decoded
from wdcmm_dask.edges.parquet import read_whole
from wdcmm_dask.edges.tables.catalog import names_table
from wdcmm_dask.engine.dask_collections import map_partitions
from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.errors import InputError
from wdcmm_dask.graph.nodes import Nodes, key_values
from wdcmm_dask.spec.options import MAX_LEVELS, ReadOptions, whole_number

_ORIGIN = "the memberships"
_LISTED_SHARES = "community_shares"
_FORMS = ("shares", "communities", "community")
#: A text file has the usual header, or none, or one with other names.
_TEXT_READINGS = ReadOptions("node", "community"), ReadOptions("1", "2"), ReadOptions(header="yes")


def matched_memberships(
    given: Any, nodes: Nodes, runner: Runner, level: int | None = None
) -> tuple[Parts, pa.Array]:
    """Return a table for each block, and the communities' labels.

    Its columns are `node`, its `row` in the block (null if it has none), `community`, `share`
    (null where none is given) and `member` (null where the share must decide).
    """
    numeric = not any(column.is_text for column in nodes.columns)
    form = {"keys": nodes.keys, "level": level}
    if hasattr(given, "to_delayed"):
        rows = map_partitions(runner, _to_long_form, given, **form)
    else:
        rows = runner.map(_to_long_form, _tables(given, runner, numeric), **form)
    labels = pc.unique(pa.chunked_array(runner.collect(_labels, rows)))
    return nodes.match(runner, rows, _ORIGIN), labels


def _tables(given: Any, runner: Runner, numeric: bool) -> Parts:
    if isinstance(given, str | os.PathLike) or names_table(given):
        files = runner.gather(runner.call(find_files, [as_location(given)], []))
        return runner.map(_read_file, files, numeric=numeric)
    if hasattr(given, "columns"):
        return [given]
    if hasattr(given, "to_dict"):
        given = given.dropna().to_dict()
    try:
        if isinstance(given, list) and given and isinstance(given[0], int | str):
            given = np.array(given)
        if isinstance(given, np.ndarray):
            is_matrix = given.ndim == 2 and given.shape[1] > 1
            column = {"shares": _row_lists(given)} if is_matrix else {"community": given.ravel()}
            return [pa.table({"node": np.arange(len(given)), **column})]
        if isinstance(given, Mapping):
            values = pa.array(list(given.values()))
            kind = values.type
            are_shares = pa.types.is_list(kind) and pa.types.is_floating(kind.value_type)
            name = "shares" if are_shares else "community"
            return [pa.table({"node": list(given), name: values})]
        if isinstance(given, Iterable) and not hasattr(given, "tocoo"):
            members = pa.array([list(nodes) for nodes in given] or [[]])
            communities = pc.list_parent_indices(members)
            return [pa.table({"node": members.flatten(), "community": communities})]
    except (TypeError, ValueError, pa.ArrowException) as error:
        raise InputError(
            f"Cannot read {_ORIGIN}: {error}. Give one set of ids for each community."
        ) from error
    raise InputError(
        f"Cannot read {_ORIGIN} from this {type(given).__name__}. Give a Result, a file, a table, "
        "a mapping from node to community, or a list of node sets."
    )


def _row_lists(matrix: np.ndarray) -> pa.ChunkedArray:
    return as_lists(np.arange(len(matrix) + 1) * matrix.shape[1], matrix.astype(float).ravel())


def _read_file(file: File, numeric: bool) -> pa.Table:
    """Read Parquet as it is, and text as edges from nodes to communities, weighted by shares."""
    if is_parquet(file := file.pinned()):
        return read_whole(file)
    try:
        table = _text_table(file)
        return table.set_column(0, "node", table["node"].cast(pa.int64())) if numeric else table
    except (InputError, pa.ArrowInvalid) as error:
        raise InputError(
            f"Cannot read {file.place} as memberships, which in text are rows of node, community "
            f"and perhaps share, with the graph's ids. As a table: {str(error).split('. ')[0]}."
        ) from None


def _text_table(file: File) -> pa.Table:
    for options in _TEXT_READINGS:
        try:
            found = Inspector(options, [])(file)
            break
        except InputError:
            if options is _TEXT_READINGS[-1]:
                raise
    if found and (share := _share_column(found.columns.unused)):
        found = Inspector(replace(options, weight=share), [])(file)
    if not found or not found.pieces:
        raise InputError("it has no rows")
    if found.columns.target.casefold() in _FORMS[:2]:
        raise InputError(f"its column {found.columns.target!r} holds lists, which need Parquet")
    table = pa.concat_tables(piece.read().table for piece in found.pieces)
    table = table.select(found.columns.names)
    return table.rename_columns(["node", "community", "share"][: table.num_columns])


def _share_column(numeric: Sequence[str]) -> str | None:
    """Return which of these numeric columns holds the shares, or None if there are none."""
    known = [name for name in numeric if name.casefold() in ("share", "weight")]
    if numeric and not known:
        raise InputError(
            f"The column {numeric[0]!r} may hold the shares: call it 'share', or leave it out."
        )
    return known[0] if known else None


def _to_long_form(table: Any, keys: Sequence[str], level: int | None) -> pa.Table:
    names = list(getattr(table, "column_names", None) or table.columns)
    if "node" not in names or not any(form in names for form in _FORMS):
        raise InputError(
            f"The memberships have the columns {', '.join(map(repr, names))}. "
            "They need 'node', and 'shares', 'communities' or 'community'."
        )
    if not isinstance(table, pa.Table):
        known = ("node", *keys, "path", _LISTED_SHARES, *_FORMS)
        used = [name for name in names if name in known or table[name].dtype.kind in "iuf"]
        table = pa.Table.from_pandas(table[used], preserve_index=False)
    nodes = pa.table({"node": decoded(table["node"])})
    for key in (key for key in keys if key in names):
        nodes = nodes.append_column(key, key_values(key, table[key], _ORIGIN))
    if level is not None:
        return _at_level(table, nodes, level)
    listed = next((name for name in _FORMS[1:] if name in names), None)
    parts = []
    # A result with many communities has the column `shares`, but leaves it null.
    if "shares" in names and not (listed and table["shares"].null_count == len(table)):
        lists = table["shares"].combine_chunks()
        if not pa.types.is_nested(lists.type):
            raise InputError("The column 'shares' holds no lists. For one share, call it 'share'.")
        owners = pc.list_parent_indices(lists).to_numpy()
        columns = np.arange(len(owners)) - np.searchsorted(owners, owners)
        shares = _check_shares(lists.flatten())
        held = np.flatnonzero(shares)
        member = False if listed else None
        parts.append(
            _as_rows(nodes.take(owners[held]), pa.array(columns[held]), shares[held], member)
        )
    if listed:
        labels = decoded(table[listed]).combine_chunks()
        if pa.types.is_nested(labels.type):
            nodes, labels = nodes.take(pc.list_parent_indices(labels)), labels.flatten()
            if not parts and _LISTED_SHARES in names:
                return _as_rows(nodes, labels, _listed_shares(table), True)
        elif not parts and (share := _share_column(_possible_shares(table))):
            return _as_rows(nodes, labels, _check_shares(table[share]), None)
        parts.append(_as_rows(nodes, labels, np.zeros(len(labels)) if parts else None, True))
    return pa.concat_tables(parts)


def _at_level(table: pa.Table, nodes: pa.Table, level: int) -> pa.Table:
    if "path" not in table.column_names or not pa.types.is_nested(table["path"].type):
        raise InputError("The truth has no list `path`, and so no levels. Leave --truth-level out.")
    lengths = pc.list_value_length(table["path"]).fill_null(0)
    is_placed = pc.greater(lengths, 0)
    depth = pc.min(lengths.filter(is_placed)).as_py() or 1
    level = whole_number("truth_level", level, 0, depth - 1 if len(table) else MAX_LEVELS)
    labels = pc.list_element(table["path"].filter(is_placed), level).combine_chunks()
    return _as_rows(nodes.filter(is_placed), labels, None, True)


def _listed_shares(table: pa.Table) -> np.ndarray:
    lengths = (pc.list_value_length(table[name]) for name in (_LISTED_SHARES, "communities"))
    if not pa.types.is_nested(table[_LISTED_SHARES].type) or not pa.ChunkedArray.equals(
        *(each.cast(pa.int64()) for each in lengths)
    ):
        raise InputError(f"{_LISTED_SHARES!r} must list one share for each of 'communities'.")
    return _check_shares(table[_LISTED_SHARES].combine_chunks().flatten())


def _possible_shares(table: pa.Table) -> list[str]:
    return [
        field.name
        for field in table.schema
        if field.name not in ("node", *_FORMS)
        and (field.name.casefold() in ("share", "weight") or pa.types.is_floating(field.type))
    ]


def _check_shares(values: Any) -> np.ndarray:
    try:
        shares = np.asarray(values.cast(pa.float64()))
        wrong = shares[~(shares >= 0) | np.isinf(shares)][:1].tolist()
    except pa.ArrowException as error:
        wrong = [error]
    if wrong:
        raise InputError(
            f"A share must be a number from 0 up, and one is {wrong[0]}. "
            "Give a row for each node and community."
        )
    return shares


def _as_rows(
    nodes: pa.Table, labels: pa.Array, shares: np.ndarray | None, member: bool | None
) -> pa.Table:
    columns = {
        **dict(zip(nodes.column_names, nodes.columns, strict=True)),
        "community": labels.cast(pa.string()),
        "share": pa.nulls(len(labels), pa.float64()) if shares is None else shares,
        "member": pa.repeat(pa.scalar(member, pa.bool_()), len(labels)),
    }
    return pa.table(columns).filter(labels.is_valid())


def _labels(rows: pa.Table) -> pa.Array:
    return pc.unique(rows["community"])


def as_matrices(matched: pa.Table, rows: int, labels: pa.Array) -> tuple[Any, Any]:
    """Return a block's shares, which sum to 1 or 0, and its cover, as SciPy sparse arrays."""
    import scipy.sparse as sp

    matched = matched.filter(matched["row"].is_valid())
    row, column = matched["row"].to_numpy(), pc.index_in(matched["community"], labels).to_numpy()

    def gathered(values: pa.ChunkedArray) -> Any:
        found = sp.csr_array((values.to_numpy().astype(float), (row, column)), (rows, len(labels)))
        found.eliminate_zeros()
        return found

    shares = gathered(matched["share"].fill_null(0)) + gathered(matched["share"].is_null()).sign()
    shares.data /= np.repeat(shares.sum(axis=1), np.diff(shares.indptr))
    is_undecided = gathered(matched["member"].is_null()).sign()
    by_share = is_undecided * shares >= 1 / max(len(labels), 1) - 1e-6
    return shares, (gathered(matched["member"].fill_null(False)) + by_share).sign()
