"""Check that the columns of a table without a header look like a source, a target and a weight."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from wdcmm_dask.edges.columns import choose_columns
from wdcmm_dask.edges.ids import FOR_VECTORS
from wdcmm_dask.edges.names import is_time_name
from wdcmm_dask.edges.text.fields import Sample, column_values, is_word
from wdcmm_dask.errors import InputError
from wdcmm_dask.spec.options import ReadOptions

#: The most columns of a plain edge list, and the fewest rows from which to judge a column.
_MAX_COLUMNS, _MIN_ROWS = 5, 8
_NAME_COLUMNS = "If each row is one edge, name its columns by number, with --source and --target."
_RENAME_SIF = "Give a file in Cytoscape's SIF the suffix .sif."


def check_headerless(
    schema: pa.Schema, rows: Sample, options: ReadOptions, origin: str, comment: Sequence[str] = ()
) -> None:
    """Refuse a sample of rows that do not look like edges. `comment` is the line above them."""
    names = [name for name in schema.names if name]
    rows = [row[len(schema) - len(names) :] for row in rows]
    if not (options.source or options.target):
        _check_lengths(rows, options, origin)
        if doubt := _reason_to_doubt_ids(names, rows, options):
            raise InputError(f"{origin} has no names for its columns, and {doubt}")
    # The layer may be a partition, which is not among these columns.
    own = replace(options, layer=None) if options.layer not in (None, *names) else options
    weight = choose_columns(schema, own, origin, unnamed=True).weight
    if weight is None or options.weight:
        return
    at = names.index(weight)
    values, has_heading = column_values(rows, at), len(comment) == len(names)
    if values and not any(re.search(r"\d", value) for value in values):
        raise InputError(
            f"{origin} has no names for its columns, and column {weight} holds {values[0]!r:.60}, "
            f"which is no weight. {_NAME_COLUMNS} Then add --weight or --unweighted. {_RENAME_SIF}"
        )
    if _are_times(values, 1900) or (has_heading and is_time_name(comment[at])):
        raise InputError(
            f"Column {weight} of {origin} would be the weight, but looks like a time, as "
            f"{values[0]} does. If it is one, give --unweighted; or else name the --weight."
        )


def _check_lengths(rows: Sample, options: ReadOptions, origin: str) -> None:
    lengths = {len(row) for row in rows}
    filled = {sum(map(bool, row)) for row in rows} - {1}
    # Two lengths may also be those of edges with and without a weight.
    allowed = 2 if options.invalid == "drop" or options.unweighted else 1
    if len(lengths) > allowed or len(filled) > 2:
        raise InputError(
            f"{origin} has no header, and rows of unequal length: from {min(lengths | filled)} to "
            f"{max(lengths)} fields. That is no edge list, but perhaps a list of neighbours, as "
            f"METIS has. Write one edge on each line, each with the same fields. {_RENAME_SIF}"
        )


def _reason_to_doubt_ids(names: list[str], rows: Sample, options: ReadOptions) -> str | None:
    """Return the reason to think that the ids are not in the first two columns, and the remedy."""
    if len(names) < 3:
        return None
    first, second, third, *more = (column_values(rows, at) for at in range(len(names)))
    if not (rows := [row for row in rows if len(row) == len(names)]):
        return None
    is_matrix = len(rows) == len(names) and len({row[at] for at, row in enumerate(rows)}) == 1
    if (
        is_matrix
        or len(names) > _MAX_COLUMNS
        or (more and _have_similar_values(third, more[0], second))
    ):
        return f"it looks like a matrix or a list of neighbours. {_NAME_COLUMNS}{FOR_VECTORS}"
    is_counter = _is_counter(first, second)
    # The row numbers of a shuffled frame occur once each, while its ids recur.
    is_key = is_counter or len(set(first)) == len(first) > 2 * len(set(second))
    if is_key or not (options.bipartite or _may_be_one_kind(first, second)):
        for at, other in ((1, second), (0, first)):
            loops = sum(row[at] == row[2] for row in rows)
            if _have_similar_values(third, other) and (is_key or 100 * loops <= len(rows)):
                return (
                    f"columns {names[at]} and {names[2]} look more like two columns of ids than "
                    f"the first two. If they are, give --source {names[at]} --target {names[2]}."
                )
    if len(set(second)) == 1 and is_word(second[0]) and not set(first).isdisjoint(third):
        return f"the second looks like SIF's interaction. {_RENAME_SIF} {_NAME_COLUMNS}"
    if is_counter or (_are_times(first, 10**9) and not _may_be_one_kind(first, second)):
        return f"the first looks like a count of the rows, or a time. {_NAME_COLUMNS}"
    return None


def _integers(values: Sequence[str]) -> np.ndarray | None:
    """Return the values as numbers, if all are whole."""
    if not values or not all(re.fullmatch(r"-?[0-9]+([.,]0)?", value) for value in values):
        return None
    return np.array([value.replace(",", ".") for value in values], float)


def _is_counter(first: Sequence[str], second: Sequence[str]) -> bool:
    """Return whether the first column numbers the rows, and is not just the sources of a path."""
    numbers = _integers(first)
    if numbers is None or len(set(first)) < len(first) or first[1:] == second[:-1]:
        return False
    steps = np.diff(numbers)
    is_counting = len(first) > 2 and numbers[0] in (0, 1) and (steps == 1).all()
    return bool(is_counting or (len(first) >= 2 * _MIN_ROWS and (steps > 0).all()))


def _may_be_one_kind(one: Sequence[str], other: Sequence[str]) -> bool:
    """Return whether two columns could hold ids of one kind, even if sorted by the first."""
    numbers, others = _integers(one), _integers(other)
    if numbers is None or others is None:
        return not set(one).isdisjoint(other)
    is_loop = [source == target for source, target in zip(one, other, strict=False)]
    is_near = abs(np.median(numbers) - np.median(others)) <= 2 * np.ptp(others)
    return bool(is_near) and not any(is_loop)


def _have_similar_values(one: Sequence[str], *others: Sequence[str]) -> bool:
    """Return whether columns share many words, or hold whole numbers of a similar range."""
    if len(set(one)) < _MIN_ROWS // 2:
        return False
    numbers = [each for each in map(_integers, (one, *others)) if each is not None]
    if len(numbers) <= len(others):
        shared = set(filter(is_word, one)).intersection(*others)
        return 3 * len(shared) > len(set(one))
    lows, highs = np.array([np.quantile(each, [0.1, 0.9]) for each in numbers]).T
    return bool(2 * (highs.min() - lows.max()) > highs.max() - lows.min())


def _are_times(values: Sequence[str], least: int) -> bool:
    """Return whether these are dates, or large whole numbers that differ little, as Unix times."""
    if (numbers := _integers(values)) is None:
        return bool(values) and all(re.match(r"\d+[-/:]\d\d?[-/:]\d", value) for value in values)
    low, high = numbers.min(), numbers.max()
    is_year = high <= 2100 and len(values) >= _MIN_ROWS
    return bool(low >= (least if is_year else max(least, 10**7)) and high < 2 * low)
