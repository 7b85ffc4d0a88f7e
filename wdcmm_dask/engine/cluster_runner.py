"""The `Runner` of a Dask cluster."""

from __future__ import annotations

import asyncio
import time
import uuid
import warnings
import weakref
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, wait
from contextlib import AbstractContextManager
from functools import partial
from typing import TYPE_CHECKING, Any

import dask
from distributed.protocol.pickle import dumps

from wdcmm_dask.engine import shard
from wdcmm_dask.engine.dask_runner import TICK_SECONDS, Call, DaskRunner
from wdcmm_dask.engine.holdings import Holdings
from wdcmm_dask.engine.lineage import Node, Plan, converted, missing, with_arguments
from wdcmm_dask.engine.runner import Parts, Ref, Runner, whole
from wdcmm_dask.engine.scratch import Scratch
from wdcmm_dask.engine.seats import Seats
from wdcmm_dask.engine.shard import Key, Unreachable
from wdcmm_dask.engine.steps import Steps, Watcher
from wdcmm_dask.engine.waiting import Stall, answer_of, in_background
from wdcmm_dask.errors import InputError

if TYPE_CHECKING:
    from distributed import Client, Future

#: How often a waiting client checks which workers there are.
_LOOK_SECONDS = 2.0
#: A batch is given up once it has lost workers this often.
_MOST_TRIES = 4


class _Result:
    def __init__(self, node: Node, holdings: Holdings) -> None:
        self.node, self.key = node, node.number
        #: Until its task has gone out, it holds that task's inputs.
        self.inputs: list[_Result] = []
        self.release = weakref.finalize(self, holdings.let_go, node)
        self.release.atexit = False


