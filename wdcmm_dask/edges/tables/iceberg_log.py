"""Read a snapshot's files, partitions and deletes with `pyiceberg`, which this module needs."""

import io
import operator
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import reduce
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from fsspec.core import strip_protocol
from pyiceberg import expressions
from pyiceberg.catalog.noop import NoopCatalog
from pyiceberg.expressions.literals import DateLiteral, TimestampLiteral, literal
from pyiceberg.io import FileIO, InputFile
from pyiceberg.serializers import FromInputFile
from pyiceberg.table import StaticTable

from wdcmm_dask.edges.file import Deleted, File, TableColumn
from wdcmm_dask.edges.filters import Filter, admit_partition
from wdcmm_dask.edges.parquet import read_columns
from wdcmm_dask.edges.partitions import Constant
from wdcmm_dask.edges.tables.catalog import CatalogTable
from wdcmm_dask.edges.tables.common import locate, to_fsspec_address, unsupported_error
from wdcmm_dask.storage.iceberg_settings import fsspec_options
from wdcmm_dask.storage.place import Place
from wdcmm_dask.storage.store import Store

_PREDICATES: dict[str, Any] = {
    "=": expressions.EqualTo,
    "==": expressions.EqualTo,
    "<": expressions.LessThan,
    "<=": expressions.LessThanOrEqual,
    ">": expressions.GreaterThan,
    ">=": expressions.GreaterThanOrEqual,
}


class Log:
    """An Iceberg table in the state that one metadata file records."""

    def __init__(self, table: Place | CatalogTable) -> None:
        self._properties = table.properties if isinstance(table, CatalogTable) else {}
        self._stores: dict[str, Store] = {}
        file = (
            table if isinstance(table, Place) else self._with_catalog_settings(table.metadata_file)
        )
        self.file, metadata = file, FromInputFile.table_metadata(_Input(file.name, file))
        self._written_at = to_fsspec_address(metadata.location).rstrip("/") + "/"
        is_inside = file is table and "write.metadata.path" not in metadata.properties
        log = file.parent if is_inside else None
        self._root = log.parent if log and log.name == "metadata" else None
        files = _Files(self.locate)
        self.table = StaticTable(("table",), metadata, file.path, files, NoopCatalog("none"))

    def locate(self, address: str) -> Place:
        # The log has the address at which the writer saw the table, which need not be ours.
        if self._root and (address := to_fsspec_address(address)).startswith(self._written_at):
            return self._root / address.removeprefix(self._written_at)
        if self._properties and "://" in to_fsspec_address(address):
            return self._with_catalog_settings(address)
        return locate(address, self.file)

    def _with_catalog_settings(self, address: str) -> Place:
        """Return a file with the catalog's settings for its store, which is opened once."""
        address = to_fsspec_address(address)
        if (bucket := "/".join(address.split("/")[:3])) not in self._stores:
            options = fsspec_options(address, self._properties)
            self._stores[bucket] = Place.at(address, **options).store
        return Place(self._stores[bucket], strip_protocol(address))

    def files(self, filters: Sequence[Filter]) -> list[File]:
        """Return the files whose partitions and column bounds may pass the filters."""
        schema, columns, files = self.table.schema().as_arrow(), _columns(self.table), []
        predicates = filter(None, (_predicate(each, schema) for each in filters))
        rows = reduce(operator.and_, predicates, expressions.AlwaysTrue())
        for task in self.table.scan(rows).plan_files():
            if not admit_partition(
                filters, constants := _constants(self.table, task.file, columns)
            ):
                continue
            for each in (task.file, *task.delete_files):
                if (form := each.file_format.name) != "PARQUET":
                    what = "deletion vectors in Puffin" if form == "PUFFIN" else form
                    raise unsupported_error(f"{what} files", self.file)
            deletes = [self.locate(each.file_path) for each in task.delete_files]
            deleted = _deleted(task.file, deletes) if deletes else None
            own = tuple(column for column in columns if column.name not in constants)
            place = self.locate(task.file.file_path)
            files.append(File(place, {}, None, constants, "Iceberg", own, deleted))
        return files


def _columns(table: Any) -> list[TableColumn]:
    schema, columns = table.schema(), []
    mapped = {each.field_id: tuple(each.names) for each in table.name_mapping() or ()}
    for field, kind in zip(schema.fields, schema.as_arrow().types, strict=True):
        names = mapped.get(field.field_id, (field.name,))
        columns.append(TableColumn(field.name, kind, field.field_id, names, field.initial_default))
    return columns


def _constants(table: Any, file: Any, columns: Sequence[TableColumn]) -> dict[str, Constant]:
    """Return the values of the columns by which a file is partitioned without a transform."""
    by_number, constants = {column.number: column for column in columns}, {}
    for at, field in enumerate(table.specs()[file.spec_id].fields):
        if str(field.transform) == "identity" and (column := by_number.get(field.source_id)):
            # A type that cannot be converted is read from the file.
            with suppress(pa.ArrowException):
                constants[column.name] = Constant(pa.scalar(file.partition[at], column.kind))
    return constants


def _deleted(file: Any, deletes: Sequence[Place]) -> Deleted:
    flags = np.zeros(file.record_count, bool)
    for place in deletes:
        rows = read_columns(place, ["file_path", "pos"])
        flags[rows["pos"].filter(pc.equal(rows["file_path"], file.file_path)).to_numpy()] = True
    return Deleted.from_mask(flags)


def _predicate(condition: Filter, schema: pa.Schema) -> Any:
    """Return a filter as Iceberg's predicate, or None if that might compare differently."""
    names = [name for name in schema.names if condition.is_on(name)]
    if len(names) != 1 or "." in names[0] or condition.comparison not in _PREDICATES:
        return None
    kind = schema.field(names[0]).type
    value: Any = None
    with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
        if pa.types.is_timestamp(kind) and kind.unit == "us":
            value = TimestampLiteral(condition.typed_value(kind).value)
        elif pa.types.is_date32(kind):
            value = DateLiteral(condition.typed_value(kind).value)
        elif pa.types.is_integer(kind) or kind in (pa.string(), pa.large_string()):
            value = literal(condition.typed_value(kind).as_py())
    return None if value is None else _PREDICATES[condition.comparison](names[0], value)


class _Input(InputFile):
    def __init__(self, location: str, place: Place) -> None:
        super().__init__(location)
        self._place = place

    def __len__(self) -> int:
        return len(self.open().getvalue())

    def exists(self) -> bool:
        return self._place.exists()

    def open(self, seekable: bool = True) -> Any:
        if (content := self._place.read()) is None:
            raise FileNotFoundError(f"{self._place} is missing")
        return io.BytesIO(content)


class _Files(FileIO):
    def __init__(self, locate: Callable[[str], Place]) -> None:
        super().__init__()
        self._locate = locate

    def new_input(self, location: str) -> InputFile:
        return _Input(location, self._locate(location))

    def new_output(self, location: Any) -> NoReturn:
        raise PermissionError("A table is only read.")

    delete = new_output
