"""Where the rows of a result's memberships are: on workers, in this process, or in files."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import pyarrow as pa
import pyarrow.parquet as pq

from wdcmm_dask.edges.files import File
from wdcmm_dask.errors import InputError
from wdcmm_dask.runner import DaskRunner, InlineRunner, Parts, Runner


class MembershipParts(Protocol):
    def open(self) -> tuple[Runner, Parts]:
        """A runner, and arguments for its tasks that `read_part` turns into tables."""


@dataclass(frozen=True, eq=False)
class HeldParts:
    """Arrow tables in memory, wherever `runner` keeps its results."""

    runner: Runner
    tables: Parts

    def open(self) -> tuple[Runner, Parts]:
        if isinstance(self.runner, DaskRunner) and self.runner.client.status != "running":
            raise InputError(
                "These memberships were on a Dask cluster whose client is now closed. "
                "Call save() or to_pandas() before closing it, or pass out= to detect()."
            )
        return self.runner, self.tables


@dataclass(frozen=True, eq=False)
class StoredParts:
    files: Sequence[File]

    def open(self) -> tuple[Runner, Parts]:
        return InlineRunner(), list(self.files)


def fetch(memberships: MembershipParts) -> HeldParts:
    """The same parts in this process, to outlive their cluster."""
    runner, parts = memberships.open()
    return HeldParts(InlineRunner(), runner.gather(parts))


def read_part(part: pa.Table | File) -> pa.Table:
    return read_table(part) if isinstance(part, File) else part


def read_table(file: File) -> pa.Table:
    try:
        with file.open() as stream:
            return pq.ParquetFile(stream).read()
    except (OSError, pa.ArrowInvalid) as error:
        raise InputError(
            f"Cannot read {file.name}: {error}. The result was damaged or replaced; "
            "load it again, or compute it again."
        ) from error


def to_frame(part: pa.Table | File) -> Any:
    """A pandas frame in which lists stay in Arrow, so that no node costs a Python object."""
    import pandas as pd

    def pandas_type(kind: pa.DataType) -> Any:
        plain = pa.types.is_integer(kind) or pa.types.is_floating(kind)
        if kind == pa.string():
            return pd.StringDtype("pyarrow")
        return None if plain else pd.ArrowDtype(kind)

    table = read_part(part)
    frame = table.to_pandas(types_mapper=pandas_type)
    return frame.astype({"community": "Int32"}) if "shares" in frame else frame


def schema_of(part: pa.Table | File) -> pa.Schema:
    if isinstance(part, File):
        with part.open() as stream:
            return pq.ParquetFile(stream).schema_arrow
    return part.schema