class ClusterRunner(DaskRunner):
    """Keeps each block's tasks on one worker, and makes again what a lost worker held."""

    def __init__(
        self,
        client: Client,
        find_workers: Callable[[], dict[str, Any]],
        scratch: Scratch,
        watcher: Watcher | None = None,
    ) -> None:
        self.client, self._holdings, self._seats = client, Holdings.of(client), Seats(find_workers)
        self._results: weakref.WeakSet[_Result] = weakref.WeakSet()
        self._busy: dict[str, Future] | None = {}
        self._progress = _Progress()
        super().__init__(scratch, Steps(self._progress.unfinished, watcher))

    @property
    def capacities(self) -> list[tuple[int, int]]:
        return self._seats.capacities

    def groups(self, blocks: int) -> tuple[int, ...]:
        return self._seats.groups(blocks)

    def spread(self) -> None:
        self._seats.deal()

    def gather(self, refs: Any) -> Any:
        results: list[_Result] = []
        nodes = converted(refs, _Result, partial(_noted, results))
        wanted = list(dict.fromkeys(result.node for result in results))
        with self._holdings.lock:
            for _ in range(_MOST_TRIES):
                try:
                    values = self._computed(wanted)
                    return converted(nodes, Node, values.__getitem__)
                except Unreachable as trouble:
                    self._seats.give_up_on(*trouble.args)
        raise ChildProcessError(
            "Several workers died while running the same tasks, most likely for lack of memory. "
            "Give each worker more, or fewer threads, and see the workers' logs."
        )

    def cancel(self, keep: Sequence[Ref] = ()) -> None:
        kept = set(map(id, keep))
        for result in list(self._results):
            if id(result) not in kept:
                result.release()
                result.inputs = []
        self._holdings.tidy()

    def finish(self) -> None:
        for future in (self._busy or {}).values():
            future.release()
        self._busy = None

    def send(self, values: list[Any]) -> Parts:
        return self.map(whole, values)

    def map_partitions(self, function: Callable[..., Any], frame: Any, **shared: Any) -> Parts:
        tasks = self._on_each(function, frame, shared)
        return [self._held(Node(task, [], block)) for block, task in enumerate(tasks)]

    def map_for_dask(self, function: Callable[..., Any], parts: Parts) -> list[Any]:
        from distributed import wait as until_done

        made = self.map(function, parts)
        with self._holdings.lock:
            self.gather([])
            futures = [
                self._submit(shard.withdraw, at.worker, self._holdings.name, at.key, loosely=True)
                for at in (each.node.at() for each in made)
            ]
            with self.client.as_current():
                until_done(futures)
        return futures

    def as_frame(self, function: Callable[..., Any], parts: Parts, meta: Any) -> Any:
        import dask.dataframe as dd

        return dd.from_delayed(self.map_for_dask(function, parts), meta, verify_meta=False)

    def as_default(self) -> AbstractContextManager[Any]:
        return self.client.as_current()

    def can_use(self, holder: Runner, part: Any) -> bool:
        is_near = isinstance(holder, ClusterRunner) and holder.client is self.client
        return is_near or super().can_use(holder, part)

    def check_open(self) -> None:
        if self.client.status != "running":
            raise InputError(
                "These memberships were on a Dask cluster whose client is now closed. "
                "Call save() or to_pandas() before closing it, or pass out= to detect()."
            )

    def all_workers_see(self, file: Any) -> bool:
        seen = answer_of("a worker", lambda: self.client.run(type(file).exists, file))
        return all(seen.values())

    def _add(self, call: Call, block: int | None) -> Ref:
        inputs: list[_Result] = []
        call = with_arguments(call, _Result, partial(_noted, inputs))
        result = self._held(Node(call, [each.node for each in inputs], block))
        result.inputs = inputs
        return result

    def _held(self, node: Node) -> _Result:
        self._results.add(result := _Result(node, self._holdings))
        return result

    def _computed(self, wanted: list[Node]) -> dict[Node, Any]:
        """Run all that is held and has no place, and fetch the values of some."""
        holdings = self._holdings
        self._look()
        todo = missing([*wanted, *(each.node for each in self._results if each.node.is_held)])
        if not todo and not wanted:
            return {}
        self._awaited(holdings.open_on(self._seats.workers))
        self._keep_busy()
        self._run_partitions([node for node in todo if not isinstance(node.call, Call)])
        self._let_go_of_inputs()
        plan, calls = Plan(next(holdings.numbers)), Counter[Any]()
        for node in todo:
            if isinstance(node.call, Call):
                plan.add(node, self._seats.worker_for(node, calls))
        keys = [plan.fetch(node) for node in wanted]
        holdings.nodes.update(node for node in plan.placed if node.is_held)
        for node in [*holdings.unheld(), *(node for node in todo if not node.is_held)]:
            plan.release(node)
        values = self._run(plan, partial(self._start, plan))[0]
        return {node: values[key] for node, key in zip(wanted, keys, strict=True)}

    def _let_go_of_inputs(self) -> None:
        for result in list(self._results):
            result.inputs = []

    def _start(self, plan: Plan) -> list[Future]:
        programs = {worker: dumps(program) for worker, program in plan.programs.items()}
        workers = [worker for worker, program in plan.programs.items() if program.steps] or list(
            programs
        )
        leader, name = workers[plan.number % len(workers)], self._holdings.name
        ask = partial(
            self.client.run, shard.tell, name, "unfinished", plan.number, workers=[leader]
        )
        self._progress.follow(plan, lambda: ask(on_error="ignore").get(leader))
        with warnings.catch_warnings():
            # Scattered data would die with its worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            batch = partial(shard.run_batch, name, plan.number, programs)
            return [self._submit(batch, leader)]

    def _run_partitions(self, nodes: list[Node]) -> None:
        """Have Dask compute a DataFrame's partitions, and leave them with the shards."""
        if not nodes:
            return
        plan, tasks = Plan(next(self._holdings.numbers)), []
        for node in nodes:
            worker = self._seats.worker_for(node, Counter())
            deposit = partial(shard.deposit, self._holdings.name, plan.new_key(node, worker))
            with dask.annotate(workers=[worker]):
                tasks.append(dask.delayed(deposit, "wdcmm_deposit", pure=False)(node.call))
        self._holdings.nodes.update(nodes)
        self._run(plan, partial(self.client.compute, tasks, optimize_graph=False))

    def _run(self, plan: Plan, start: Callable[[], list[Future]]) -> list[Any]:
        futures: list[Future] = []
        try:
            futures += start()
            for value in (values := self._awaited(futures)):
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

    def _awaited(self, futures: list[Future]) -> list[Any]:
        """Not a plain gather, so that the workers can be watched meanwhile."""
        if not futures:
            return []

        async def fetch() -> Any:
            return await self.client.gather(futures, asynchronous=True)

        loop = self.client.loop.asyncio_loop  # type: ignore[union-attr]
        pending, stall = asyncio.run_coroutine_threadsafe(fetch(), loop), Stall()
        try:
            while not wait([pending], TICK_SECONDS).done:
                self._steps.tick()
                if time.monotonic() - self._seats.looked > _LOOK_SECONDS:
                    if lost := self._look():
                        raise Unreachable(lost[0], lost[0])
                    stall.look(self._seats.present, self._progress.left())
            return pending.result()
        finally:
            pending.cancel()

    def _look(self) -> list[str]:
        """The workers that have gone."""
        if time.monotonic() - self._seats.looked > _LOOK_SECONDS:
            self._seats.look()
        lost = set(self._holdings.leases) - set(self._seats.present)
        if lost:
            # Another job of this client may know of newer workers.
            self._seats.look()
            self._holdings.forget(lost := lost - set(self._seats.present))
        return sorted(lost)

    def _keep_busy(self) -> None:
        for worker in self._seats.workers if self._busy is not None else ():
            if worker not in self._busy:  # type: ignore[operator]
                self._busy[worker] = self._submit(shard.keep_busy, worker)  # type: ignore[index]

    def _submit(self, function: Any, worker: str, *args: Any, loosely: bool = False) -> Future:
        name = getattr(function, "func", function).__name__
        key = f"wdcmm_{name}-{uuid.uuid4().hex}"
        place = {"workers": [worker], "allow_other_workers": loosely}
        return self.client.submit(function, *args, key=key, pure=False, **place)


class _Progress:
    """How far a batch is, by one worker's steps: the others keep pace with it."""

    def __init__(self) -> None:
        self.follow(None)

    def follow(self, plan: Plan | None, ask: Callable[[], list[Key] | None] = list) -> None:
        self._steps, self._ask = plan.steps if plan else {}, ask
        self._reached = min(self._steps.values(), default=0)
        self._answer: Any = None

    def unfinished(self, groups: Sequence[Sequence[int]]) -> list[int]:
        self._update()
        return [sum(bool(self._steps) and n >= self._reached for n in own) for own in groups]

    def left(self) -> int:
        return self.unfinished([list(self._steps.values())])[0]

    def _update(self) -> None:
        if self._answer and not self._answer.done():
            return
        if self._answer and not self._answer.exception() and (keys := self._answer.result()):
            self._reached = self._steps[tuple(keys[0])]
        self._answer = in_background(self._ask) if self._steps else None


def _noted(results: list[_Result], result: _Result) -> Node:
    if not result.node.is_held:
        raise CancelledError(result.key)
    results.append(result)
    return result.node
