"""The `Runner` of threads in this process, on Dask's local scheduler.

A cluster of one process would do the same work, but its import, its start and its messages would
add about a second to every run.
"""

from __future__ import annotations

import threading
import time
import traceback
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Executor, Future, wait
from contextlib import AbstractContextManager
from functools import partial
from queue import SimpleQueue
from typing import Any

import dask
from dask.local import get_async
from dask.task_spec import Task

from wdcmm_dask.engine import stored
from wdcmm_dask.engine.dask_runner import TICK_SECONDS, DaskRunner
from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.engine.scratch import Scratch
from wdcmm_dask.engine.steps import Steps, Watcher
from wdcmm_dask.engine.tasks import Batch, TaskBuffer, TaskResult, handles_in
from wdcmm_dask.engine.waiting import Stall, fulfil, in_background

#: How long closing waits for the tasks that a failure or Ctrl-C has left running.
_CLOSING_SECONDS = 5


class Threads(Executor):
    """A pool of daemon threads. After Ctrl-C, the standard one would wait for any task."""

    def __init__(self, count: int, memory_limit: int) -> None:
        self.count, self.memory_limit, self._is_shut = count, memory_limit, False
        self._queue: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._threads = [threading.Thread(target=self._work, daemon=True) for _ in range(count)]
        for thread in self._threads:
            thread.start()

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        if self._is_shut:
            raise CancelledError("The graph was closed during the run.")
        future: Future[Any] = Future()
        self._queue.put(partial(fulfil, future, partial(function, *args, **kwargs)))
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._is_shut = True
        for _ in range(self.count):
            self._queue.put(None)
        # A thread that is still inside Arrow when the interpreter ends would abort the process.
        deadline = time.monotonic() + _CLOSING_SECONDS * wait
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0))

    def _work(self) -> None:
        while job := self._queue.get():
            job()
            del job


class ThreadRunner(DaskRunner):
    _buffer: _LocalBuffer

    def __init__(self, pool: Threads, scratch: Scratch, watcher: Watcher | None = None) -> None:
        self._pool = pool
        buffer = _LocalBuffer(pool, watcher)
        super().__init__(buffer, scratch, buffer.steps)

    @property
    def capacities(self) -> list[tuple[int, int]]:
        return [(self._pool.count, self._pool.memory_limit)]

    def gather(self, refs: Any) -> Any:
        self._buffer.send()
        return stored.opened(handles_in(refs, _Kept.get))

    def map_partitions(self, function: Callable[..., Any], frame: Any, **shared: Any) -> Parts:
        scheduler = partial(get_async, self._pool.submit, self._pool.count, chunksize=1)
        tasks = self._on_each(function, frame, shared)
        return self._buffer.adopt(dask.compute(*tasks, scheduler=scheduler))

    def as_default(self) -> AbstractContextManager[Any]:
        return dask.config.set(scheduler="threads", num_workers=self._pool.count)


class _Kept:
    """A finished task's result."""

    def __init__(self, value: Any) -> None:
        self._values = [value]

    def get(self) -> Any:
        if not self._values:
            raise CancelledError
        return self._values[0]

    def release(self) -> None:
        self._values.clear()


class _LocalBuffer(TaskBuffer):
    """Sending a batch computes it."""

    def __init__(self, pool: Threads, watcher: Watcher | None) -> None:
        super().__init__()
        self._pool, self.steps = pool, Steps(self._unfinished, watcher)
        #: The keys of the batch that are still to run.
        self._running: set[str] = set()

    def adopt(self, values: Sequence[Any]) -> list[TaskResult]:
        return [self._held(uuid.uuid4().hex, _Kept(value)) for value in values]

    def _submit(self, batch: Batch, keys: list[str]) -> list[_Kept]:
        stop, stall, self._running = threading.Event(), Stall(), set(batch.tasks)
        pending = in_background(partial(self._compute, batch.tasks, keys, stop))
        try:
            while True:
                is_done = wait([pending], TICK_SECONDS).done
                self.steps.tick()
                if is_done:
                    return pending.result()
                stall.look_here(len(self._running))
        finally:
            stop.set()

    def _compute(
        self, tasks: dict[str, Task], keys: list[str], stop: threading.Event
    ) -> list[_Kept]:
        running = self._running

        def before(*_: Any) -> None:
            if stop.is_set():
                raise CancelledError

        def after(key: str, *_: Any) -> None:
            running.discard(key)

        settings = {"chunksize": 1, "callbacks": [(None, None, before, after, None)]}
        try:
            values = get_async(self._pool.submit, self._pool.count, tasks, keys, **settings)
        except BaseException as error:
            # A traceback that the caller keeps must not keep the blocks.
            traceback.clear_frames(error.__traceback__)
            tasks.clear()
            raise
        return list(map(_Kept, values))

    def _input(self, handle: _Kept) -> Task:
        # The graph lets go of the value as the task takes it, and not when the batch ends.
        return Task(None, [handle.get()].pop)

    def _unfinished(self, groups: Sequence[Sequence[str]]) -> list[int]:
        return [sum(key in self._running for key in keys) for keys in groups]
