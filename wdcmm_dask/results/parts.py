"""A result's large tables, in parts that lie on workers, in this process, or in files."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.arrow import as_arrow, as_lists, as_numpy
from wdcmm_dask.edges.parquet import read_columns, read_parquet
from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.membership.shares import Cover, Shares
from wdcmm_dask.spec.results import TABLES
from wdcmm_dask.storage.place import Place


@dataclass(frozen=True, eq=False)
class PartitionedTable:
    runner: Runner
    #: References to Arrow tables, or the places of Parquet files.
    parts: Parts

    def collect(self, function: Callable[..., Any], **shared: Any) -> list[Any]:
        return self.runner.collect(function, self.parts, **shared)

    def map_on(self, runner: Runner, function: Callable[..., Any], **shared: Any) -> Parts:
        """Map over the parts on another runner's workers, or here if those cannot reach them."""
        if isinstance(self.parts[0], Place):
            is_reachable = runner.workers.all_see(self.parts[0])
        else:
            is_reachable = self.runner.workers.client is runner.workers.client
        if is_reachable:
            return runner.map(function, self.parts, **shared)
        return self.collect(function, **shared)

    def held_on(self, runner: Runner, columns: list[str] | None = None) -> PartitionedTable:
        """Return the table as read once, for several steps on another runner's workers."""
        return PartitionedTable(runner, self.map_on(runner, read_part, columns=columns))

    def whole(self, columns: list[str] | None = None) -> pa.Table:
        return pa.concat_tables(self.collect(read_part, columns=columns))

    def empty_table(self) -> pa.Table:
        return self.runner.gather(self.runner.call(_read_schema, self.parts[0])).empty_table()

    def fetch(self) -> PartitionedTable:
        """Return a copy in this process, which outlives the cluster."""
        return PartitionedTable(Runner(), self.runner.gather(self.parts))


@dataclass(frozen=True, eq=False)
class LazyPart:
    """A part that is computed from others each time that it is read."""

    parts: Sequence[Any]
    change: Callable[..., pa.Table]


def read_part(part: pa.Table | Place | LazyPart, columns: list[str] | None = None) -> pa.Table:
    if isinstance(part, LazyPart):
        part = part.change(*part.parts)
    if isinstance(part, Place):
        return read_columns(part, columns)
    return part if columns is None else part.select(columns)


def read_labels(part: Any) -> np.ndarray:
    """Return a copy of the column `community`, with −1 for an unassigned node."""
    return np.array(as_numpy(read_part(part, ["community"])["community"]))


def as_table(columns: Mapping[str, Any]) -> pa.Table:
    """Return a table of Arrow arrays. `pa.table` would import pandas."""
    return pa.Table.from_arrays(list(columns.values()), list(columns))


def with_columns(part: Any, **columns: Any) -> pa.Table:
    """Return a part with these columns, each in the place of its namesake or else at the end."""
    table = read_part(part)
    return as_table(dict(zip(table.column_names, table.columns, strict=True)) | columns)


def share_columns(shares: Shares, k: int, is_filled: bool) -> dict[str, pa.Array]:
    """Return the columns that all memberships have. `shares` is null unless `is_filled`."""
    cover, every = shares.cover, shares.every
    if is_filled and every is None:
        every = shares.as_rows(k)
        every[~shares.assigned] = 1 / k
    return {
        "community": as_arrow(shares.labels, shares.assigned),
        "communities": as_lists(cover.offsets, cover.communities),
        "community_shares": as_lists(cover.offsets, shares.values),
        "shares": pa.chunked_array([pa.nulls(len(cover), pa.list_(pa.float32()))])
        if every is None
        else as_lists(np.arange(len(cover) + 1) * k, every.ravel()),
    }


def cover_in(table: pa.Table) -> Cover:
    lists = table["communities"].combine_chunks()
    offsets = as_numpy(lists.offsets).astype(np.int64)
    return Cover(offsets - offsets[0], as_numpy(lists.flatten()).copy())


def list_values(table: pa.Table, name: str) -> np.ndarray:
    """Return the items of a column of lists."""
    return as_numpy(pc.list_flatten(table[name]))


def listed_shares(table: pa.Table) -> Shares:
    return Shares(cover_in(table), list_values(table, "community_shares").copy())


def shares_in(table: pa.Table, k: int) -> Any:
    """Return all shares that the memberships hold, as a SciPy CSR array."""
    import scipy.sparse as sp

    if table["shares"].null_count:
        return listed_shares(table).as_csr(k).sorted_indices()
    return sp.csr_array(list_values(table, "shares").reshape(len(table), k))


def link_table(weights: Any) -> pa.Table:
    """Return the links above the diagonal of a matrix, dense or sparse."""
    import scipy.sparse as sp

    upper = sp.triu(sp.coo_array(weights, dtype=float), 1, "csr").sorted_indices().tocoo()
    columns = upper.row.astype(np.int32), upper.col.astype(np.int32), upper.data
    return pa.Table.from_arrays(list(map(as_arrow, columns)), list(TABLES["links"]))


def _read_schema(part: pa.Table | Place | LazyPart) -> pa.Schema:
    if isinstance(part, Place):
        return read_parquet(part, lambda reader: reader.schema_arrow)
    return read_part(part).schema


def to_frame(part: pa.Table | Place | LazyPart) -> Any:
    """Return a pandas frame in which lists stay in Arrow, so no node costs a Python object."""
    import pandas as pd

    from wdcmm_dask.results.pandas_dtypes import PortableArray, PortableDtype, needs_portable_dtype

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
