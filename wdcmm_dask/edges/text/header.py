"""Find the row that names the columns of a text file, below any title."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import takewhile

from wdcmm_dask.edges.names import is_node_name
from wdcmm_dask.edges.text.fields import (
    TITLE_ROWS,
    Sample,
    column_values,
    is_header,
    is_numeral,
    is_word,
    numeric_columns,
    usual_width,
)
from wdcmm_dask.errors import InputError


def find_header(rows: Sample, asked: set[str], is_certain: bool, origin: str) -> int | None:
    """Return the header's position, or None if the rows begin with an edge.

    A header has the usual or the `asked` names, or words above numbers. An edge has numbers above
    numbers, or a node that another row has too. `is_certain` says that there is a header.
    """
    width, counts = usual_width(rows), Counter(f for row in set(map(tuple, rows)) for f in set(row))

    def recurs(field: str) -> bool:
        return bool(field) and counts[field] > 1

    def numeric_fields(at: int) -> list[str]:
        """Return a row's fields that stand above numbers, except words that recur below."""
        below = [row for row in rows[at + 1 :] if row != rows[at]]
        numeric = numeric_columns(below, 0.6)
        words = {
            field for each in numeric for field in column_values(below, each) if is_word(field)
        }
        return [
            field for each, field in enumerate(rows[at]) if each in numeric and field not in words
        ]

    def has_headings(at: int) -> bool:
        are_ids = all(map(recurs, rows[at][:2])) and not is_header(rows[at], asked)
        return any(map(is_word, numeric_fields(at))) and not are_ids

    def is_edge(at: int) -> bool:
        has_number = any(map(is_numeral, rows[at] if at + 1 == len(rows) else numeric_fields(at)))
        return not has_headings(at) and (has_number or any(map(recurs, rows[at])))

    def looks_like_header(at: int) -> bool:
        names = [sum(map(is_node_name, row)) for row in rows[at : at + 2]]
        return not any(map(is_numeral, rows[at])) and (has_headings(at) or names[0] > 1 > names[-1])

    top = [[row[0].lstrip("#% "), *row[1:]] for row in rows[:TITLE_ROWS]]
    # A row that begins with a comment mark can be a header only if it has the known names.
    full = [at for at, row in enumerate(top) if len(row) >= width and row == rows[at]]
    above = list(takewhile(lambda at: not is_edge(at), full))
    first_edge = full[len(above)] if len(above) < len(full) else len(top)
    known = next((at for at, row in enumerate(top) if is_header(row, asked)), None)
    if known is not None and (known < first_edge or is_certain):
        return known
    if described := [at for at in above if looks_like_header(at)]:
        return described[-1]
    if is_certain and len(above) > 1 and all(map(is_edge, full[len(above) :] or above)):
        raise InputError(
            f"The header of {origin} could be {' or '.join(repr(rows[at]) for at in above):.200}. "
            "Remove any title above it, or name its columns with --source and --target."
        )
    if is_certain:
        return (full or [0])[0]
    if known is not None and (known == 0 or not any(map(recurs, rows[known]))):
        raise _ambiguous_header_error(rows[known], origin)
    first = full[0] if full else 0
    if is_numbering(rows[first]) and (not rows[first][0] or all(map(is_word, rows[-1][:2]))):
        return first
    if above or _may_be_numbering_or_counts(rows[first:]):
        raise _ambiguous_header_error(rows[first], origin)
    return None


def is_numbering(row: Sequence[str]) -> bool:
    """Return whether a row is the header 0, 1, 2 … that pandas writes for unnamed columns."""
    names = [name for name in row if name]
    return len(names) > 1 and names == [str(at) for at in range(len(names))]


def _may_be_numbering_or_counts(rows: Sample) -> bool:
    """Return whether a first row may number the columns, or count the nodes and the edges."""
    first, *below = rows
    if is_numbering(first) and below:
        # The row 0 1 is also the first edge of many sorted lists, and of a path.
        is_path = all(row[0] != "1" for row in below[1:])
        goes_on = bool({"0", "1"} & {*below[0]}) and (is_path or any("0" in row for row in below))
        return len(first) > 2 or below[0] == first or not goes_on
    numbers = [first[0], first[-1], *(field for row in below for field in row[:2])]
    if len(below) < TITLE_ROWS or not all(re.fullmatch("[0-9]{1,18}", each) for each in numbers):
        return False
    nodes, edges, *ids = map(int, numbers)
    return max(ids) <= nodes <= 2 * edges and edges >= len(below) and edges not in ids


def _ambiguous_header_error(row: Sequence[str], origin: str) -> InputError:
    return InputError(
        f"Cannot tell whether {', '.join(map(repr, row)):.120} in {origin} is a header or an "
        "edge. Say whether it is a header, with --header (yes or no)."
    )
