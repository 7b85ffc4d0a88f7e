"""A matrix as text, with names above its columns and before its rows."""

import io
from collections.abc import Sequence
from typing import NamedTuple

from wdcmm_dask.edges.documents.lines import Graph
from wdcmm_dask.edges.graphs import from_named, is_named_matrix
from wdcmm_dask.edges.text.fields import is_numeral, split
from wdcmm_dask.errors import InputError
from wdcmm_dask.spec.options import ReadOptions

_MISSING = ["", "NA", "NaN", "nan"]
_SAMPLE_ROWS = 20


class MatrixLayout(NamedTuple):
    separator: str
    decimal: str
    names: list[str]


def layout_of(lines: Sequence[str], is_whole: bool, options: ReadOptions) -> MatrixLayout | None:
    """`is_whole` says that these are all of the file's lines."""
    for separator in options.separator or "\t;,| ":
        header, *rows = [split(line, separator) for line in lines[:_SAMPLE_ROWS]] or [[]]
        if len(header) < 2 or not rows or not all(rows):
            continue
        # R writes nothing above the rows' names, and others an empty cell or a title.
        labels, cells = [row[0] for row in rows], [cell for row in rows for cell in row[1:]]
        has_corner = not header[0] or (
            max(map(len, rows)) <= len(header) and header[0] not in labels
        )
        names = header[has_corner:]
        is_square = len(lines) - 1 == len(names) if is_whole else len(lines) - 1 <= len(names)
        # One that was cut short is still to be told as a matrix.
        is_square |= not header[0] and not is_numeral(labels[0])
        # With two kinds of node, only the empty corner tells a matrix from a list.
        is_shaped = (is_square and set(labels) <= set(names)) or (
            options.bipartite and not header[0]
        )
        are_numbers = all(is_numeral(cell) or cell in _MISSING for cell in cells)
        is_plain = not header[0] or not any(map(is_numeral, header[: 1 + (not has_corner)]))
        if is_shaped and are_numbers and is_plain and is_named_matrix(labels, names, options):
            has_commas = any("," in cell for cell in cells) and not any(
                "." in cell for cell in cells
            )
            return MatrixLayout(separator, options.decimal or ".,"[has_commas], names)
    return None


def read(content: bytes, options: ReadOptions, origin: str, layout: MatrixLayout) -> Graph:
    import pandas as pd

    columns = range(1, len(layout.names) + 1)
    try:
        frame = pd.read_csv(
            io.BytesIO(content.removeprefix(b"\xef\xbb\xbf").lstrip(b"\r\n")),
            sep=r"\s+" if layout.separator == " " else layout.separator,
            decimal=layout.decimal,
            skiprows=1,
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
            f"{origin} has {odd[0]!r:.60} on only one axis of its matrix. If it was cut short, "
            "write it again."
        )
    return Graph(*from_named(frame.to_numpy(), rows, names, options, origin))
