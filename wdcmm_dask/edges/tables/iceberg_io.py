"""Lets `pyiceberg` read a table's log through our stores, and so with the same credentials."""

import io
from collections.abc import Callable
from typing import Any, NoReturn

from pyiceberg.catalog.noop import NoopCatalog
from pyiceberg.io import FileIO, InputFile
from pyiceberg.serializers import FromInputFile
from pyiceberg.table import StaticTable

from wdcmm_dask.storage.place import Place


def open_table(file: Place) -> tuple[StaticTable, Callable[[str], Place]]:
    """The table of a metadata file, and where the addresses in its log lead."""
    metadata = FromInputFile.table_metadata(_Input(file.name, file))
    written = metadata.location.rstrip("/") + "/"
    root = file.parent.parent if file.parent and file.parent.name == "metadata" else None

    def locate(address: str) -> Place:
        # The log has the address at which the writer saw the table, which need not be ours.
        if root and address.startswith(written):
            return root / address.removeprefix(written)
        return Place.at(address)

    table = StaticTable(("table",), metadata, file.path, _Files(locate), NoopCatalog("none"))
    return table, locate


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
