"""All that needs `pyiceberg` on a worker. It reads a table's log through our stores."""

import io
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import reduce
from typing import Any, NoReturn

import pyarrow as pa
from pyiceberg import expressions
from pyiceberg.catalog.noop import NoopCatalog
from pyiceberg.expressions.literals import DateLiteral, TimestampLiteral, literal
from pyiceberg.io import FileIO, InputFile
from pyiceberg.io.fsspec import FsspecFileIO
from pyiceberg.serializers import FromInputFile
from pyiceberg.table import StaticTable

from wdcmm_dask.edges.filters import Filter
from wdcmm_dask.edges.tables.common import located, respelled
from wdcmm_dask.storage.place import Place

_PREDICATES: dict[str, Any] = {
    "=": expressions.EqualTo,
    "==": expressions.EqualTo,
    "<": expressions.LessThan,
    "<=": expressions.LessThanOrEqual,
    ">": expressions.GreaterThan,
    ">=": expressions.GreaterThanOrEqual,
}
#: The beginnings of the catalog's settings that say how to reach a store.
_FOR_STORES = ("s3.", "client.", "gcs.", "adls.")


class Log:
    """A table as one metadata file has it."""

    def __init__(self, file: Place, may_have_moved: bool) -> None:
        self.file, metadata = file, self.metadata_in(file)
        self._written = respelled(metadata.location).rstrip("/") + "/"
        is_inside = file.parent and file.parent.name == "metadata"
        is_inside = is_inside and "write.metadata.path" not in metadata.properties
        self._root = file.parent.parent if may_have_moved and is_inside and file.parent else None
        files = _Files(self.locate)
        self.table = StaticTable(("table",), metadata, file.path, files, NoopCatalog("none"))

    @staticmethod
    def metadata_in(file: Place) -> Any:
        return FromInputFile.table_metadata(_Input(file.name, file))

    def locate(self, address: str) -> Place:
        # The log has the address at which the writer saw the table, which need not be ours.
        if self._root and (address := respelled(address)).startswith(self._written):
            return self._root / address.removeprefix(self._written)
        return located(address, self.file)

    def plan(self, filters: Sequence[Filter]) -> list[Any]:
        """The files that may pass the filters, by their partitions and their columns' bounds."""
        schema = self.table.schema().as_arrow()
        predicates = filter(None, (_predicate(each, schema) for each in filters))
        rows = reduce(operator.and_, predicates, expressions.AlwaysTrue())
        return list(self.table.scan(rows).plan_files())

    def data_paths(self) -> Iterator[str]:
        """The files of every snapshot that is kept, the newest first."""
        seen = set()
        for snapshot in reversed(self.table.snapshots()):
            for manifest in snapshot.manifests(self.table.io):
                if manifest.manifest_path not in seen:
                    seen.add(manifest.manifest_path)
                    entries = manifest.fetch_manifest_entry(self.table.io, discard_deleted=False)
                    yield from (entry.data_file.file_path for entry in entries)


def place_of(address: str, properties: Mapping[str, str]) -> Place:
    """A file of a catalog's table, reached as the catalog says, if it does."""
    address = respelled(address)
    if "://" not in address or not any(name.startswith(_FOR_STORES) for name in properties):
        return Place.at(address)
    system = FsspecFileIO(dict(properties)).get_fs(address.partition("://")[0])
    return Place.at(address, **_given(system.storage_options))


def _given(options: Mapping[str, Any]) -> dict[str, Any]:
    """What is left out falls to fsspec's own configuration."""
    kept = {name: _given(own) if isinstance(own, dict) else own for name, own in options.items()}
    return {name: value for name, value in kept.items() if value}


def _predicate(condition: Filter, schema: pa.Schema) -> Any:
    """None unless Iceberg compares exactly as the rows will be compared."""
    names = [name for name in schema.names if name.casefold() == condition.column.casefold()]
    if len(names) != 1 or "." in names[0] or condition.comparison not in _PREDICATES:
        return None
    kind = schema.field(names[0]).type
    value: Any = None
    with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
        if pa.types.is_timestamp(kind) and kind.unit == "us":
            value = TimestampLiteral(condition.bound(kind).value)
        elif pa.types.is_date32(kind):
            value = DateLiteral(condition.bound(kind).value)
        elif pa.types.is_integer(kind) or kind in (pa.string(), pa.large_string()):
            value = literal(condition.bound(kind).as_py())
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
