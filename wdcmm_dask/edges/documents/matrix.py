"""Read a matrix from text that has names above its columns and before its rows."""

import io
import re
from collections.abc import Sequence
from typing import NamedTuple

import pyarrow as pa

from wdcmm_dask.edges.graphs import Graph, from_labelled_matrix, is_labelled_matrix
from wdcmm_dask.edges.names import has_id_names
from wdcmm_dask.edges.text.decimals import decimal_mark
from wdcmm_dask.edges.text.fields import is_numeral, split
from wdcmm_dask.errors import InputError
from wdcmm_dask.spec.options import ReadOptions

_MISSING = ["", "NA", "NaN", "nan"]
_SAMPLE_ROWS = 20


class MatrixLayout(NamedTuple):
    separator: str
    #: A sample of the cells, from which to infer the decimal mark.
    cells: list[str]
    names: list[str]
    #: The number of title lines before the names.
    above: int


def find_layout(lines: Sequence[str], is_whole: bool, options: ReadOptions) -> MatrixLayout | None:
    """Return the layout if the lines are a matrix. `is_whole` says that the file has no more."""
    for separator in options.separator or "\t;,| ":
        table = [row for line in lines[:_SAMPLE_ROWS] if (row := split(line, separator))]
        for above, header in enumerate(table[:-1]):
            if has_id_names(header):
                break
            rows = table[above + 1 :]
            if not header[0] and _has_both_axes(header, rows):
                names = header[1:]
            else:
                names = (
                    [] if above else _column_names(header, rows, len(lines) - 1, is_whole, options)
                )
            if names:
                cells = [cell for row in rows for cell in row[1:100]]
                return MatrixLayout(separator, cells, names, above)
            if _has_names_last(header, rows):
                raise InputError(
                    f"This looks like a matrix whose rows have their names, such as "
                    f"{rows[0][-1]!r:.60}, in the last column. Move that column to the front."
                )
    return None


def _has_names_last(header: list[str], rows: list[list[str]]) -> bool:
    are_numbers = all(is_numeral(cell) for row in rows for cell in row[:-1])
    return len(header) > 2 and are_numbers and _has_both_axes(["", *header], [r[-1:] for r in rows])


def _has_both_axes(header: list[str], rows: list[list[str]]) -> bool:
    """Return whether most row names are column names too, which rules out a list of edges."""
    labels = {row[0].casefold() for row in rows if not is_numeral(row[0])}
    shared = labels.intersection(map(str.casefold, header[1:]))
    return len(shared) > max(len(rows) / 2, 1)


def _column_names(
    header: list[str], rows: list[list[str]], count: int, is_whole: bool, options: ReadOptions
) -> list[str]:
    """Return the columns' names if the shape and the cells prove a matrix, or else no names."""
    # R writes nothing above the rows' names, and others an empty cell or a title.
    labels, cells = [row[0] for row in rows], [cell for row in rows for cell in row[1:]]
    has_corner = not header[0] or (max(map(len, rows)) <= len(header) and header[0] not in labels)
    names = header[has_corner:]
    is_square = count == len(names) if is_whole else count <= len(names)
    # A truncated matrix must still be recognised, so that it is refused as one.
    is_square |= not header[0] and not is_numeral(labels[0])
    # With two kinds of node, only the empty corner tells a matrix from a list.
    is_shaped = (is_square and set(labels) <= set(names)) or (options.bipartite and not header[0])
    are_numbers = all(is_numeral(cell) or cell in _MISSING for cell in cells)
    is_plain = not header[0] or not any(map(is_numeral, header[: 1 + (not has_corner)]))
    is_matrix = len(header) > 1 and is_shaped and are_numbers and is_plain
    return names if is_matrix and is_labelled_matrix(labels, names, options) else []


def read(text: str, options: ReadOptions, origin: str, layout: MatrixLayout) -> Graph:
    import pandas as pd

    columns = range(1, len(layout.names) + 1)
    # A spreadsheet pads its rows with empty cells, and may write rows that have no other.
    lines = (line.rstrip(f"{layout.separator} \t") for line in re.split(r"[\r\n]+", text))
    cells = pa.chunked_array([layout.cells], pa.string())
    decimal = options.decimal or decimal_mark(cells, layout.separator, origin)
    try:
        frame = pd.read_csv(
            io.BytesIO("\n".join(list(filter(None, lines))[layout.above + 1 :]).encode()),
            sep=r"\s+" if layout.separator == " " else layout.separator,
            decimal=decimal,
            names=[0, *columns],
            dtype={0: str} | dict.fromkeys(columns, float),
            keep_default_na=False,
            na_values=dict.fromkeys(columns, _MISSING),
            skipinitialspace=True,
        )
    except ValueError as error:
        raise InputError(
            f"Cannot read {origin} as a matrix: {str(error).strip()}. Give each row its name, and "
            "then a number for each column."
        ) from None
    rows, names = pd.Index(frame.pop(0).str.strip()), pd.Index(layout.names)
    if not options.bipartite and len(odd := rows.symmetric_difference(names)):
        raise InputError(
            f"{origin} has {odd[0]!r:.60} on only one axis of its matrix. Give both axes the "
            "same names, with no row of totals; if it was cut short, write it again."
        )
    return from_labelled_matrix(frame.to_numpy(), rows, names, options, origin)
