"""Writing the answers: one file, or a folder of parts. Neither may harm a result."""

import uuid
from collections.abc import Callable, Iterable
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.edges.arrow import in_hex
from wdcmm_dask.edges.parquet import write_parquet
from wdcmm_dask.errors import InputError
from wdcmm_dask.results.folder import OWN_NAMES, PART_NAME, read_run
from wdcmm_dask.results.parts import PartitionedTable
from wdcmm_dask.results.writing import write_parts
from wdcmm_dask.storage.place import Place

#: The mark, as Hadoop and Spark know it, that all parts are there.
_SUCCESS = "_SUCCESS"
#: A spreadsheet takes text that begins so for a formula, even in quotes.
_FORMULA = r"^(\s*[=+\-@＝＋－＠]|[\t\r\n])"


def check_apart(place: Place) -> None:
    """Refuse a place that is a result's folder, or one of its files."""
    steps = [
        place,
        *(each for each in (place.parent, place.parent and place.parent.parent) if each),
    ]
    for below, folder in zip([None, *steps], steps, strict=False):
        is_own = below is None or below.name in OWN_NAMES
        if is_own and (below or folder.is_folder()) and read_run(folder):
            raise InputError(f"{place} belongs to the result {folder}. Write somewhere else.")


def check_file(out: Any, overwrite: bool) -> Place:
    check_apart(file := Place.at(out))
    if file.is_folder():
        raise InputError(f"{file} is a folder. Give the name of a file.")
    if file.exists() and not overwrite:
        raise InputError(f"{file} is already there. Give another name, or --overwrite.")
    (file.parent or file).check_writable("the file")
    return file


def write_file(file: Place, produce: Callable[[BinaryIO], object]) -> None:
    (file.parent or file).make_folder()
    file.stream(produce)


def write_table(tables: Iterable[pa.Table], file: Place, as_csv: bool) -> None:
    def produce(sink: Any) -> None:
        write_csv(tables, sink) if as_csv else write_parquet(tables, sink, "run")

    write_file(file, produce)


def write_csv(tables: Iterable[pa.Table], sink: BinaryIO) -> None:
    import pyarrow.csv

    for at, table in enumerate(tables):
        table = pa.Table.from_arrays(list(map(_as_cells, table.columns)), table.column_names)
        pyarrow.csv.write_csv(table, sink, pyarrow.csv.WriteOptions(include_header=not at))


def _as_cells(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if pa.types.is_list(column.type):
        return pc.binary_join(column.cast(pa.list_(pa.string())), " ")
    if "binary" in str(column.type):
        return in_hex(column)
    if "string" not in str(column.type):
        return column
    return pc.replace_substring_regex(column, _FORMULA, r"'\1")


def check_folder(folder: Place, overwrite: bool) -> Place:
    """For parts."""
    check_apart(folder)
    folder.check_writable("--out")
    names = [name for name in folder.names() if not name.startswith(".")]
    if foreign := [name for name in names if name != _SUCCESS and not PART_NAME.fullmatch(name)]:
        raise InputError(f"{folder} holds {foreign[0]}, which will not be replaced. Use another.")
    if _SUCCESS in names and not overwrite:
        raise InputError(f"{folder} is already written. Use another folder, or --overwrite.")
    return folder


def write_folder_of(table: PartitionedTable, folder: Place) -> None:
    """The parts are made aside, so that a failure leaves any earlier ones as they are."""
    token = uuid.uuid4().hex[:12]
    names = [f"part-{at:05}-{token}.parquet" for at in range(len(table.parts))]
    (staged := folder / f".{token}").make_folder()
    try:
        write_parts(table, staged, names)
        (folder / _SUCCESS).remove()
        for name in filter(PART_NAME.fullmatch, folder.names()):
            (folder / name).remove()
        for name in names:
            (folder / name).copy_from(staged / name)
        (folder / _SUCCESS).write(b"")
    finally:
        staged.remove()
