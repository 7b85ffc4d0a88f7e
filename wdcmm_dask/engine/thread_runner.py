"""The `Runner` of threads in this process. Its references are the values themselves.

A cluster of one process would do the same work, but its import, its start and its messages would
add about a second to every run.
"""

import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, Executor, Future, wait
from functools import partial
from queue import SimpleQueue
from typing import Any
from weakref import WeakSet

from wdcmm_dask.engine.runner import Function, Parts, Ref, Rows, Runner
from wdcmm_dask.engine.stored import SpillPolicy, files_in, run_task
from wdcmm_dask.engine.waiting import TICK_SECONDS, Stall, fulfil
from wdcmm_dask.engine.workers import Workers
from wdcmm_dask.progress.log import Progress

#: How long closing waits for the tasks that a failure or Ctrl-C has left running.
_CLOSING_SECONDS = 5


class Threads(Executor):
    """A pool of daemon threads. After Ctrl-C, the standard one would wait for any task."""

    def __init__(self, count: int) -> None:
        self._is_shut = False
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
        for _ in self._threads:
            self._queue.put(None)
        # A thread that is still inside Arrow when the interpreter ends would abort the process.
        deadline = time.monotonic() + _CLOSING_SECONDS * wait
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0))

    def _work(self) -> None:
        while job := self._queue.get():
            job()
            del job


class ThreadRunner(Runner):
    def __init__(self, pool: Threads, workers: Workers, progress: Progress | None) -> None:
        super().__init__(workers, progress.meter if progress else None)
        self._pool = pool
        self._files: WeakSet[Any] = WeakSet()

    def release(self, keep: Sequence[Ref] = ()) -> None:
        for file in set(self._files) - set(files_in(list(keep))):
            file.remove()

    def _run(
        self, function: Function, rows: Rows, shared: Mapping[str, Any], spill: SpillPolicy | None
    ) -> Parts:
        def run(row: Sequence[Any]) -> Any:
            self._files.update(files_in(result := run_task(function, spill, *row, **shared)))
            return result

        futures, stall = [self._pool.submit(run, row) for row in rows], Stall()
        try:
            while left := (state := wait(futures, TICK_SECONDS, FIRST_EXCEPTION)).not_done:
                if any(each.exception() for each in state.done):
                    break
                self.meter.show(len(futures) - len(left), len(futures))
                stall.check({}, len(left))
        finally:
            for future in futures:
                future.cancel()
        # Tasks start in order, so the first to have failed comes before any that was cancelled.
        return [future.result() for future in futures]
