"""The `Runner` of a Dask cluster."""

from __future__ import annotations

import asyncio
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import wait
from contextlib import AbstractContextManager
from functools import partial
from typing import TYPE_CHECKING, Any

import dask

from wdcmm_dask.engine import stored
from wdcmm_dask.engine.dask_runner import TICK_SECONDS, DaskRunner
from wdcmm_dask.engine.internals import count_unfinished
from wdcmm_dask.engine.runner import Parts, Ref, Runner
from wdcmm_dask.engine.scratch import Scratch
from wdcmm_dask.engine.steps import Steps, Watcher
from wdcmm_dask.engine.tasks import Batch, TaskBuffer, TaskResult, bundle, handles_in, items_at
from wdcmm_dask.engine.waiting import Stall, answer_of
from wdcmm_dask.errors import InputError

if TYPE_CHECKING:
    from distributed import Client, Future

#: How often a waiting client checks which workers there are.
_LOOK_SECONDS = 2.0
#: The most blocks of one worker whose items travel as one. More would save few tasks.
_BUNDLE = 8


class ClusterRunner(DaskRunner):
    """Runs tasks on a cluster, keeping each block's tasks on one worker.

    Left to itself, Dask would move a block to the thin matrix whenever that is the larger.
    Placement is only a preference, so a lost worker's blocks are rebuilt elsewhere.
    """

    _buffer: _ClusterBuffer

    def __init__(
        self,
        client: Client,
        find_workers: Callable[[], dict[str, Any]],
        scratch: Scratch,
        watcher: Watcher | None = None,
    ) -> None:
        self.client, self._find_workers = client, find_workers
        self._workers: dict[str, Any] = {}
        self._look_again()
        steps = Steps(partial(_unfinished, client), watcher)
        super().__init__(_ClusterBuffer(client), scratch, steps)

    def map_for_dask(self, function: Callable[..., Any], parts: Parts) -> list[Any]:
        return handles_in([*self._place(function, dict(enumerate(zip(parts))), {}, None).values()])

    def as_frame(self, function: Callable[..., Any], parts: Parts, meta: Any) -> Any:
        import dask.dataframe as dd

        return dd.from_delayed(self.map_for_dask(function, parts), meta, verify_meta=False)

    def can_use(self, holder: Runner, part: Any) -> bool:
        is_near = isinstance(holder, ClusterRunner) and holder.client is self.client
        return is_near or super().can_use(holder, part)

    def check_open(self) -> None:
        if self.client.status != "running":
            raise InputError(
                "These memberships were on a Dask cluster whose client is now closed. "
                "Call save() or to_pandas() before closing it, or pass out= to detect()."
            )

    def as_default(self) -> AbstractContextManager[Any]:
        return self.client.as_current()

    def exchange(
        self,
        function: Callable[..., Any],
        parts: Parts,
        width: int,
        *columns: Sequence[Any],
        **shared: Any,
    ) -> Parts:
        if len(self._workers) == 1:
            return super().exchange(function, parts, width, *columns, **shared)
        # Dask fetches what a task needs as early as it can. Where memory is short, the blocks are
        # therefore taken in waves, of one for each thread.
        is_short = self._spill_policy.need > 0
        placed: dict[int, Ref] = {}
        wave = self.threads if is_short else width
        for first in range(0, width, wave):
            items = self._bundled(parts, range(width)[first : first + wave])
            rows = {at: (own, *(column[at] for column in columns)) for at, own in items.items()}
            placed |= (made := self._place(function, rows, shared, self._spill_policy))
            if is_short:
                ends = [
                    self._buffer.add(_nothing, [made[at]], {}, self._worker_of(at)) for at in made
                ]
                self.gather(ends)
        return list(placed.values())

    def _bundled(self, parts: Parts, blocks: range) -> dict[int, Any]:
        items: dict[int, Any] = {}
        for own in self._by_worker(blocks).values():
            for group in (own[first : first + _BUNDLE] for first in range(0, len(own), _BUNDLE)):
                bundles = self.map(bundle, parts, [group] * len(parts))
                items |= {block: items_at(at, bundles) for at, block in enumerate(group)}
        return items

    def gather(self, refs: Any) -> Any:
        self._buffer.send()
        futures = handles_in(refs)

        async def fetch() -> Any:
            return await self.client.gather(futures, asynchronous=True)

        loop = self.client.loop.asyncio_loop  # type: ignore[union-attr]
        # Not a plain gather, so that the workers can be watched meanwhile.
        pending = asyncio.run_coroutine_threadsafe(fetch(), loop)
        stall = Stall()
        try:
            while True:
                is_done = wait([pending], TICK_SECONDS).done
                if time.monotonic() - self._looked > _LOOK_SECONDS:
                    self._look_again()
                    if not is_done:
                        stall.look(self._workers, *_unfinished(self.client, [self._buffer.keys()]))
                self._steps.tick()
                if is_done:
                    return stored.opened(pending.result())
        finally:
            pending.cancel()

    def cancel(self, keep: Sequence[Ref] = ()) -> None:
        if self.client.status == "running":
            super().cancel(keep)

    def send(self, values: list[Any]) -> Parts:
        # Scattered data dies with its worker. Inside a task, the scheduler can send it again.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            parts = self.map(_sent, values)
            self._buffer.send()
        return parts

    def map_partitions(self, function: Callable[..., Any], frame: Any, **shared: Any) -> Parts:
        return self._buffer.adopt(self.client.compute(self._on_each(function, frame, shared)))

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
        self._slots = [
            worker
            for turn in range(max(self.capacities)[0])
            for worker, about in self._workers.items()
            if turn < about["nthreads"]
        ]
        self._looked = time.monotonic()

    def _worker_of(self, block: int) -> str:
        return self._slots[block % len(self._slots)]


class _ClusterBuffer(TaskBuffer):
    def __init__(self, client: Client) -> None:
        super().__init__()
        self._client = client
        self._last_batch: list[str] = []

    def adopt(self, futures: Sequence[Future]) -> list[TaskResult]:
        return [self._held(future.key, future) for future in futures]

    def keys(self) -> list[Any]:
        """Of the last batch, whose inner tasks have no future, and of all results that are held."""
        return list({*self._last_batch, *self._results})

    def _submit(self, batch: Batch, keys: list[str]) -> list[Future]:
        self._last_batch = list(batch.tasks)
        priority = {key: int(key in batch.urgent) for key in batch.tasks}
        with dask.annotate(
            workers=batch.workers.__getitem__,
            allow_other_workers=True,
            priority=priority.__getitem__,
        ):
            return self._client.get(batch.tasks, keys, sync=False, fifo_timeout="0ms")

    def _input(self, handle: Future) -> Future:
        return handle


def _unfinished(client: Client, groups: list[list[str]]) -> list[int]:
    return answer_of("the scheduler", lambda: client.run_on_scheduler(count_unfinished, groups))


def _sent(value: Any) -> Any:
    return value


def _nothing(_: Any) -> None:
    """Ends once its argument is there."""
