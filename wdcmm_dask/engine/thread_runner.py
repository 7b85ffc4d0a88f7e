"""The `Runner` of threads in this process, on Dask's local scheduler.

A cluster of one process would do the same work, but its import, its start and its messages would
add about a second to every run.
"""

from __future__ import annotations

import itertools
import threading
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, wait
from contextlib import AbstractContextManager
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

import dask
from dask.local import get_async
from dask.task_spec import Task, TaskRef

from wdcmm_dask.engine import stored
from wdcmm_dask.engine.dask_runner import TICK_SECONDS, Asked, Call, DaskRunner, opened_source
from wdcmm_dask.engine.progress import Progress
from wdcmm_dask.engine.runner import Parts, Ref
from wdcmm_dask.engine.scratch import Scratch
from wdcmm_dask.engine.steps import Steps
from wdcmm_dask.engine.threads import Threads
from wdcmm_dask.engine.waiting import Stall, in_background

_numbers = itertools.count()


class _Result:
    def __init__(self, key: str, runner: ThreadRunner) -> None:
        self.key, self.runner = key, runner
        #: Its value, from when it is computed until it is cancelled.
        self.values: list[Any] = []

    def get(self) -> Any:
        if not self.values:
            self.runner.compute()
        if not self.values:
            raise CancelledError(self.key)
        return self.values[0]


class ThreadRunner(DaskRunner):
    def __init__(self, pool: Threads, scratch: Scratch, progress: Progress | None = None) -> None:
        self._pool, self._lock = pool, threading.RLock()
        self._results: WeakValueDictionary[str, _Result] = WeakValueDictionary()
        #: The next batch, and the keys of the running one that are unfinished.
        self._batch: dict[str, Task] = {}
        self._running: set[str] = set()
        super().__init__(
            scratch,
            Steps(partial(_unfinished, self._running), progress.meter if progress else None),
        )

    @property
    def capacities(self) -> list[tuple[int, int]]:
        return [(self._pool.count, self._pool.memory_limit)]

    def gather(self, refs: Any) -> Any:
        self.compute()
        return stored.opened(_values(refs))

    def cancel(self, keep: Sequence[Ref] = ()) -> None:
        if keep:
            self.compute()
        self._batch, kept = {}, set(map(id, keep))
        for result in list(self._results.values()):
            if id(result) not in kept:
                result.values.clear()

    def map_partitions(self, function: Callable[..., Any], frame: Any, **shared: Any) -> Parts:
        scheduler = partial(get_async, self._pool.submit, self._pool.count, chunksize=1)
        # In the frame's own graph, so that a partition goes as soon as it is used.
        convert = partial(stored.run_task, function, self._spill_policy, **shared)
        task = dask.delayed(convert, "wdcmm_partition", pure=False)
        values = dask.compute(*map(task, frame.to_delayed()), scheduler=scheduler)
        results = [self._held(function) for _ in values]
        for result, value in zip(results, values, strict=True):
            result.values.append(value)
        return results

    def as_default(self) -> AbstractContextManager[Any]:
        return dask.config.set(scheduler="threads", num_workers=self._pool.count)

    def compute(self) -> None:
        """Run the batch."""
        with self._lock:
            tasks, self._batch = self._batch, {}
            if not (wanted := [result for key in tasks if (result := self._results.get(key))]):
                return
            stop, stall = threading.Event(), Stall()
            self._running.clear()
            self._running.update(tasks)
            keys = [result.key for result in wanted]
            pending = in_background(partial(self._computed, tasks, keys, stop))
            try:
                while not wait([pending], TICK_SECONDS).done:
                    self._steps.tick()
                    stall.look_here(len(self._running))
                self._steps.tick()
            finally:
                stop.set()
            for result, value in zip(wanted, pending.result(), strict=True):
                result.values.append(value)

    def _computed(self, tasks: dict[str, Task], keys: list[str], stop: threading.Event) -> Any:
        def before(*_: Any) -> None:
            if stop.is_set():
                raise CancelledError

        def after(key: str, *_: Any) -> None:
            self._running.discard(key)

        settings = {"chunksize": 1, "callbacks": [(None, None, before, after, None)]}
        try:
            return get_async(self._pool.submit, self._pool.count, tasks, keys, **settings)
        except BaseException as error:
            # A traceback that the caller keeps must not keep the blocks.
            traceback.clear_frames(error.__traceback__)
            tasks.clear()
            raise

    def _add(self, call: Call, block: int | None) -> Ref:
        with self._lock:
            result = self._held(call.function)
            head = stored.run_task, call.function, call.spill_policy
            keywords = {name: self._argument(value) for name, value in call.shared.items()}
            row = map(self._argument, call.row)
            self._batch[result.key] = _KeyedTask(result.key, *head, *row, **keywords)
            return result

    def _held(self, function: Callable[..., Any]) -> _Result:
        result = _Result(f"{function.__name__}-{next(_numbers)}", self)
        self._results[result.key] = result
        return result

    def _argument(self, value: Any) -> Any:
        """A list or tuple that holds references becomes a task that puts it together again."""
        if isinstance(value, _Result):
            # The graph lets go of a value as the task takes it, and not when the batch ends.
            return TaskRef(value.key) if value.key in self._batch else Task(None, [value.get()].pop)
        if isinstance(value, Asked):
            return Task(None, _asked, value.item, *map(self._argument, value.parts))
        if type(value) not in (list, tuple):
            return value
        items = [self._argument(item) for item in value]
        if not any(isinstance(item, Task | TaskRef) for item in items):
            return value
        return Task(None, _joined, type(value), *items)


class _KeyedTask(Task):
    """Known by its key. Dask would hash every argument, which can cost more than the task."""

    __slots__ = ()

    def __dask_tokenize__(self) -> Any:
        return self.key


def _values(refs: Any) -> Any:
    if type(refs) in (list, tuple):
        return type(refs)(map(_values, refs))
    return refs.get() if isinstance(refs, _Result) else refs


def _asked(item: int | None, *parts: Any) -> Any:
    return opened_source(stored.StoredSource(*parts), item)


def _joined(kind: type, *items: Any) -> Any:
    return kind(items)


def _unfinished(running: set[str], groups: Sequence[Sequence[str]]) -> list[int]:
    return [sum(key in running for key in keys) for keys in groups]
