"""Functions and their arguments as Dask tasks, sent to the scheduler in batches.

Sending a graph costs a few milliseconds however small it is. So tasks wait until a result is
asked for, and then go together.
"""

from __future__ import annotations

import operator
import threading
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

import dask
from dask.task_spec import Task, TaskRef

from wdcmm_dask.engine.stored import Keeping, run_task

if TYPE_CHECKING:
    from distributed import Client, Future


class TaskResult:
    """The `Ref` of a cluster. The result stays on its worker for as long as this object lives."""

    def __init__(self, key: Any, outbox: Outbox, future: Future | None = None) -> None:
        self.key, self._outbox, self._future = key, outbox, future

    @property
    def future(self) -> Future:
        if self._future is None:
            self._outbox.send()
        if self._future is None:
            raise CancelledError(self.key)
        return self._future


@dataclass(frozen=True)
class Unopened:
    """An argument that is `function(*parts)`, for which stored parts are left as they are."""

    function: Callable[..., Any]
    parts: Sequence[Any]


class Outbox:
    def __init__(self, client: Client) -> None:
        self._client, self._lock = client, threading.RLock()
        self._results: WeakValueDictionary[Any, TaskResult] = WeakValueDictionary()
        #: The tasks that are still to be sent, and the workers that each prefers.
        self._tasks: dict[str, Task] = {}
        self._homes: dict[str, list[str]] = {}
        self._urgent: set[str] = set()
        self._last_batch: list[str] = []

    def add(
        self,
        function: Callable[..., Any],
        row: Sequence[Any],
        shared: dict[str, Any],
        worker: str | None = None,
        keeping: Keeping | None = None,
    ) -> TaskResult:
        # Unique keys keep two jobs on one cluster apart.
        key = f"wdcmm_{function.__name__.strip('_')}-{uuid.uuid4().hex}"
        head = (function,) if takes_apart(function) else (run_task, function, keeping)
        with self._lock:
            keywords = {name: self._argument(value) for name, value in shared.items()}
            self._tasks[key] = _KeyedTask(key, *head, *map(self._argument, row), **keywords)
            self._homes[key] = [worker] if worker else []
            if takes_apart(function):
                self._urgent.add(key)
            result = self._results[key] = TaskResult(key, self)
        return result

    def adopt(self, futures: Sequence[Future]) -> list[TaskResult]:
        results = [TaskResult(future.key, self, future) for future in futures]
        self._results.update({result.key: result for result in results})
        return results

    def send(self) -> None:
        with self._lock:
            tasks, homes, urgent = self._tasks, self._homes, self._urgent
            self._tasks, self._homes, self._urgent = {}, {}, set()
            if wanted := [result for key in tasks if (result := self._results.get(key))]:
                self._last_batch = list(tasks)
                priority = {key: int(key in urgent) for key in tasks}
                with dask.annotate(
                    workers=homes.__getitem__,
                    allow_other_workers=True,
                    priority=priority.__getitem__,
                ):
                    keys = [result.key for result in wanted]
                    futures = self._client.get(tasks, keys, sync=False, fifo_timeout="0ms")
                for result, future in zip(wanted, futures, strict=True):
                    result._future = future

    def keys(self) -> list[Any]:
        """Of the last batch, whose inner tasks have no future, and of all results that are held."""
        return list({*self._last_batch, *self._results})

    def cancel(self, keep: Sequence[TaskResult]) -> None:
        kept = {result.future.key for result in keep}
        self._tasks, self._homes, self._urgent = {}, {}, set()
        for result in list(self._results.values()):
            if result._future is not None and result.key not in kept:
                result._future.release()

    def _argument(self, value: Any) -> Any:
        """A list or tuple that holds references becomes a task that puts it together again."""
        if isinstance(value, TaskResult):
            return TaskRef(value.key) if value.key in self._tasks else value.future
        if isinstance(value, Unopened):
            return Task(None, value.function, *map(self._argument, value.parts))
        if type(value) not in (list, tuple):
            return value
        items = [self._argument(item) for item in value]
        if not any(isinstance(item, Task | TaskRef) for item in items):
            return value
        return Task(None, _joined, type(value), *items)


def futures_in(refs: Any) -> Any:
    if isinstance(refs, TaskResult):
        return refs.future
    return type(refs)(map(futures_in, refs)) if type(refs) in (list, tuple) else refs


def takes_apart(function: Callable[..., Any]) -> bool:
    """Such a task opens no more of a stored result than it takes. It runs first, so that the
    pieces can go one by one."""
    return function in (operator.getitem, bundle)


def bundle(items: Sequence[Any], positions: Sequence[int]) -> list[Any]:
    return [items[at] for at in positions]


def items_at(at: int, parts: Sequence[Any]) -> Unopened:
    return Unopened(_items_at, [at, *parts])


def _items_at(at: int, *parts: Sequence[Any]) -> list[Any]:
    return [part[at] for part in parts]


class _KeyedTask(Task):
    """Known by its key. Dask would hash every argument, which can cost more than the task."""

    __slots__ = ()

    def __dask_tokenize__(self) -> Any:
        return self.key


def _joined(kind: type, *items: Any) -> Any:
    return kind(items)
