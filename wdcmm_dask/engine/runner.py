"""Where tasks run: on a Dask cluster, or on the spot inside another task.

The algorithms are written once against `Runner`. A graph of one block runs its loops inside
a single task, which spares a trip to the scheduler for every step.
"""

from __future__ import annotations

import asyncio
import operator
import time
import uuid
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import wait
from typing import TYPE_CHECKING, Any, TypeAlias
from weakref import WeakValueDictionary

from dask.task_spec import Task, TaskRef

from wdcmm_dask.engine.waiting import Stall, answer_of

if TYPE_CHECKING:
    from distributed import Client

#: A task's result where it lies: a Dask future, or the value itself.
Ref: TypeAlias = Any
#: One result for each row block, in row order.
Parts: TypeAlias = list[Ref]
#: A bundle from every part, and the position in each of one task's item.
Delivery: TypeAlias = tuple[Parts, int]
#: How often a waiting client checks which workers there are.
_LOOK_SECONDS = 2.0


class Runner(ABC):
    """Runs pure functions. Arguments may be references, or lists and tuples of them."""

    @abstractmethod
    def call(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Ref:
        """One task, on any worker."""

    @abstractmethod
    def map(self, function: Callable[..., Any], *columns: Sequence[Any], **shared: Any) -> Parts:
        """One task for each row of `columns`; the i-th runs where block i lives."""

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

    def cancel(self, keep: Sequence[Ref] = ()) -> None:  # noqa: B027
        """Drop this runner's tasks and results, even if a traceback still refers to them."""

    def send(self, values: list[Any]) -> Parts:
        """Put values that the caller holds on the workers."""
        return values

    def partitions(self, frame: Any) -> Parts:
        """The partitions of a Dask DataFrame."""
        return [part.compute() for part in frame.to_delayed()]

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

    def shuffle(self, parts: Parts, width: int, together: int) -> list[Delivery]:
        """`unzip`, with the items for up to `together` blocks of one worker sent as one bundle.

        That takes fewer tasks, but a task holds its neighbours' items too. `opened` gives its own.
        """
        deliveries = {}
        for blocks in self._blocks_by_worker(width).values():
            for first in range(0, len(blocks), together):
                group = blocks[first : first + together]
                bundles = self.map(_bundle, parts, [group] * len(parts))
                deliveries.update({block: (bundles, at) for at, block in enumerate(group)})
        return [deliveries[block] for block in range(width)]

    def _home(self, block: int) -> str:
        """The worker that holds a block; without a cluster, all share one."""
        return ""

    def _blocks_by_worker(self, count: int) -> dict[str, list[int]]:
        blocks: dict[str, list[int]] = {}
        for block in range(count):
            blocks.setdefault(self._home(block), []).append(block)
        return blocks


def opened(delivery: Delivery) -> list[Any]:
    """Inside a task, the items that `Runner.shuffle` sent it."""
    bundles, at = delivery
    return [bundle[at] for bundle in bundles]


def _bundle(items: Sequence[Any], positions: Sequence[int]) -> list[Any]:
    return [items[at] for at in positions]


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


class DaskRunner(Runner):
    """Runs tasks on a cluster, keeping each block's tasks on one worker.

    Left to itself, Dask would move a block to the thin matrix whenever that is the larger.
    Placement is only a preference, so a lost worker's blocks are rebuilt elsewhere.
    """

    def __init__(self, client: Client, find_workers: Callable[[], dict[str, Any]]) -> None:
        self.client = client
        self._find_workers = find_workers
        self._workers: dict[str, Any] = {}
        self._submitted: WeakValueDictionary[Any, Any] = WeakValueDictionary()
        self._look_again()

    def cancel(self, keep: Sequence[Ref] = ()) -> None:
        if self.client.status == "running":
            kept = {future.key for future in keep}
            for future in list(self._submitted.values()):
                if future.key not in kept:
                    future.release()

    def call(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Ref:
        return self._submit(function, [args], kwargs)[0]

    def map(self, function: Callable[..., Any], *columns: Sequence[Any], **shared: Any) -> Parts:
        rows = list(zip(*columns, strict=True))
        placed: dict[int, Ref] = {}
        for worker, blocks in self._blocks_by_worker(len(rows)).items():
            futures = self._submit(function, [rows[block] for block in blocks], shared, worker)
            placed.update(zip(blocks, futures, strict=True))
        return [placed[block] for block in range(len(rows))]

    def replicate(self, count: int, function: Callable[..., Any], *args: Any) -> Parts:
        copies = {
            worker: self._submit(function, [args], {}, worker)[0]
            for worker in self._blocks_by_worker(count)
        }
        return [copies[self._home(block)] for block in range(count)]

    def update(self, copies: Parts, function: Callable[..., Any], *args: Any) -> Parts:
        updated = {
            worker: self._submit(function, [(copies[blocks[0]], *args)], {}, worker)[0]
            for worker, blocks in self._blocks_by_worker(len(copies)).items()
        }
        return [updated[self._home(block)] for block in range(len(copies))]

    def gather(self, refs: Any) -> Any:
        async def fetch() -> Any:
            return await self.client.gather(refs, asynchronous=True)

        loop = self.client.loop.asyncio_loop  # type: ignore[union-attr]
        # Not a plain gather, so that the workers can be watched meanwhile.
        pending = asyncio.run_coroutine_threadsafe(fetch(), loop)
        stall = Stall()
        try:
            while not wait([pending], _LOOK_SECONDS).done:
                self._look_again()
                unfinished = sum(not future.done() for future in list(self._submitted.values()))
                stall.look(self._workers, unfinished)
            if time.monotonic() - self._looked > _LOOK_SECONDS:
                self._look_again()
            return pending.result()
        finally:
            pending.cancel()

    def send(self, values: list[Any]) -> Parts:
        if all(worker.startswith("inproc://") for worker in self._workers):
            return self._own(self.client.scatter(values, hash=False)) if values else []
        # Scattered data dies with its worker. Inside a task, the scheduler can send it again.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.map(_sent, values)

    def partitions(self, frame: Any) -> Parts:
        return self._own(self.client.compute(list(frame.to_delayed())))

    def _submit(
        self,
        function: Callable[..., Any],
        rows: Sequence[Sequence[Any]],
        shared: dict[str, Any],
        worker: str | None = None,
    ) -> Parts:
        # Unique keys keep two jobs on one cluster apart.
        name = f"wdcmm_{function.__name__.strip('_')}-{uuid.uuid4().hex}"
        keywords = {name: _argument(value) for name, value in shared.items()}
        tasks = [
            _KeyedTask(f"{name}-{at:05}", function, *map(_argument, row), **keywords)
            for at, row in enumerate(rows)
        ]
        futures = self.client.get(
            {task.key: task for task in tasks},
            [task.key for task in tasks],
            sync=False,
            workers=worker and [worker],
            allow_other_workers=bool(worker),
            # Earlier work first, or one thread is left alone with a pass's last block.
            fifo_timeout="0ms",
            # Taking a result apart costs nothing, and lets its pieces go one by one.
            priority=int(function in (operator.getitem, _bundle)),
        )
        return self._own(futures)

    def _own(self, futures: Parts) -> Parts:
        self._submitted.update({future.key: future for future in futures})
        return futures

    def all_workers_see(self, file: Any) -> bool:
        seen = answer_of("a worker", lambda: self.client.run(type(file).exists, file))
        return all(seen.values())

    @property
    def capacities(self) -> list[tuple[int, int]]:
        return [(each["nthreads"], each["memory_limit"] or 0) for each in self._workers.values()]

    def _look_again(self) -> None:
        """Deal the blocks to the workers that are there now; those known before come first."""
        present = self._find_workers()
        self._workers = {
            name: present[name] for name in [*self._workers, *sorted(present)] if name in present
        }
        # One slot for each thread, dealt in turn so that few blocks still reach every worker.
        self._homes = [
            worker
            for turn in range(max(self.capacities)[0])
            for worker, about in self._workers.items()
            if turn < about["nthreads"]
        ]
        self._looked = time.monotonic()

    def _home(self, block: int) -> str:
        return self._homes[block % len(self._homes)]


class _KeyedTask(Task):
    """Known by its key. Dask would hash every argument, which can cost more than the task."""

    __slots__ = ()

    def __dask_tokenize__(self) -> Any:
        return self.key


def _argument(value: Any) -> Any:
    """A list or tuple that holds references, as a task that puts it together again."""
    if type(value) not in (list, tuple):
        return value
    items = [_argument(item) for item in value]
    if not any(isinstance(item, Task | TaskRef) for item in items):
        return value
    return Task(None, _joined, type(value), *items)


def _joined(kind: type, *items: Any) -> Any:
    return kind(items)


def _sent(value: Any) -> Any:
    return value
