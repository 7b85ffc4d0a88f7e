"""Where the rows of a result's large tables are: on workers, in this process, or in files."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.arrow import as_lists, as_numpy
from wdcmm_dask.edges.parquet import read_columns, read_parquet
from wdcmm_dask.engine.runner import InlineRunner, Parts, Runner
from wdcmm_dask.storage.place import Place


@dataclass(frozen=True, eq=False)
class PartitionedTable:
    runner: Runner
    #: References to Arrow tables, or the places of Parquet files.
    parts: Parts

    def open(self) -> tuple[Runner, Parts]:
        self.runner.check_open()
        return self.runner, self.parts

    def whole(self, columns: list[str] | None = None) -> pa.Table:
        runner, parts = self.open()
        return pa.concat_tables(runner.collect(read_part, parts, columns=columns))

    def head(self) -> pa.Table:
        """The columns, with no row."""
        runner, parts = self.open()
        return runner.gather(runner.call(schema_of, parts[0])).empty_table()

    def fetched(self) -> PartitionedTable:
        """The same parts in this process, to outlive their cluster."""
        runner, parts = self.open()
        return PartitionedTable(InlineRunner(), runner.gather(parts))


@dataclass(frozen=True, eq=False)
class Derived:
    """A part that is made from others each time that it is read."""

    parts: Sequence[Any]
    change: Callable[..., pa.Table]


def read_part(part: pa.Table | Place | Derived, columns: list[str] | None = None) -> pa.Table:
    if isinstance(part, Derived):
        part = part.change(*part.parts)
    if isinstance(part, Place):
        return read_columns(part, columns)
    return part if columns is None else part.select(columns)


def shares_in(table: pa.Table, k: int) -> tuple[Any, Any]:
    """The shares and the cover of memberships in either form, as SciPy CSR arrays."""
    import scipy.sparse as sp

    lists = table["communities"].combine_chunks()
    offsets, members = np.array(lists.offsets), np.array(lists.flatten())
    pattern, shape = (members, offsets - offsets[0]), (len(table), k)
    cover = sp.csr_array((np.ones(len(members)), *pattern), shape)
    if "shares" in table.column_names:
        every = np.array(table["shares"].combine_chunks().flatten())
        return sp.csr_array(every.reshape(shape)), cover
    values = np.array(table["community_shares"].combine_chunks().flatten())
    return sp.csr_array((values, *pattern), shape).sorted_indices(), cover


def listed_shares(table: pa.Table) -> pa.ListArray:
    """Of memberships in either form: each node's share in each of its `communities`."""
    if "shares" not in table.column_names:
        return table["community_shares"].combine_chunks()
    lists = table["communities"].combine_chunks()
    every, offsets = as_numpy(pc.list_flatten(table["shares"])), as_numpy(lists.offsets)
    firsts = as_numpy(pc.list_parent_indices(lists)) * (len(every) // max(len(table), 1))
    return as_lists(offsets - offsets[0], every[firsts + as_numpy(lists.flatten())]).chunk(0)


def schema_of(part: pa.Table | Place | Derived) -> pa.Schema:
    if isinstance(part, Place):
        return read_parquet(part, lambda reader: reader.schema_arrow)
    return read_part(part).schema


def to_frame(part: pa.Table | Place | Derived) -> Any:
    """A pandas frame in which lists stay in Arrow, so that no node costs a Python object."""
    import pandas as pd

    from wdcmm_dask.results.arrow_columns import PortableArray, PortableDtype, needs_portable_dtype

    def pandas_type(kind: pa.DataType) -> Any:
        if needs_portable_dtype(kind):
            return PortableDtype(kind)
        plain = pa.types.is_integer(kind) or pa.types.is_floating(kind)
        if kind == pa.string():
            return pd.StringDtype("pyarrow")
        return None if plain else pd.ArrowDtype(kind)

    table = read_part(part)
    for at, field in enumerate(table.schema):
        if pa.types.is_list(field.type) and pa.types.is_fixed_size_binary(field.type.value_type):
            # pandas could not read such lists back from Parquet.
            table = table.set_column(at, field.name, table[at].cast(pa.list_(pa.binary())))
    frame = table.to_pandas(types_mapper=pandas_type)
    for name in {"corner", "lineage", "community"} & set(frame) if "node" not in frame else ():
        if table[name].null_count:
            # Plain pandas would turn ids into floats to make room for the null.
            frame[name] = PortableArray(table[name])
    if "parent" in frame:
        return frame.astype({"parent": "Int32"})
    return frame.astype({"community": "Int32"}) if "node" in frame else frame
