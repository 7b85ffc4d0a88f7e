"""Task results that lie on the scratch disk, and are mapped by each task that reads them.

Dask's own spilling would write a block anew each time, and evict the one needed next.
"""

from __future__ import annotations

import copy
import operator
import pickle
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, chain, pairwise
from typing import Any

import cloudpickle

from wdcmm_dask.engine import scratch as disk
from wdcmm_dask.engine.allocator import ask_for_huge_pages, resident_bytes, return_freed_memory
from wdcmm_dask.engine.scratch import File, Scratch, Span

#: A smaller result is not worth a file.
LEAST_BYTES = 1 << 17
#: The tasks that only pass results on, and so need not open the stored ones.
MOVERS: set[Callable[..., Any]] = {operator.getitem}


@dataclass(frozen=True, eq=False)
class Stored:
    """One value in a file; or a list, whose items can be taken one by one."""

    file: File
    #: The places of each item's buffers.
    items: Sequence[Sequence[Span]]
    #: "value", "list", or "item" for one of a list.
    kind: str

    @staticmethod
    def of(scratch: Scratch, items: Sequence[Sequence[Any]], kind: str) -> Stored:
        file = File(scratch, map(memoryview, chain.from_iterable(items)))
        ends = pairwise([0, *accumulate(map(len, items))])
        return Stored(file, [file.spans[low:high] for low, high in ends], kind)

    def __getitem__(self, at: int) -> Stored:
        return replace(self, items=[self.items[at]], kind="item")

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        """Pickle the content, not the path, so that Dask can move it to another worker."""
        wrap = pickle.PickleBuffer if protocol >= 5 else bytearray
        items = [list(map(wrap, own)) for own in self._buffers()]
        return _unpickle, (self.file.scratch, items, self.kind)

    def open(self) -> Any:
        return _deserialise(self._buffers(), self.kind)

    def _buffers(self) -> list[list[memoryview]]:
        if self.kind == "item":  # A task may take thousands, and a mapped file stays open.
            return [self.file.read(*self.items)]
        return self.file.mapped(self.items)


def _unpickle(scratch: Scratch, items: Sequence[Sequence[Any]], kind: str) -> Any:
    """Return a moved result: in a file on a worker, and in memory on a client."""
    return Stored.of(scratch, items, kind) if disk.worker_directory else _deserialise(items, kind)


def _deserialise(items: Sequence[Sequence[Any]], kind: str) -> Any:
    values = [pickle.loads(head, buffers=arrays) for head, *arrays in items]
    return values if kind == "list" else values[0]


def _serialise(value: Any) -> list[memoryview]:
    arrays: list[pickle.PickleBuffer] = []
    head = cloudpickle.dumps(value, 5, buffer_callback=arrays.append)
    return [memoryview(head), *(array.raw() for array in arrays)]


def stored(value: Any, scratch: Scratch, least: int = LEAST_BYTES) -> Any:
    """Return the value in a file, unless it is small. A tuple's items each get their own."""
    if type(value) is tuple:
        return tuple(stored(item, scratch, least) for item in value)
    items = list(map(_serialise, value if type(value) is list else [value]))
    if sum(buffer.nbytes for item in items for buffer in item) <= least:
        return value
    return Stored.of(scratch, items, "list" if type(value) is list else "value")


def _leaves(value: Any) -> Iterator[Any]:
    yield from chain.from_iterable(map(_leaves, value)) if type(value) in (list, tuple) else [value]


def files_in(value: Any) -> list[File]:
    return [each.file for each in _leaves(value) if isinstance(each, Stored)]


class Sized:
    """A task's result on a cluster, with the size that Dask cannot work out for our classes."""

    def __init__(self, value: Any) -> None:
        self.value, leaves = value, list(_leaves(value))
        spans = (s for each in leaves if isinstance(each, Stored) for s in chain(*each.items))
        self._on_disk = sum(size for _, size in spans)
        in_memory = [each for each in leaves if not isinstance(each, Stored)]
        self._in_memory = sum(buffer.nbytes for buffer in _serialise(in_memory))

    def __sizeof__(self) -> int:
        """The scheduler plans transfers by the size at a task's end, which includes the files.
        A worker asks again to decide what to spill, and files need no spilling."""
        return self._in_memory + self._on_disk * is_in_task()


@dataclass(frozen=True)
class Fault:
    """An error of the input or a store, as a task's result. If a lost task raised it when it is
    repeated, Dask could leave the later tasks waiting for ever."""

    error: Exception


def is_in_task() -> bool:
    try:
        return "distributed" in sys.modules and bool(sys.modules["distributed"].get_worker())
    except ValueError:
        return False


def opened(value: Any, maps_files: bool = True) -> Any:
    """Return the plain value of a result, or of lists and tuples of them."""
    if isinstance(value, Fault):
        raise copy.copy(value.error)
    value = value.value if isinstance(value, Sized) else value
    if type(value) in (list, tuple):
        return type(value)([opened(item, maps_files) for item in value])
    return value.open() if maps_files and isinstance(value, Stored) else value


@dataclass(frozen=True)
class SpillPolicy:
    """When a worker puts a task's result on the scratch disk."""

    scratch: Scratch
    #: Results are spilled once the process holds more bytes than this.
    ceiling: float
    #: The bytes that the job is expected to put there, for the message if they do not fit.
    need: int = 0
    least: int = field(default_factory=lambda: LEAST_BYTES)

    def apply(self, result: Any) -> Any:
        if resident_bytes() <= self.ceiling:
            return result
        return_freed_memory()
        if resident_bytes() <= self.ceiling:
            return result
        try:
            return stored(result, self.scratch, self.least)
        except OSError as error:
            trouble = self.scratch.error_message(error, self.need)
        # The first error's traceback would keep the scratch folder.
        raise OSError(trouble)


def run_task(
    function: Callable[..., Any], spill: SpillPolicy | None, /, *args: Any, **kwargs: Any
) -> Any:
    if any(function is each for each in MOVERS):
        return function(*opened(args, maps_files=False))
    if spill:
        ask_for_huge_pages()
    result = function(*opened(args), **{name: opened(each) for name, each in kwargs.items()})
    return spill.apply(result) if spill else result
