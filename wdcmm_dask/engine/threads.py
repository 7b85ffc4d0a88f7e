"""The threads that run tasks."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError, Executor, Future
from functools import partial
from queue import SimpleQueue
from typing import Any

from wdcmm_dask.engine.waiting import fulfil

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
