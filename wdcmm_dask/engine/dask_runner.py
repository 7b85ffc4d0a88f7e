"""The `Runner` of a Dask cluster."""

from __future__ import annotations

import asyncio
import math
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import wait
from typing import TYPE_CHECKING, Any

from wdcmm_dask.engine import stored
from wdcmm_dask.engine.memory import PLANNED
from wdcmm_dask.engine.runner import Parts, Ref, Runner
from wdcmm_dask.engine.scratch import REMEDY, Scratch, in_gigabytes
from wdcmm_dask.engine.steps import Steps, Watcher, unfinished
from wdcmm_dask.engine.tasks import Outbox, Unopened, bundle, futures_in, items_at, takes_apart
from wdcmm_dask.engine.waiting import Stall, answer_of
from wdcmm_dask.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

#: How often a waiting client checks which workers there are, and how far the work is.
_LOOK_SECONDS, _TICK_SECONDS = 2.0, 0.25
#: The most blocks of one worker whose items travel as one. More would save few tasks.
BUNDLE = 8


class DaskRunner(Runner):
    """Runs tasks on a cluster, keeping each block's tasks on one worker.

    Left to itself, Dask would move a block to the thin matrix whenever that is the larger.
    Placement is only a preference, so a lost worker's blocks are rebuilt elsewhere.
    """

    def __init__(
        self,
        client: Client,
        find_workers: Callable[[], dict[str, Any]],
        scratch: Scratch,
        watcher: Watcher | None = None,
    ) -> None:
        self.client = client
        self._find_workers, self._scratch = find_workers, scratch
        self._steps = Steps(client, watcher)
        self._workers: dict[str, Any] = {}
        self._outbox = Outbox(client)
        self._look_again()
        self.reserve(PLANNED * min(limit or math.inf for _, limit in self.capacities))

    def call(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Ref:
        return self._outbox.add(function, args, kwargs)

    def map(self, function: Callable[..., Any], *columns: Sequence[Any], **shared: Any) -> Parts:
        rows = dict(enumerate(zip(*columns, strict=True)))
        return list(self._place(function, rows, shared, self._keeping).values())

    def map_for_dask(self, function: Callable[..., Any], parts: Parts) -> list[Any]:
        """`map`, as futures for the chunks of a Dask collection, which cannot open stored ones."""
        return futures_in([*self._place(function, dict(enumerate(zip(parts))), {}, None).values()])

    def replicate(self, count: int, function: Callable[..., Any], *args: Any) -> Parts:
        copies = {
            worker: self._outbox.add(function, args, {}, worker)
            for worker in self._by_worker(range(count))
        }
        return [copies[self._home(block)] for block in range(count)]

    def update(self, copies: Parts, function: Callable[..., Any], *args: Any) -> Parts:
        updated = {
            worker: self._outbox.add(function, (copies[blocks[0]], *args), {}, worker)
            for worker, blocks in self._by_worker(range(len(copies))).items()
        }
        return [updated[self._home(block)] for block in range(len(copies))]

    def exchange(
        self,
        function: Callable[..., Any],
        parts: Parts,
        width: int,
        *columns: Sequence[Any],
        **shared: Any,
    ) -> Parts:
        def place(items: Mapping[int, Any]) -> dict[int, Ref]:
            rows = {at: (own, *(column[at] for column in columns)) for at, own in items.items()}
            return self._place(function, rows, shared, self._keeping)

        if len(self._workers) == 1:
            return list(place({at: items_at(at, parts) for at in range(width)}).values())
        # Dask fetches what a task needs as early as it can. Where memory is short, the blocks are
        # therefore taken in waves, of one for each thread.
        is_short = self._keeping.need > 0
        placed: dict[int, Ref] = {}
        wave = self.threads if is_short else width
        for first in range(0, width, wave):
            placed |= (made := place(self._bundled(parts, range(width)[first : first + wave])))
            if is_short:
                ends = [self._outbox.add(_nothing, [made[at]], {}, self._home(at)) for at in made]
                self.gather(ends)
        return list(placed.values())

    def _bundled(self, parts: Parts, blocks: range) -> dict[int, Any]:
        items: dict[int, Any] = {}
        for own in self._by_worker(blocks).values():
            for group in (own[first : first + BUNDLE] for first in range(0, len(own), BUNDLE)):
                bundles = self.map(bundle, parts, [group] * len(parts))
                items |= {block: items_at(at, bundles) for at, block in enumerate(group)}
        return items

    def one_by_one(self, parts: Parts) -> Any:
        return Unopened(stored.OneByOne, parts)

    def reserve(self, ceiling: float, overflow: int = 0) -> None:
        self._keeping = stored.Keeping(self._scratch, ceiling, stored.LEAST_BYTES, overflow)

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

    def gather(self, refs: Any) -> Any:
        self._outbox.send()
        futures = futures_in(refs)

        async def fetch() -> Any:
            return await self.client.gather(futures, asynchronous=True)

        loop = self.client.loop.asyncio_loop  # type: ignore[union-attr]
        # Not a plain gather, so that the workers can be watched meanwhile.
        pending = asyncio.run_coroutine_threadsafe(fetch(), loop)
        stall = Stall()
        try:
            while True:
                is_done = wait([pending], _TICK_SECONDS).done
                if time.monotonic() - self._looked > _LOOK_SECONDS:
                    self._look_again()
                    if not is_done:
                        stall.look(self._workers, *unfinished(self.client, [self._outbox.keys()]))
                self._steps.tick()
                if is_done:
                    return stored.opened(pending.result())
        finally:
            pending.cancel()

    def cancel(self, keep: Sequence[Ref] = ()) -> None:
        if self.client.status == "running":
            self._outbox.cancel(keep)

    def send(self, values: list[Any]) -> Parts:
        if all(worker.startswith("inproc://") for worker in self._workers):
            return self._outbox.adopt(self.client.scatter(values, hash=False)) if values else []
        # Scattered data dies with its worker. Inside a task, the scheduler can send it again.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            parts = self.map(_sent, values)
            self._outbox.send()
        return parts

    def partitions(self, frame: Any) -> Parts:
        return self._outbox.adopt(self.client.compute(list(frame.to_delayed())))

    def all_workers_see(self, file: Any) -> bool:
        seen = answer_of("a worker", lambda: self.client.run(type(file).exists, file))
        return all(seen.values())

    @property
    def capacities(self) -> list[tuple[int, int]]:
        return [(each["nthreads"], each["memory_limit"] or 0) for each in self._workers.values()]

    def _place(
        self,
        function: Callable[..., Any],
        rows: Mapping[int, Sequence[Any]],
        shared: dict[str, Any],
        keeping: stored.Keeping | None,
    ) -> dict[int, Ref]:
        """A task for each block's row, on that block's worker."""
        add = self._outbox.add
        placed = {
            at: add(function, row, shared, self._home(at), keeping) for at, row in rows.items()
        }
        if not takes_apart(function):
            self._steps.add(result.key for result in placed.values())
        return dict(sorted(placed.items()))

    def _look_again(self) -> None:
        """Deal the blocks to the workers that are there now; those known before come first."""
        present = self._find_workers()
        self._workers = {
            name: present[name] for name in [*self._workers, *sorted(present)] if name in present
        }
        # One slot for each thread, dealt in turn so that few blocks still reach every worker.
        self._homes = [
            worker
            for turn in range(max(self.capacities)[0])
            for worker, about in self._workers.items()
            if turn < about["nthreads"]
        ]
        self._looked = time.monotonic()

    def _home(self, block: int) -> str:
        return self._homes[block % len(self._homes)]

    def _by_worker(self, blocks: Iterable[int]) -> dict[str, list[int]]:
        dealt: dict[str, list[int]] = {}
        for block in blocks:
            dealt.setdefault(self._home(block), []).append(block)
        return dealt


def _sent(value: Any) -> Any:
    return value


def _nothing(_: Any) -> None:
    """Ends once its argument is there."""
