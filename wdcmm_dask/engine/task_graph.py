"""Turn the calls that a job has made into a Dask task graph."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from dask.task_spec import List, Task, TaskRef
from distributed import Future

from wdcmm_dask.engine.stored import MOVERS, Fault, Sized, SpillPolicy, run_task
from wdcmm_dask.errors import InputError


@dataclass(eq=False)
class Call:
    """A function's call on the worker of a block. Its arguments may hold other calls."""

    #: The stage of the run, and a number that the calls of one `map` share.
    stage: str
    step: str
    block: int
    function: Callable[..., Any]
    args: Sequence[Any]
    kwargs: dict[str, Any]
    spill: SpillPolicy | None
    inputs: list[Call] = field(default_factory=list)
    #: Once the call is submitted: its result, and the address of the worker that it was meant for.
    future: Future | None = None
    address: str = ""


RELEASED = Call("", "", 0, id, (), {}, None)


@dataclass(eq=False)
class Handle:
    """A reference on a cluster. Dask keeps the result for as long as its handle lives."""

    call: Call
    #: The copy on another worker, from which Dask would restore the result.
    spare: Call | None = None


def as_graph(calls: Sequence[Call], held: set[Call], start: Task) -> dict[Call, Task]:
    """Return tasks for the `held` ones among these calls, and for those that they need.

    A scheduler spends about a millisecond on a task. So a result that nobody holds, and that one
    task of the same block reads, is computed inside that task.

    A task with no inputs waits for `start`, which may run anywhere. If it were ready while there
    was no worker, Dask would keep it for the one that it was meant for, even if that had died.
    """
    readers: dict[Call, list[Call]] = {}
    for call in reversed(calls):
        if call in held or call in readers:
            for each in call.inputs:
                readers.setdefault(each, []).append(call)
    tasks: dict[Call, Task] = {}
    inner: dict[Call, tuple[Task, list[str]]] = {}
    for number, call in enumerate(each for each in calls if each in held or each in readers):
        names = [name for each in call.inputs if each in inner for name in inner[each][1]]
        names += [_task_name(call.function)]

        def argument(each: Call) -> Any:
            if each in inner:
                return inner.pop(each)[0]
            return TaskRef(tasks[each].key if each in tasks else each.future.key)  # type: ignore[union-attr]

        args = [_as_task(each, argument) for each in call.args]
        kwargs = {name: _as_task(each, argument) for name, each in call.kwargs.items()}
        if call not in held and _is_inlined(call, readers[call]):
            inner[call] = Task(None, _run_or_fault, call.function, None, *args, **kwargs), names
        else:
            own = [name for name in dict.fromkeys(names) if name not in map(_task_name, MOVERS)]
            key = "-".join([call.stage, *(own or names[-1:]), call.step]), number
            task = Task(key, _run_sized, None, call.function, call.spill, *args, **kwargs)
            if not task.dependencies:
                task = Task(key, _run_sized, start.ref(), *task.args[1:], **kwargs)
            tasks[call] = task
    return tasks


def _is_inlined(call: Call, readers: list[Call]) -> bool:
    if len(readers) > 1 or readers[0].block != call.block:
        return False
    # A task that reads all blocks' parts would start its own block's only when the rest are done.
    steps = Counter(each.step for each in readers[0].inputs)
    return call.function in MOVERS or steps[call.step] == 1


def _task_name(function: Any) -> str:
    """Return a function's name with hyphens, by which Dask's dashboard groups the tasks."""
    name = getattr(getattr(function, "func", function), "__name__", "call")
    return name.strip("_<>").replace("_", "-")


def _as_task(value: Any, argument: Callable[[Call], Any]) -> Any:
    if isinstance(value, Call):
        return argument(value)
    if type(value) not in (list, tuple):
        return value
    items = [_as_task(item, argument) for item in value]
    if not any(isinstance(item, Task | TaskRef) for item in items):
        return value
    return List(*items) if type(value) is list else Task(None, tuple, List(*items))


def _run_or_fault(*args: Any, **kwargs: Any) -> Any:
    try:
        return run_task(*args, **kwargs)
    except (InputError, OSError) as error:
        return Fault(copy.copy(error))


def _run_sized(_: object, /, *args: Any, **kwargs: Any) -> Sized | Fault:
    return result if isinstance(result := _run_or_fault(*args, **kwargs), Fault) else Sized(result)
