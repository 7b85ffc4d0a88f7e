"""Where tasks run: on a Dask cluster, or on the spot inside another task.

The algorithms are written once against `Runner`. A graph of one block runs its loops inside
a single task, which spares a trip to the scheduler for every step.
"""

from __future__ import annotations

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import reduce
from typing import Any, TypeAlias

#: A task's result where it lies: a handle, or the value itself.
Ref: TypeAlias = Any
#: One result for each row block, in row order.
Parts: TypeAlias = list[Ref]

#: How many parts one task of a reduction takes, and how many a stream has on their way.
_FAN_IN = 4


class Source:
    """Parts as a task sees them, wherever they lie. It may put one question to each, once."""

    def __init__(self, *parts: Any) -> None:
        self.parts = parts

    def __len__(self) -> int:
        return len(self.parts)

    def answers(self, function: Callable[[Any, Any], Any], questions: Mapping[int, Any]) -> list:
        return [function(self.parts[at], question) for at, question in questions.items()]

    def ask(self, function: Callable[[Any, Any], Any], questions: Sequence[Any]) -> list[Any]:
        """`function(part, question)` for each part. It runs there, and only its answer travels."""
        return self.answers(function, dict(enumerate(questions)))

    def stream(
        self, function: Callable[[Any, Any], Any], questions: Sequence[Any], first: int = 0
    ) -> Iterator[tuple[int, Any]]:
        """`ask`, a few at a time and from part `first` on, with each answer's position."""
        order = [(first + step) % len(self) for step in range(len(self))]
        for at in range(0, len(order), _FAN_IN):
            some = {each: questions[each] for each in order[at : at + _FAN_IN]}
            yield from zip(some, self.answers(function, some), strict=True)

    def __iter__(self) -> Iterator[Any]:
        for at in range(len(self)):
            yield from self.answers(whole, {at: None})


def whole(part: Any, _: None = None) -> Any:
    return part


class Runner(ABC):
    """Runs pure functions. Arguments may be references, or lists and tuples of them."""

    @abstractmethod
    def call(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Ref:
        """One task, on any worker."""

    @abstractmethod
    def place(
        self,
        function: Callable[..., Any],
        rows: Mapping[int, Sequence[Any]],
        shared: Mapping[str, Any],
        may_spill: bool = False,
    ) -> dict[int, Ref]:
        """A task for each of some blocks, on that block's worker."""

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

    def map(self, function: Callable[..., Any], *columns: Sequence[Any], **shared: Any) -> Parts:
        """One task for each row of `columns`; the i-th runs where block i lives.

        A worker that is short of memory keeps the results on its scratch disk.
        """
        rows = dict(enumerate(zip(*columns, strict=True)))
        return list(self.place(function, rows, shared, may_spill=True).values())

    def groups(self, blocks: int) -> tuple[int, ...]:
        """For each block, the first one that lives on the same worker."""
        return (0,) * blocks

    def map_groups(
        self,
        groups: Sequence[int],
        function: Callable[..., Any],
        *columns: Sequence[Any],
        **shared: Any,
    ) -> Parts:
        """`map` for the first block of each group alone, whose result the others share."""
        rows = {first: [column[first] for column in columns] for first in sorted(set(groups))}
        results = self.place(function, rows, shared)
        return [results[first] for first in groups]

    def on_each_worker(self, function: Callable[..., Any], **shared: Any) -> list[Any]:
        """Its result for each thread."""
        return self.gather(self.map_groups(self.groups(self.threads), function, **shared))

    def source(self, parts: Parts) -> Any:
        """An argument that the task gets as a `Source`."""
        return Source(*parts)

    def items(self, parts: Parts, at: int) -> Any:
        """An argument that is the list of item `at` of each part."""
        return [part[at] for part in parts]

    def exchange(
        self,
        function: Callable[..., Any],
        parts: Parts,
        width: int,
        *columns: Sequence[Any],
        **shared: Any,
    ) -> Parts:
        """`map` for parts that are lists of `width`: task i is first given item i of each."""
        return self.map(
            function, [self.items(parts, at) for at in range(width)], *columns, **shared
        )

    def reduce(self, function: Callable[[Any, Any], Any], parts: Parts) -> Ref:
        """Combine the parts in their order, in a tree, so that no worker receives them all."""
        level = dict(enumerate(parts))
        while len(level) > 1:
            blocks = list(level)
            fans = [blocks[at : at + _FAN_IN] for at in range(0, len(blocks), _FAN_IN)]
            rows = {fan[0]: [self.source([level[at] for at in fan])] for fan in fans}
            level = self.place(_reduced, rows, {"function": function})
        return level.popitem()[1]

    def reserve(self, ceiling: float, overflow: int = 0) -> None:  # noqa: B027
        """From now on, a worker that holds over `ceiling` bytes puts results on its scratch disk.

        `overflow` is how many bytes may end up there, over all workers.
        """

    def check_scratch(self, need: int) -> None:  # noqa: B027
        """Refuse a scratch disk that cannot be written, or has no room for its part of `need`."""

    def spread(self) -> None:  # noqa: B027
        """From now on, deal the blocks to all workers that are there."""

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

    def map_from(
        self, holder: Runner, function: Callable[..., Any], parts: Parts, **shared: Any
    ) -> Parts:
        """`map` over what another runner holds. Files are read here if the workers see them."""
        if hasattr(parts[0], "exists") and self.all_workers_see(parts[0]):
            return self.map(function, parts, **shared)
        return holder.collect(function, parts, **shared)

    def secure(self, is_input: bool = False) -> None:
        """Finish the tasks so far. Their results are worth guarding against a lost worker."""
        self.gather([])

    def note_files(  # noqa: B027
        self, refs: Sequence[Ref], read: Callable[[Any], Any], files: Sequence
    ) -> None:
        """If one of these results is lost, `read(file)` is the way to get it back."""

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


def _reduced(parts: Source, function: Callable[[Any, Any], Any]) -> Any:
    return reduce(function, parts)


class InlineRunner(Runner):
    """Runs each task at once, in the calling thread."""

    def call(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Ref:
        return function(*args, **kwargs)

    def place(
        self,
        function: Callable[..., Any],
        rows: Mapping[int, Sequence[Any]],
        shared: Mapping[str, Any],
        may_spill: bool = False,
    ) -> dict[int, Ref]:
        return {at: function(*row, **shared) for at, row in rows.items()}

    def gather(self, refs: Any) -> Any:
        return refs

    @property
    def capacities(self) -> list[tuple[int, int]]:
        return [(1, 0)]
