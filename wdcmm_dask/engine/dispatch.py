"""Sending one batch to the workers, and watching them until it is done."""

from __future__ import annotations

import asyncio
import time
import uuid
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import wait
from functools import partial
from typing import TYPE_CHECKING, Any

from distributed.protocol.pickle import dumps

from wdcmm_dask.engine import shard_tasks
from wdcmm_dask.engine.dask_runner import TICK_SECONDS
from wdcmm_dask.engine.holdings import Holdings
from wdcmm_dask.engine.lineage import Plan
from wdcmm_dask.engine.program import Key
from wdcmm_dask.engine.seats import Seats
from wdcmm_dask.engine.steps import Steps, Watcher
from wdcmm_dask.engine.troubles import Unreachable
from wdcmm_dask.engine.waiting import Stall, answer_of, in_background

if TYPE_CHECKING:
    from distributed import Future

#: How often the client checks which workers there are.
_LOOK_SECONDS = 2.0
#: How often it asks how far a batch is: for a progress bar, and to notice a stall.
_FOR_THE_BAR, _FOR_A_STALL = 0.5, 5.0
#: How long the scheduler may take to learn that a worker has died.
_NOTICE_SECONDS = 2.0


class Dispatcher:
    def __init__(self, holdings: Holdings, seats: Seats, watcher: Watcher | None) -> None:
        self._client, self._holdings, self._seats = holdings.client, holdings, seats
        self._progress = _Progress()
        self.steps = Steps(self._progress.unfinished, watcher)

    def run(self, plan: Plan) -> dict[Key, Any]:
        """The values that the plan fetches."""
        (replies,) = self.run_as(plan, partial(self._start, plan))
        self.steps.tick()
        plan.note_success({key: size for each in replies for key, size in each.sizes.items()})
        plan.seconds = max(each.processor_seconds for each in replies)
        return {key: value for each in replies for key, value in each.values.items()}

    def run_as(self, plan: Plan, start: Callable[[], list[Future]]) -> list[Any]:
        """The results of the Dask tasks that carry a plan out. If any fails, it is undone."""
        futures: list[Future] = []
        try:
            futures += start()
            for value in (values := self.awaited(futures)):
                if isinstance(value, Exception):
                    raise value
            return values
        except BaseException:
            plan.undo()
            released = [key for program in plan.programs.values() for key in program.last_reads]
            self._holdings.tidy(released, [plan.number])
            raise
        finally:
            self._progress.follow(None)
            for future in futures:
                future.release()

    def awaited(self, futures: list[Future]) -> list[Any]:
        """Not a plain gather, so that the workers can be watched meanwhile."""
        if not futures:
            return []

        async def fetch() -> Any:
            return await self._client.gather(futures, asynchronous=True)

        loop = self._client.loop.asyncio_loop  # type: ignore[union-attr]
        pending, stall = asyncio.run_coroutine_threadsafe(fetch(), loop), Stall()
        while not wait([pending], TICK_SECONDS).done:
            self.steps.tick()
            for worker in self.gone():
                raise Unreachable(worker, worker)
            stall.look(self._seats.present, self._progress.left())
        return pending.result()

    def gone(self) -> set[str]:
        """The workers that had a shard, and are no longer there."""
        leases, seats = self._holdings.leases, self._seats
        is_stale = time.monotonic() - seats.looked > _LOOK_SECONDS
        lapsed = {worker for worker, lease in leases.items() if lease.status == "lost"}
        # Another job of this client may know of newer workers.
        if is_stale or lapsed or not leases.keys() <= seats.present.keys():
            seats.look()
        return lapsed | (leases.keys() - seats.present.keys())

    def has_left(self, worker: str) -> bool:
        deadline = time.monotonic() + _NOTICE_SECONDS
        self._seats.look()
        while worker in self._seats.present and time.monotonic() < deadline:
            time.sleep(0.05)
            self._seats.look()
        return worker not in self._seats.present

    def cut_off(self, one: str, other: str) -> str | None:
        """Of two that do not reach each other, the one that reaches fewer; or else the first."""
        ask = partial(
            self._client.run, shard_tasks.reached, self._holdings.name, self._seats.workers
        )
        found = answer_of("a worker", lambda: ask(workers=[one, other], on_error="ignore"))
        reached = {worker: found.get(worker, []) for worker in (one, other)}
        if one in reached[other] and other in reached[one]:
            return None
        return min(reached, key=lambda worker: len(reached[worker]))

    def submit(self, function: Any, worker: str, *args: Any, loosely: bool = False) -> Future:
        key = f"wdcmm_{getattr(function, 'func', function).__name__}-{uuid.uuid4().hex}"
        place = {"workers": [worker], "allow_other_workers": loosely}
        return self._client.submit(function, *args, key=key, pure=False, **place)

    def _start(self, plan: Plan) -> list[Future]:
        programs = {worker: dumps(program) for worker, program in plan.programs.items()}
        busy = [worker for worker, program in plan.programs.items() if program.steps]
        workers, name = busy or list(programs), self._holdings.name
        leader = workers[plan.number % len(workers)]
        ask = partial(self._client.run, shard_tasks.tell, name, "unfinished", plan.number)
        self._progress.follow(plan, lambda: ask(workers=[leader], on_error="ignore").get(leader))
        with warnings.catch_warnings():
            # Scattered data would die with its worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            return [
                self.submit(partial(shard_tasks.run_batch, name, plan.number, programs), leader)
            ]


class _Progress:
    """How far a batch is, by one worker's steps: the others keep pace with it."""

    def __init__(self) -> None:
        self.follow(None)

    def follow(self, plan: Plan | None, ask: Callable[[], list[Key] | None] = list) -> None:
        self._steps, self._ask = plan.steps if plan else {}, ask
        self._reached = min(self._steps.values(), default=0)
        self._answer: Any = None
        self._asked = time.monotonic()

    def unfinished(self, groups: Sequence[Sequence[int]]) -> list[int]:
        self._update(_FOR_THE_BAR)
        return [sum(bool(self._steps) and n >= self._reached for n in own) for own in groups]

    def left(self) -> int:
        self._update(_FOR_A_STALL)
        return sum(number >= self._reached for number in self._steps.values())

    def _update(self, seconds: float) -> None:
        if self._answer and not self._answer.done():
            return
        if self._answer and not self._answer.exception() and (keys := self._answer.result()):
            self._reached = self._steps[tuple(keys[0])]
        self._answer = None
        if self._steps and time.monotonic() - self._asked >= seconds:
            self._answer, self._asked = in_background(self._ask), time.monotonic()
