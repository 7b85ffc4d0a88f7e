"""Where tasks run: on a Dask cluster, or on the spot inside another task.

The algorithms are written once against `Runner`. A graph of one block runs its loops inside
a single task, which spares a trip to the scheduler for every step.
"""

from __future__ import annotations

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeAlias

#: A task's result where it lies: a Dask future, or the value itself.
Ref: TypeAlias = Any
#: One result for each row block, in row order.
Parts: TypeAlias = list[Ref]


class Runner(ABC):
    """Runs pure functions. Arguments may be references, or lists and tuples of them."""

    @abstractmethod
    def call(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Ref:
        """One task, on any worker."""

    @abstractmethod
    def map(self, function: Callable[..., Any], *columns: Sequence[Any], **shared: Any) -> Parts:
        """One task for each row of `columns`; the i-th runs where block i lives.

        A worker that is short of memory keeps the results on its scratch disk.
        """

    @abstractmethod
    def replicate(self, count: int, function: Callable[..., Any], *args: Any) -> Parts:
        """Compute a value once on each worker, and list the copy nearest each of `count` blocks."""

    @abstractmethod
    def update(self, copies: Parts, function: Callable[..., Any], *args: Any) -> Parts:
        """`replicate` for `function(copy, *args)`, on each worker from the copy nearest it."""

    @abstractmethod
    def gather(self, refs: Any) -> Any:
        """The values of a reference, or of a list of them."""

    @property
    @abstractmethod
    def capacities(self) -> list[tuple[int, int]]:
        """Each worker's threads and memory limit in bytes; 0 is no limit."""

    @property
    def threads(self) -> int:
        """How many tasks can run at once."""
        return sum(threads for threads, _ in self.capacities)

    def exchange(
        self,
        function: Callable[..., Any],
        parts: Parts,
        width: int,
        *columns: Sequence[Any],
        **shared: Any,
    ) -> Parts:
        """`map` for parts that are lists of `width`: task i is first given item i of each."""
        items = [[part[at] for part in parts] for at in range(width)]
        return self.map(function, items, *columns, **shared)

    def one_by_one(self, parts: Parts) -> Any:
        """An argument that a task can iterate over, though the parts do not fit in its memory."""
        return parts

    def reserve(self, ceiling: float, overflow: int = 0) -> None:  # noqa: B027
        """From now on, a worker that holds over `ceiling` bytes puts results on its scratch disk.

        `overflow` is how many bytes may end up there, over all workers.
        """

    def check_scratch(self, need: int) -> None:  # noqa: B027
        """Refuse a scratch disk that cannot be written, or has no room for its part of `need`."""

    def announce(self, step: str, tasks: int = 0) -> None:  # noqa: B027
        """Name the tasks that follow, for the progress. They are `tasks`, if that is known."""

    def cancel(self, keep: Sequence[Ref] = ()) -> None:  # noqa: B027
        """Drop this runner's tasks and results, even if a traceback still refers to them.

        Of `keep`, only its own references count.
        """

    def send(self, values: list[Any]) -> Parts:
        """Put values that the caller holds on the workers."""
        return values

    def map_partitions(self, function: Callable[..., Any], frame: Any, **shared: Any) -> Parts:
        """`map` over the partitions of a Dask DataFrame."""
        return [function(part.compute(), **shared) for part in frame.to_delayed()]

    def map_for_dask(self, function: Callable[..., Any], parts: Parts) -> list[Any]:
        """`map`, as the chunks of a Dask collection."""
        import dask

        return [dask.delayed(each, traverse=False) for each in self.collect(function, parts)]

    def as_frame(self, function: Callable[..., Any], parts: Parts, meta: Any) -> Any:
        """A lazy Dask DataFrame whose partitions are `function(part)`."""
        import dask.dataframe as dd

        return dd.from_map(function, self.gather(parts), meta=meta, enforce_metadata=False)

    def as_default(self) -> AbstractContextManager[Any]:
        """A block in which Dask collections are computed on these workers."""
        return nullcontext()

    def can_use(self, holder: Runner, part: Any) -> bool:
        """Whether tasks here can be given what another runner holds, or the file that it names."""
        return hasattr(part, "exists") and self.all_workers_see(part)

    def check_open(self) -> None:  # noqa: B027
        """Refuse to go on if the results that it held are gone."""

    def all_workers_see(self, file: Any) -> bool:
        """Whether `file.exists()` holds wherever a task may run."""
        return file.exists()

    def collect(self, function: Callable[..., Any], *columns: Sequence[Any], **shared: Any) -> list:
        """`map`, for small results that the caller needs."""
        return self.gather(self.map(function, *columns, **shared))

    def sum(self, function: Callable[..., Any], *columns: Sequence[Any], **shared: Any) -> Any:
        """Add up small results in block order, so that timing cannot change the rounding."""
        return sum(self.collect(function, *columns, **shared))

    def unzip(self, parts: Parts, width: int) -> list[Parts]:
        """Turn parts that are sequences into a list of parts for each position."""
        return [self.map(operator.getitem, parts, [at] * len(parts)) for at in range(width)]


class InlineRunner(Runner):
    """Runs each task at once, in the calling thread."""

    def call(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Ref:
        return function(*args, **kwargs)

    def map(self, function: Callable[..., Any], *columns: Sequence[Any], **shared: Any) -> Parts:
        return [function(*row, **shared) for row in zip(*columns, strict=True)]

    def replicate(self, count: int, function: Callable[..., Any], *args: Any) -> Parts:
        return [function(*args)] * count

    def update(self, copies: Parts, function: Callable[..., Any], *args: Any) -> Parts:
        return [function(copies[0], *args)] * len(copies)

    def gather(self, refs: Any) -> Any:
        return refs

    @property
    def capacities(self) -> list[tuple[int, int]]:
        return [(1, 0)]
