"""Task results that lie on the scratch disk, and are mapped by each task that reads them.

Dask's own spilling would write a block anew each time, and evict the one needed next.
"""

from __future__ import annotations

import inspect
import operator
import pickle
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate, chain, pairwise
from traceback import walk_stack, walk_tb
from types import FrameType
from typing import Any

from wdcmm_dask.engine.allocator import resident_bytes, return_freed_memory
from wdcmm_dask.engine.runner import Source
from wdcmm_dask.engine.scratch import File, Scratch, in_gigabytes
from wdcmm_dask.engine.troubles import NoRoom
from wdcmm_dask.errors import InputError

#: A smaller result is not worth a file.
LEAST_BYTES = 1 << 17
#: By then, Dask has reported a task's error.
_REPORTING_SECONDS = 0.2


class Stored:
    """One value; or a list, whose items can be read one by one."""

    def __init__(self, scratch: Scratch, items: Sequence[list[memoryview]], is_list: bool) -> None:
        self._scratch, self._is_list = scratch, is_list
        self._file = File(scratch, chain.from_iterable(items))
        self._items = list(pairwise([0, *accumulate(map(len, items))]))

    def __getitem__(self, at: int) -> Any:
        return _loaded(self._file.read(self._file.spans[slice(*self._items[at])]))

    def open(self) -> Any:
        buffers = self._file.mapped(self._file.spans)
        values = [_loaded(buffers[low:high]) for low, high in self._items]
        return values if self._is_list else values[0]

    @property
    def nbytes(self) -> int:
        return sum(self._file.spans[-1])


def _loaded(buffers: Sequence[memoryview]) -> Any:
    return pickle.loads(buffers[0], buffers=buffers[1:])


def stored(value: Any, scratch: Scratch, least: int) -> Any:
    """A tuple's items go their own ways, so each gets a file."""
    if type(value) is tuple:
        return tuple(_stored(item, scratch, least) for item in value)
    return _stored(value, scratch, least)


def _stored(value: Any, scratch: Scratch, least: int) -> Any:
    if isinstance(value, Stored):
        return value
    items = [_buffers(item) for item in (value if type(value) is list else [value])]
    if sum(buffer.nbytes for item in items for buffer in item) <= least:
        return value
    return Stored(scratch, items, type(value) is list)


def size_of(value: Any) -> int:
    if type(value) in (list, tuple):
        return sum(map(size_of, value))
    return sum(each.nbytes for each in ([value] if isinstance(value, Stored) else _buffers(value)))


def _buffers(value: Any) -> list[memoryview]:
    arrays: list[pickle.PickleBuffer] = []
    head = pickle.dumps(value, 5, buffer_callback=arrays.append)
    return [memoryview(head), *(array.raw() for array in arrays)]


def opened(value: Any) -> Any:
    """The value, with all that is stored in it mapped."""
    if isinstance(value, Stored):
        return value.open()
    return type(value)(map(opened, value)) if type(value) in (list, tuple) else value


def answer(function: Callable[[Any, Any], Any], part: Any, question: Any) -> Any:
    """Of a stored list, no more is read than the item that is asked for."""
    return function(part if function is operator.getitem else opened(part), question)


class StoredSource(Source):
    def answers(self, function: Callable[[Any, Any], Any], questions: Mapping[int, Any]) -> list:
        return [answer(function, self.parts[at], each) for at, each in questions.items()]


@dataclass(frozen=True)
class SpillPolicy:
    """When a worker puts a task's result on the scratch disk."""

    scratch: Scratch
    #: It does once its process holds more bytes than this.
    ceiling: float
    least: int
    #: The bytes that the job is expected to put there, for the message if they do not fit.
    need: int = 0

    def keep(self, result: Any) -> Any:
        if resident_bytes() <= self.ceiling:
            return result
        return_freed_memory()
        try:
            is_full = resident_bytes() > self.ceiling
            return stored(result, self.scratch, self.least) if is_full else result
        except OSError as error:
            raise OSError(self.scratch.trouble(error, self.need)) from None

    def spare(self, result: Any) -> Any:
        """The result in a file, which no task can change. It leaves room for those that must go."""
        try:
            disk, _, free = self.scratch.look(0)
            if free < self.need + 2 * size_of(result):
                raise NoRoom(f"{self.scratch.root} on {disk[0]} has {in_gigabytes(free)} free.")
            return stored(result, self.scratch, 0)
        except (OSError, InputError) as error:
            raise NoRoom(str(error)) from None


def run_task(
    function: Callable[..., Any], spill_policy: SpillPolicy | None, /, *args: Any, **kwargs: Any
) -> Any:
    if function is operator.getitem:
        return function(*args)
    try:
        result = function(*opened(args), **{name: opened(each) for name, each in kwargs.items()})
        return spill_policy.keep(result) if spill_policy else result
    except Exception as error:
        # A log or a notebook keeps a failed task's frames, and they would keep its inputs.
        threading.Timer(_REPORTING_SECONDS, _clear, [_frames_of(error)]).start()
        raise


def _frames_of(error: BaseException | None) -> list[FrameType]:
    frames = [frame for frame, _ in walk_stack(inspect.currentframe())]
    while error:
        frames += (frame for frame, _ in walk_tb(error.__traceback__))
        error = error.__context__
    return frames


def _clear(frames: list[FrameType]) -> None:
    for frame in frames:
        with suppress(RuntimeError):  # It is still running.
            frame.clear()
