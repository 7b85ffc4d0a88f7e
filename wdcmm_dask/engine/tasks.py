"""Functions and their arguments as Dask tasks, sent to the scheduler in batches.

Sending a graph has a cost however small it is. So tasks wait until a result is asked for, and
then go together.
"""

from __future__ import annotations

import operator
import threading
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakValueDictionary

from dask.task_spec import Task, TaskRef

from wdcmm_dask.engine.stored import SpillPolicy, run_task


class TaskResult:
    """The `Ref` of Dask. The result stays on its worker for as long as this object lives."""

    def __init__(self, key: Any, buffer: TaskBuffer, handle: Any = None) -> None:
        self.key, self._buffer, self._handle = key, buffer, handle

    @property
    def handle(self) -> Any:
        """What the scheduler gave for it, such as a future."""
        if self._handle is None:
            self._buffer.send()
        if self._handle is None:
            raise CancelledError(self.key)
        return self._handle


@dataclass(frozen=True)
class Batch:
    tasks: dict[str, Task] = field(default_factory=dict)
    #: The workers that each task prefers, and the tasks that should run first.
    workers: dict[str, list[str]] = field(default_factory=dict)
    urgent: set[str] = field(default_factory=set)


@dataclass(frozen=True)
class Unopened:
    """An argument that is `function(*parts)`, for which stored parts are left as they are."""

    function: Callable[..., Any]
    parts: Sequence[Any]


class TaskBuffer(ABC):
    def __init__(self) -> None:
        self._batch, self._lock = Batch(), threading.RLock()
        self._results: WeakValueDictionary[Any, TaskResult] = WeakValueDictionary()

    @abstractmethod
    def _submit(self, batch: Batch, keys: list[str]) -> Sequence[Any]:
        """For each of `keys` a handle, which holds the result until its `release`."""

    @abstractmethod
    def _input(self, handle: Any) -> Task | TaskRef:
        """An earlier batch's result, as a task's argument."""

    def add(
        self,
        function: Callable[..., Any],
        row: Sequence[Any],
        shared: dict[str, Any],
        worker: str | None = None,
        spill_policy: SpillPolicy | None = None,
    ) -> TaskResult:
        # Unique keys keep two jobs on one cluster apart.
        key = f"wdcmm_{function.__name__.strip('_')}-{uuid.uuid4().hex}"
        head = (function,) if takes_apart(function) else (run_task, function, spill_policy)
        with self._lock:
            keywords = {name: self._argument(value) for name, value in shared.items()}
            self._batch.tasks[key] = _KeyedTask(key, *head, *map(self._argument, row), **keywords)
            self._batch.workers[key] = [worker] if worker else []
            if takes_apart(function):
                self._batch.urgent.add(key)
            return self._held(key)

    def _held(self, key: Any, handle: Any = None) -> TaskResult:
        result = self._results[key] = TaskResult(key, self, handle)
        return result

    def send(self) -> None:
        with self._lock:
            batch, self._batch = self._batch, Batch()
            if wanted := [result for key in batch.tasks if (result := self._results.get(key))]:
                handles = self._submit(batch, [result.key for result in wanted])
                for result, handle in zip(wanted, handles, strict=True):
                    result._handle = handle

    def cancel(self, keep: Sequence[Any]) -> None:
        kept = {result.handle for result in keep if isinstance(result, TaskResult)}
        self._batch = Batch()
        for result in list(self._results.values()):
            if result._handle is not None and result._handle not in kept:
                result._handle.release()

    def _argument(self, value: Any) -> Any:
        """A list or tuple that holds references becomes a task that puts it together again."""
        if isinstance(value, TaskResult):
            is_unsent = value.key in self._batch.tasks
            return TaskRef(value.key) if is_unsent else self._input(value.handle)
        if isinstance(value, Unopened):
            return Task(None, value.function, *map(self._argument, value.parts))
        if type(value) not in (list, tuple):
            return value
        items = [self._argument(item) for item in value]
        if not any(isinstance(item, Task | TaskRef) for item in items):
            return value
        return Task(None, _joined, type(value), *items)


def handles_in(refs: Any, convert: Callable[[Any], Any] = lambda handle: handle) -> Any:
    if type(refs) in (list, tuple):
        return type(refs)(handles_in(each, convert) for each in refs)
    return convert(refs.handle) if isinstance(refs, TaskResult) else refs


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
