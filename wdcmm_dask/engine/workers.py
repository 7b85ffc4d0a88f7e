"""The workers of a run. This class is the one worker that the calling process is."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any

from wdcmm_dask.engine.scratch import Scratch

if TYPE_CHECKING:
    from distributed import Client


class Workers:
    client: Client | None = None
    #: Whether more workers may join during a run.
    may_grow = False

    def __init__(self, threads: int = 1, limit: int = 0, scratch: Scratch | None = None) -> None:
        #: Each worker's threads and memory limit in bytes; 0 is no limit.
        self.capacities = [(threads, limit)]
        self.scratch = scratch or Scratch(None)

    @property
    def threads(self) -> int:
        """How many tasks can run at once."""
        return sum(threads for threads, _ in self.capacities)

    def groups(self, blocks: int) -> tuple[int, ...]:
        """Return each block's worker, as a number. Block w is the first one of worker w."""
        return (0,) * blocks

    def deal(self) -> None:
        """Share the blocks out among the workers that are there now."""

    def run(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        """Call a function once in each worker's process, and return the results."""
        return [function(*args)]

    def all_see(self, file: Any) -> bool:
        return all(self.run(type(file).exists, file))

    def wanting(self, threads: int) -> AbstractContextManager[None]:
        """Return a block during which an adaptive cluster is asked for this many threads."""
        return nullcontext()
