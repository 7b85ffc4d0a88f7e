"""What the runners of Dask's two schedulers share: tasks in batches, and the scratch disk."""

from __future__ import annotations

import math
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import dask

from wdcmm_dask.engine import stored
from wdcmm_dask.engine.memory import PLANNED
from wdcmm_dask.engine.runner import Parts, Ref, Runner
from wdcmm_dask.engine.scratch import REMEDY, Scratch, in_gigabytes
from wdcmm_dask.engine.steps import Steps
from wdcmm_dask.engine.tasks import TaskBuffer, Unopened, items_at, takes_apart
from wdcmm_dask.errors import InputError

#: How often a waiting caller looks how far the work is.
TICK_SECONDS = 0.25


class DaskRunner(Runner):
    """Its references are `TaskResult`s. As it stands, all blocks live on one worker."""

    def __init__(self, buffer: TaskBuffer, scratch: Scratch, steps: Steps) -> None:
        self._buffer, self._scratch, self._steps = buffer, scratch, steps
        self.reserve(PLANNED * min(limit or math.inf for _, limit in self.capacities))

    def call(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Ref:
        return self._buffer.add(function, args, kwargs)

    def map(self, function: Callable[..., Any], *columns: Sequence[Any], **shared: Any) -> Parts:
        rows = dict(enumerate(zip(*columns, strict=True)))
        return list(self._place(function, rows, shared, self._spill_policy).values())

    def replicate(self, count: int, function: Callable[..., Any], *args: Any) -> Parts:
        copies = {
            worker: self._buffer.add(function, args, {}, worker)
            for worker in self._by_worker(range(count))
        }
        return [copies[self._worker_of(block)] for block in range(count)]

    def update(self, copies: Parts, function: Callable[..., Any], *args: Any) -> Parts:
        updated = {
            worker: self._buffer.add(function, (copies[blocks[0]], *args), {}, worker)
            for worker, blocks in self._by_worker(range(len(copies))).items()
        }
        return [updated[self._worker_of(block)] for block in range(len(copies))]

    def exchange(
        self,
        function: Callable[..., Any],
        parts: Parts,
        width: int,
        *columns: Sequence[Any],
        **shared: Any,
    ) -> Parts:
        return self.map(function, [items_at(at, parts) for at in range(width)], *columns, **shared)

    def one_by_one(self, parts: Parts) -> Any:
        return Unopened(stored.OneByOne, parts)

    def reserve(self, ceiling: float, overflow: int = 0) -> None:
        self._spill_policy = stored.SpillPolicy(
            self._scratch, ceiling, stored.LEAST_BYTES, overflow
        )

    def check_scratch(self, need: int) -> None:
        looks = self.gather(self.replicate(self.threads, self._scratch.look, need))
        for disk, threads in Counter(disk for disk, _, _ in looks).items():
            root, free = next(rest for own, *rest in looks if own == disk)
            if (part := need * threads / len(looks)) > free:
                raise InputError(
                    f"The graph does not fit in memory, and needs {in_gigabytes(part)} in the "
                    f"scratch directory {root} on {disk[0]}, which has {in_gigabytes(free)} "
                    f"free. {REMEDY}"
                )

    def announce(self, step: str, tasks: int = 0) -> None:
        self._steps.begin(step, tasks)

    def cancel(self, keep: Sequence[Ref] = ()) -> None:
        self._buffer.cancel(keep)

    def _place(
        self,
        function: Callable[..., Any],
        rows: Mapping[int, Sequence[Any]],
        shared: dict[str, Any],
        spill_policy: stored.SpillPolicy | None,
    ) -> dict[int, Ref]:
        """A task for each block's row, on that block's worker."""
        add = self._buffer.add
        placed = {
            at: add(function, row, shared, self._worker_of(at), spill_policy)
            for at, row in rows.items()
        }
        if not takes_apart(function):
            self._steps.add(result.key for result in placed.values())
        return dict(sorted(placed.items()))

    def _on_each(self, function: Callable[..., Any], frame: Any, shared: dict[str, Any]) -> list:
        """Tasks in the frame's own graph, so that a partition goes as soon as it is used."""
        task = dask.delayed(
            partial(stored.run_task, function, self._spill_policy, **shared), pure=False
        )
        parts = frame.to_delayed()
        return [task(part, dask_key_name=f"wdcmm_partition-{uuid.uuid4().hex}") for part in parts]

    def _worker_of(self, block: int) -> str | None:
        return None

    def _by_worker(self, blocks: Iterable[int]) -> dict[str | None, list[int]]:
        dealt: dict[str | None, list[int]] = {}
        for block in blocks:
            dealt.setdefault(self._worker_of(block), []).append(block)
        return dealt
