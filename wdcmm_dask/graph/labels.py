"""Labels of nodes, which lie in row parts: renumbering them, looking up, and adding up by them."""

import operator
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from wdcmm_dask.engine.runner import Parts, Ref, Runner
from wdcmm_dask.graph.bitset import Bitset, joined, rows_in
from wdcmm_dask.kernels.labels import add_by_label

#: Some labels in ascending order, and a row of sums for each.
Sums = tuple[np.ndarray, np.ndarray]
#: A table of up to this many rows is sent whole to every worker that looks some of them up.
FEW_ROWS = 16_000_000
#: One task adds up about this many rows of the blocks' sums.
SUMS_FOR_A_TASK = 500_000
#: What a kernel takes in place of labels that it can do without.
NO_LABELS = np.empty(0, np.int32)


def count_labels(runner: Runner, labels: Parts) -> int:
    return int(max(runner.collect(np.max, labels))) + 1


def used_labels(runner: Runner, labels: Parts, bound: int) -> Ref:
    """Return a reference to the `Bitset` of the labels that occur."""
    return runner.reduce(operator.or_, runner.map(_used, labels, bound=bound))


def compacted(runner: Runner, labels: Parts, bound: int) -> tuple[Parts, int]:
    """Return the labels renumbered from 0 in the same order, and how many there are."""
    used = used_labels(runner, labels, bound)
    labels = runner.map(places_in, labels, used=used)
    return labels, runner.gather(runner.call(len, used))


def looked_up(runner: Runner, table: Parts, starts: np.ndarray, keys: Parts) -> Parts:
    """Return table[keys], for a table whose parts begin at `starts`."""
    groups = runner.workers.groups(len(keys))
    if starts[-1] <= FEW_ROWS or not any(groups):
        return runner.map(taken, keys, runner.map_workers(groups, joined, [table] * len(keys)))
    wanted = runner.map(_used, keys, bound=int(starts[-1]))
    rows = fetched(runner, table, runner.map(Bitset.spans, wanted, starts=starts.tolist()))
    return runner.map(_rows_at, keys, wanted, rows)


def fetched(runner: Runner, table: Parts, spans: Parts) -> list[Any]:
    """Return a column for `map`: the rows that each list of spans asks of the table's parts."""
    return runner.exchange(
        runner.map(rows_in, table, runner.exchange(spans, len(table))), len(spans)
    )


def by_label_range(
    runner: Runner, parts: Parts, k: int, among: Callable[[Any, tuple[int, int]], Any]
) -> tuple[list[tuple[int, int]], list[Any]]:
    """Return two columns for `map`: ranges of the k labels, and each `among(part, range)`."""
    spans = even_spans(k, min(len(parts), 1 + len(parts) * k // SUMS_FOR_A_TASK))
    return spans, runner.exchange(runner.map(cut, parts, spans=spans, among=among), len(spans))


def cut(part: Any, spans: Sequence[tuple[int, int]], among: Callable[..., Any]) -> list[Any]:
    return [among(part, span) for span in spans]


def totals_by_label(runner: Runner, labels: Parts, values: Parts | None, k: int) -> Ref:
    """Return the (rows, k) sums of (rows, nodes) values, or else the k counts, on one worker."""
    sums = runner.map(_totals, labels, values or [None] * len(labels), k=k)
    return runner.reduce(operator.add, sums)


def value_of_each(runner: Runner, labels: Parts, values: Parts, k: int) -> Ref:
    """Return (2, k): each label's size, and the whole number that all its nodes have as a value."""
    sizes, sums = (totals_by_label(runner, labels, own, k) for own in (None, values))
    return runner.call(_sizes_and_means, sizes, sums)


def _sizes_and_means(sizes: np.ndarray, sums: np.ndarray) -> np.ndarray:
    return np.array([sizes, np.rint(sums[0] / sizes)], np.int32)


def taken(keys: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Return table[keys], for a table that is small enough to be on every worker."""
    return table[keys]


def places_in(labels: np.ndarray, used: Bitset) -> np.ndarray:
    return used.places(labels).view(np.int32)


def _rows_at(keys: np.ndarray, wanted: Bitset, rows: Sequence[np.ndarray]) -> np.ndarray:
    return joined(rows).take(wanted.places(keys), axis=0)


def sums_by_label(labels: np.ndarray, values: np.ndarray, bound: int) -> Sums:
    """Return the labels in one block, and the sums of its (rows, nodes) values for each."""
    used = Bitset.of([labels], bound)
    sums = np.zeros((len(used), len(values)))
    add_by_label(places_in(labels, used), values, sums)
    return used.members(), sums


def add_sums(table: np.ndarray, low: int, sums: Sequence[Sums]) -> None:
    """Add all blocks' `Sums` to a table whose first row is that of the label `low`."""
    for labels, own in sums:
        places = (labels - np.uint32(low)).view(np.int32)
        add_by_label(places, np.ascontiguousarray(own.T), table)


def even_spans(count: int, parts: int) -> list[tuple[int, int]]:
    return list(pairwise(count * at // parts for at in range(parts + 1)))


def _used(labels: np.ndarray, bound: int) -> Bitset:
    return Bitset.of([labels], bound)


def _totals(labels: np.ndarray, values: np.ndarray | None, k: int) -> np.ndarray:
    if values is None:
        return np.bincount(labels, minlength=k)
    return np.array([np.bincount(labels, row, k) for row in np.atleast_2d(values)])


def sums_among(sums: Sums, span: tuple[int, int]) -> Sums:
    own = slice(*np.searchsorted(sums[0], np.array(span, np.uint32)))
    return sums[0][own], sums[1][own]
