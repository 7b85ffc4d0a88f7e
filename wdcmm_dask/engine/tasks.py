"""A function and its arguments, as a Dask task."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from dask.task_spec import Task, TaskRef

from wdcmm_dask.engine.stored import Keeping, run_task


class KeyedTask(Task):
    """Known by its key. Dask would hash every argument, which can cost more than the task."""

    __slots__ = ()

    def __dask_tokenize__(self) -> Any:
        return self.key


def as_task(
    key: str,
    function: Callable[..., Any],
    row: Sequence[Any],
    shared: dict[str, Any],
    keeping: Keeping | None,
) -> Task:
    head = (function,) if takes_apart(function) else (run_task, function, keeping)
    keywords = {name: _argument(value) for name, value in shared.items()}
    return KeyedTask(key, *head, *map(_argument, row), **keywords)


def takes_apart(function: Callable[..., Any]) -> bool:
    """Such a task costs nothing, and leaves the rest of a stored result on the disk."""
    return function in (operator.getitem, bundle)


def bundle(items: Sequence[Any], positions: Sequence[int]) -> list[Any]:
    return [items[at] for at in positions]


def items_at(at: int, parts: Sequence[Any]) -> Task:
    """An argument that becomes the list of one item of each part."""
    return Task(None, _items_at, at, *parts)


def _items_at(at: int, *parts: Sequence[Any]) -> list[Any]:
    return [part[at] for part in parts]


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
