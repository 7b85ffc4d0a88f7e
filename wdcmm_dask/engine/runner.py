"""The interface between the algorithms and whatever runs their tasks."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, TypeAlias

from wdcmm_dask.engine.stored import SpillPolicy, opened, run_task
from wdcmm_dask.engine.workers import Workers
from wdcmm_dask.progress.meter import Meter

Function: TypeAlias = Callable[..., Any]
#: The positional arguments of each task of a step.
Rows: TypeAlias = Sequence[Sequence[Any]]
#: A task's result: the value itself in this process, or a handle to it on a cluster.
Ref: TypeAlias = Any
#: One result for each row block, in row order.
Parts: TypeAlias = list[Ref]

#: How many parts one task of a reduction takes.
_FAN_IN = 4


class Runner:
    """Runs pure functions, whose arguments may be references, or lists and tuples of them.

    This class runs each task at once in the calling thread, which lets a whole loop over a small
    graph be one task of another runner. Its subclasses use a pool of threads, and a Dask cluster.
    """

    def __init__(self, workers: Workers | None = None, meter: Meter | None = None) -> None:
        self.workers, self.meter = workers or Workers(), meter or Meter()
        self.spill = SpillPolicy(self.workers.scratch, math.inf)

    def map(self, function: Function, *columns: Sequence[Any], **shared: Any) -> Parts:
        """Run a task for each row of `columns`, the i-th on the worker of block i.

        A worker that is short of memory keeps the results on its scratch disk.
        """
        return self._run(function, list(zip(*columns, strict=True)), shared, self.spill)

    def map_workers(
        self, groups: Sequence[int], function: Function, *columns: Sequence[Any], **shared: Any
    ) -> Parts:
        """Run `map` for the first block of each of `Workers.groups`, and give the others the same
        result. It stays in memory."""
        rows = [[column[first] for column in columns] for first in range(max(groups) + 1)]
        results = self._run(function, rows, shared, None)
        return [results[first] for first in groups]

    def call(self, function: Function, *args: Any, **kwargs: Any) -> Ref:
        """Run one task, on any worker."""
        return self._run(function, [args], kwargs, None)[0]

    def gather(self, refs: Any) -> Any:
        """Return the value of a reference, or the values of a list of them."""
        return opened(refs)

    def collect(self, function: Function, *columns: Sequence[Any], **shared: Any) -> list:
        """Run `map`, and return its values, which must be small."""
        return self.gather(self.map(function, *columns, **shared))

    def sum(self, function: Function, *columns: Sequence[Any], **shared: Any) -> Any:
        """Add up small results in block order, so that timing cannot change the rounding."""
        return sum(self.collect(function, *columns, **shared))

    def reduce(self, function: Callable[[Any, Any], Any], parts: Parts) -> Ref:
        """Combine the parts in their order, in a tree, so that no worker receives them all."""
        while len(parts) > 1:
            fans = [parts[at : at + _FAN_IN] for at in range(0, len(parts), _FAN_IN)]
            parts = self._run(reduce, [(function, fan) for fan in fans], {}, None)
        return parts[0]

    def unzip(self, parts: Parts, width: int) -> list[Parts]:
        """Turn parts that are sequences into a list of parts for each position."""
        return [[part[at] for part in parts] for at in range(width)]

    def exchange(self, parts: Parts, width: int) -> list[Any]:
        """Return a column for `map`, in which row i gets item i of each part.

        The parts are lists of `width` items. Each item travels only to the worker that needs it.
        """
        return self.unzip(parts, width)

    def snapshot(self, also: Sequence[Ref] = ()) -> None:
        """Mark a point at which little is held: the work so far, and `also` these results of an
        earlier job, may be guarded against a lost worker. Any new worker takes its share."""

    def release(self, keep: Sequence[Ref] = ()) -> None:
        """Drop this runner's other results, even if a traceback still refers to them."""

    def _run(
        self, function: Function, rows: Rows, shared: Mapping[str, Any], spill: SpillPolicy | None
    ) -> Parts:
        return [run_task(function, None, *row, **shared) for row in rows]


def identity(value: Any) -> Any:
    return value
