"""Where tasks run: on a Dask cluster, or on the spot inside another task.

The algorithms are written once against `Runner`. A graph of one block runs its loops inside
a single task, which spares a trip to the scheduler for every step.
"""

from __future__ import annotations

import asyncio
import operator
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import wait
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias
from weakref import WeakValueDictionary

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

    def cancel(self) -> None:  # noqa: B027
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

    def cancel(self) -> None:
        if self.client.status == "running":
            for future in list(self._submitted.values()):
                future.release()

    def call(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Ref:
        future = self.client.submit(function, *args, key=_new_key(function), **kwargs)
        self._submitted[future.key] = future
        return future

    def map(self, function: Callable[..., Any], *columns: Sequence[Any], **shared: Any) -> Parts:
        rows = list(zip(*columns, strict=True))
        parts: Parts = [None] * len(rows)
        key = _new_key(function)
        for worker, blocks in self._blocks_by_worker(len(rows)).items():
            futures = self.client.map(
                partial(_apply, function),
                [rows[block] for block in blocks],
                # Not as keywords: Client.map keys a large one by its bare name, which collides.
                [shared] * len(blocks),
                key=[f"{key}-{block}" for block in blocks],
                # Earlier work first, or one thread is left alone with a pass's last block.
                fifo_timeout="0ms",
                # Taking a result apart costs nothing, and lets its pieces go one by one.
                priority=int(function in (operator.getitem, _bundle)),
                **self._near(worker),
            )
            for block, future in zip(blocks, futures, strict=True):
                parts[block] = self._submitted[future.key] = future
        return parts

    def replicate(self, count: int, function: Callable[..., Any], *args: Any) -> Parts:
        copies = {
            worker: self.call(function, *args, **self._near(worker))
            for worker in self._blocks_by_worker(count)
        }
        return [copies[self._home(block)] for block in range(count)]

    def gather(self, refs: Any) -> Any:
        async def fetch() -> Any:
            return await self.client.gather(refs, asynchronous=True)

        loop = self.client.loop.asyncio_loop  # type: ignore[union-attr]
        # Not a plain gather, so that the workers can be watched meanwhile.
        pending = asyncio.run_coroutine_threadsafe(fetch(), loop)
        try:
            while True:
                finished = wait([pending], _LOOK_SECONDS).done
                self._follow_workers()
                if finished:
                    return pending.result()
        finally:
            pending.cancel()

    def send(self, values: list[Any]) -> Parts:
        return self._own(self.client.scatter(values, hash=False)) if values else []

    def partitions(self, frame: Any) -> Parts:
        return self._own(self.client.compute(list(frame.to_delayed())))

    def _own(self, futures: Parts) -> Parts:
        self._submitted.update({future.key: future for future in futures})
        return futures

    def all_workers_see(self, file: Any) -> bool:
        return all(self.client.run(type(file).exists, file).values())

    @property
    def capacities(self) -> list[tuple[int, int]]:
        return [(each["nthreads"], each["memory_limit"] or 0) for each in self._workers.values()]

    def _follow_workers(self) -> None:
        if time.monotonic() - self._looked > _LOOK_SECONDS:
            self._look_again()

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

    @staticmethod
    def _near(worker: str) -> dict[str, Any]:
        return {"workers": [worker], "allow_other_workers": True}


def _apply(function: Callable[..., Any], row: Sequence[Any], shared: dict[str, Any]) -> Any:
    return function(*row, **shared)


def _new_key(function: Callable[..., Any]) -> str:
    # Unique keys spare Dask hashing the arguments, and keep two jobs on one cluster apart.
    return f"wdcmm_{function.__name__.strip('_')}-{uuid.uuid4().hex}"
