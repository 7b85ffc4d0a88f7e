"""Labels of nodes, which lie in row parts: renumbering them, looking up, and adding up by them."""

import operator
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from wdcmm_dask.engine.runner import Parts, Ref, Runner, Source
from wdcmm_dask.graph.subset import Subset
from wdcmm_dask.kernels.labels import add_by_label

#: Some labels in ascending order, and a row of sums for each.
Sums = tuple[np.ndarray, np.ndarray]


def count_labels(runner: Runner, labels: Parts) -> int:
    """One more than the highest."""
    return int(max(runner.collect(np.max, labels))) + 1


def used_labels(runner: Runner, labels: Parts, bound: int) -> Ref:
    """A `Subset`."""
    return runner.reduce(operator.or_, runner.map(_used, labels, bound=bound))


def compacted(runner: Runner, labels: Parts, bound: int) -> tuple[Parts, int]:
    """Labels below `bound`, numbered from 0 in the same order; and how many there are."""
    used = used_labels(runner, labels, bound)
    labels = runner.map(places_in, labels, used=used)
    return labels, runner.gather(runner.call(len, used))


def looked_up(runner: Runner, table: Parts, starts: np.ndarray, keys: Parts) -> Parts:
    """table[keys], for a table whose parts begin at `starts`."""
    return runner.map(rows_at, keys, table=runner.source(table), starts=starts.tolist())


def totals_by_label(runner: Runner, labels: Parts, values: Parts | None, k: int) -> Ref:
    """The (rows, k) sums of (rows, nodes) values, on one worker. Without values, the k counts."""
    sums = runner.map(_totals, labels, values or [None] * len(labels), k=k)
    return runner.reduce(operator.add, sums)


def taken(keys: np.ndarray, table: np.ndarray) -> np.ndarray:
    """For a table that is small enough to be on every worker."""
    return table[keys]


def places_in(labels: np.ndarray, used: Subset) -> np.ndarray:
    return used.places(labels).view(np.int32)


def rows_at(keys: np.ndarray, table: Source, starts: Sequence[int]) -> np.ndarray:
    wanted = Subset.of([keys], starts[-1])
    return wanted.rows(table, starts).take(wanted.places(keys), axis=0)


def sums_by_label(labels: np.ndarray, values: np.ndarray, bound: int) -> Sums:
    """Of one block's (rows, nodes) values."""
    used = Subset.of([labels], bound)
    sums = np.zeros((len(used), len(values)))
    add_by_label(places_in(labels, used), values, sums, 0)
    return used.members(), sums


def add_sums(table: np.ndarray, low: int, high: int, sums: Source) -> None:
    """Add all blocks' `Sums` for the labels from `low` to `high`, which are the table's rows."""
    for _, (labels, own) in sums.stream(_between, [(low, high)] * len(sums)):
        add_by_label((labels - np.uint32(low)).view(np.int32), own, table, 0)


def even_spans(count: int, parts: int) -> list[tuple[int, int]]:
    return list(pairwise(count * at // parts for at in range(parts + 1)))


def _used(labels: np.ndarray, bound: int) -> Subset:
    return Subset.of([labels], bound)


def _totals(labels: np.ndarray, values: np.ndarray | None, k: int) -> np.ndarray:
    if values is None:
        return np.bincount(labels, minlength=k)
    return np.array([np.bincount(labels, row, k) for row in values])


def _between(sums: Sums, span: tuple[int, int]) -> Sums:
    """The sums come back with a row for each value."""
    own = slice(*np.searchsorted(sums[0], np.array(span, np.uint32)))
    return sums[0][own], np.ascontiguousarray(sums[1][own].T)
