"""Write a query's answer as one file or a folder of parts, never over a result's files."""

import re
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.arrow import in_hex
from wdcmm_dask.edges.columns import is_number
from wdcmm_dask.edges.parquet import write_parquet
from wdcmm_dask.errors import InputError
from wdcmm_dask.results.folder import OWN_NAMES, PART_NAME, WORK, read_run, staged_folders
from wdcmm_dask.results.parts import PartitionedTable
from wdcmm_dask.results.writing import write_parts
from wdcmm_dask.storage.lock import Lock
from wdcmm_dask.storage.place import Place

#: The mark, as Hadoop and Spark know it, that all parts are there.
_SUCCESS = "_SUCCESS"
#: A spreadsheet takes text that begins so for a formula, even in quotes.
_FORMULA = r"^(\s*[=+\-@＝＋－＠]|[\t\r\n])"
_SIGNED_NUMBER = r"^[+-]\d+(\.\d+)?$"
#: The suffixes that name a format of files, and those that a file of some formats may also have.
_SUFFIXES = {"csv": "csv", "parquet": "parquet", "pq": "parquet"}
_SUFFIXES |= {"gexf": "gexf", "graphml": "graphml"}
_ALSO = {"csv": "txt", "gexf": "xml", "graphml": "xml"}


def check_not_in_result(place: Place) -> None:
    """Refuse a place that is a result's folder, or one of its files."""
    steps = [each for each in (place, place.parent, place.parent and place.parent.parent) if each]
    for below, folder in zip([None, *steps], steps, strict=False):
        is_own = below is None or below.name in OWN_NAMES
        if is_own and (below or folder.is_folder()) and read_run(folder):
            raise InputError(f"{place} belongs to the result {folder}. Write somewhere else.")


def format_of(file: Place, given: str | None = None) -> str | None:
    """Return the `given` format, unless the file's suffix contradicts it, or else the suffix's."""
    suffix = "".join(re.findall(r"\.([a-z][a-z0-9]*)$", file.name.lower()))
    if given and suffix not in ("", _ALSO.get(given)) and _SUFFIXES.get(suffix) != given:
        raise InputError(f"{file} ends in .{suffix}, but would hold {given}. End it in .{given}.")
    return given or _SUFFIXES.get(suffix)


def check_file(out: Any, overwrite: bool) -> Place:
    check_not_in_result(file := Place.at(out))
    if file.is_folder():
        raise InputError(f"{file} is a folder. Give the name of a file.")
    if file.exists() and not overwrite:
        raise InputError(f"{file} is already there. Give another name, or --overwrite.")
    (file.parent or file).check_writable("the file")
    return file


def check_table_file(out: Any, overwrite: bool) -> tuple[Place, bool]:
    """Return the file for a table, and whether it is to be CSV and not Parquet."""
    file = check_file(out, overwrite)
    if (form := format_of(file)) not in ("csv", "parquet"):
        raise InputError(f"--out is {file}. Give a name that ends in .csv or .parquet.")
    return file, form == "csv"


def write_file(file: Place, produce: Callable[[BinaryIO], object]) -> None:
    (file.parent or file).make_folder()
    file.stream(produce)


def write_table(tables: Iterable[pa.Table], file: Place, as_csv: bool) -> list[str]:
    """Write CSV or Parquet, and return a warning if any text had to be escaped."""
    escaped = 0

    def produce(sink: Any) -> None:
        nonlocal escaped
        if as_csv:
            escaped = _write_csv(tables, sink)
        else:
            write_parquet(tables, sink, "run")

    write_file(file, produce)
    warning = (
        f"Cells that got an apostrophe in front, so that no spreadsheet runs them as a formula: "
        f"{escaped:,}. For the exact text, write Parquet."
    )
    return [warning] if escaped else []


def _write_csv(tables: Iterable[pa.Table], sink: BinaryIO) -> int:
    """Return the number of cells that were escaped."""
    import pyarrow.csv

    escaped = 0
    for at, table in enumerate(tables):
        columns, counts = zip(*map(_as_cells, table.columns), strict=True)
        table, escaped = pa.table(list(columns), table.column_names), escaped + sum(counts)
        pyarrow.csv.write_csv(table, sink, pyarrow.csv.WriteOptions(include_header=not at))
    return escaped


def as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return a column as text, with binary ids in hexadecimal and a list's items between spaces."""
    if pa.types.is_list(column.type):
        lists = column.combine_chunks()
        items = as_text(pa.chunked_array([lists.values])).combine_chunks()
        lists = pa.ListArray.from_arrays(lists.offsets, items, mask=lists.is_null())
        return pa.chunked_array([pc.binary_join(lists, pa.scalar(" ", items.type))])
    return in_hex(column) if "binary" in str(column.type) else column.cast(pa.large_string())


def _as_cells(column: pa.ChunkedArray) -> tuple[pa.ChunkedArray, int]:
    """Return the column as CSV holds it, and the number of cells that were escaped."""
    if is_number(column.type):
        return column, 0
    column = as_text(column)
    is_formula = pc.and_not(
        pc.match_substring_regex(column, _FORMULA), pc.match_substring_regex(column, _SIGNED_NUMBER)
    )
    cells = pc.if_else(is_formula, pc.utf8_replace_slice(column, 0, 0, "'"), column)
    return cells, pc.sum(is_formula, min_count=0).as_py()


def check_folder(folder: Place, overwrite: bool) -> Place:
    """Return a folder for parts, or refuse one that holds other files or a finished answer."""
    check_not_in_result(folder)
    folder.check_writable("--out")
    names = [name for name in folder.names() if not name.startswith(".")]
    if foreign := [name for name in names if name != _SUCCESS and not PART_NAME.fullmatch(name)]:
        raise InputError(f"{folder} holds {foreign[0]}, which will not be replaced. Use another.")
    if _SUCCESS in names and not overwrite:
        raise InputError(f"{folder} is already written. Use another folder, or --overwrite.")
    return folder


@contextmanager
def staging(folder: Place) -> Iterator[Place]:
    """Lock the folder, clear away what killed jobs left in it, and yield a folder for drafts."""
    staged = folder / WORK / uuid.uuid4().hex[:12]
    try:
        with Lock(folder / WORK):
            for left in staged_folders(folder):
                left.remove()
            try:
                staged.make_folder()
                yield staged
            finally:
                staged.remove()
    finally:
        (folder / WORK).remove_if_empty()


def write_parts_folder(table: PartitionedTable, staged: Place, folder: Place) -> None:
    """Write the parts in `staged` first, so that a failure leaves any earlier ones as they are."""
    names = [f"part-{at:05}-{staged.name}.parquet" for at in range(len(table.parts))]
    write_parts(table, staged, names)
    (folder / _SUCCESS).remove()
    for name in filter(PART_NAME.fullmatch, folder.names()):
        (folder / name).remove()
    for name in names:
        (folder / name).copy_from(staged / name)
    (folder / _SUCCESS).write(b"")
