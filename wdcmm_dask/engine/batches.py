"""Turning a job's tasks into batches, and going on when workers are lost."""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

import dask

from wdcmm_dask.engine import shard_tasks, snapshots
from wdcmm_dask.engine.dask_runner import Call
from wdcmm_dask.engine.dispatch import Dispatcher
from wdcmm_dask.engine.holdings import Holdings
from wdcmm_dask.engine.lineage import Node, Plan, missing
from wdcmm_dask.engine.losses import Losses
from wdcmm_dask.engine.progress import Progress, alert
from wdcmm_dask.engine.runner import whole
from wdcmm_dask.engine.seats import Seats
from wdcmm_dask.engine.stored import SpillPolicy
from wdcmm_dask.engine.troubles import NoRoom, Unreachable, Unseen

if TYPE_CHECKING:
    from distributed import Future


class Batches:
    def __init__(self, holdings: Holdings, seats: Seats, progress: Progress | None) -> None:
        self._holdings, self._seats = holdings, seats
        self.dispatcher = Dispatcher(holdings, seats, progress.meter if progress else None)
        self.timing, self._losses = snapshots.Timing(), Losses(progress.losses if progress else [])
        #: Tasks on files that the client could run instead.
        self.on_client: list[Node] = []
        self._busy: dict[str, Future] = {}
        self._is_over, self._has_room, self._safe_batch = False, True, -1.0

    def values(
        self, wanted: list[Node], held: Callable[[], list[Node]], policy: SpillPolicy, budget: float
    ) -> dict[Node, Any]:
        """Run all that is held and has no place, and fetch the values of some.

        What was lost is made again in the batches that first made it, with snapshots between them.
        """
        with self._holdings.lock:
            try:
                found = None
                while found is None:
                    try:
                        found = self._next(wanted, held(), policy)
                        self._take_snapshot(policy, budget)
                    except Unreachable as trouble:
                        self._go_on_without(trouble.worker, trouble.asker)
                    except Unseen as trouble:
                        self._work_around(trouble.worker, trouble.error)
                    except NoRoom as trouble:
                        self._stop_snapshots(trouble)
                return found
            finally:
                self._holdings.needed = set()

    def finish(self) -> None:
        self._is_over = True
        for future in self._busy.values():
            future.release()
        with self._holdings.lock:
            if self._holdings.pinned.pop(self, None):
                self._holdings.tidy()

    def _next(self, wanted: list[Node], held: list[Node], policy: SpillPolicy) -> dict | None:
        """One batch; and if that was the last, the values."""
        holdings = self._holdings
        self._forget(self.dispatcher.gone())
        todo = missing([*wanted, *held])
        self._losses.tell(sum(node.batch < math.inf for node in todo), holdings.tasks)
        if not todo and not wanted:
            return {}
        first = min((node.batch for node in todo), default=math.inf)
        if first == math.inf:
            self._losses.note_recovery()
        now, later = ([n for n in todo if (n.batch == first) is it] for it in (True, False))
        holdings.needed = {own for node in todo for own in node.inputs}
        self._open()
        self._run_partitions([node for node in now if not isinstance(node.call, Call)])

        plan, calls = self._plan(policy), Counter[Any]()
        for node in now:
            if isinstance(node.call, Call):
                plan.add(node, self._seats.worker_for(node, calls))
        keys = [] if later else [plan.fetch(node) for node in wanted]
        holdings.needed = {own for node in later for own in node.inputs}
        self._settle(plan, now)
        values = self.dispatcher.run(plan) if plan.programs else {}
        self.timing.work += plan.seconds
        if first == math.inf and now:
            holdings.tasks += len(now)
            self._losses.note_progress()
        if later:
            return None
        self._losses.note_recovery()
        return {node: values[key] for node, key in zip(wanted, keys, strict=True)}

    def _plan(self, policy: SpillPolicy) -> Plan:
        return Plan(next(self._holdings.numbers), policy if self._has_room else None)

    def _settle(self, plan: Plan, made: list[Node]) -> None:
        """What the batch drops, puts aside and measures."""
        holdings = self._holdings
        holdings.nodes.update(made)
        holdings.loose.update(node for node in made if not node.is_held)
        for node in holdings.unwanted():
            plan.release(node)
        for node in holdings.loose - holdings.needed:
            if any(key[0] == plan.number for key in node.copies.values()):
                # Made again only to be read, and perhaps changed, by this batch.
                plan.release(node)
            else:
                plan.put_aside(node)
        for node in holdings.in_use() if self._takes_snapshots else ():
            if node.size is None:
                plan.measure(node)

    @property
    def _takes_snapshots(self) -> bool:
        return self._has_room and not self._is_over and len(self._seats.workers) > 1

    def _take_snapshot(self, policy: SpillPolicy, budget: float) -> None:
        nodes = self._holdings.in_use() if self._takes_snapshots else set()
        single = sorted((node for node in nodes if len(node.copies) == 1), key=lambda n: n.number)
        if not single or not self.timing.is_due(single, self._losses.count, budget):
            return
        self._open()
        plan, partners, began = self._plan(policy), self._seats.partners(), time.monotonic()
        for node in single:
            plan.add_spare(node, partners.get(node.at().worker, self._seats.workers[0]))
        self.dispatcher.run(plan)
        self._holdings.pinned[self] = nodes
        self.timing.note(single, time.monotonic() - began)
        if (batch := max(node.batch for node in single)) > self._safe_batch:
            self._safe_batch = batch
            self._losses.note_progress()

    def _open(self) -> None:
        self.dispatcher.awaited(self._holdings.open_on(self._seats.workers))
        for worker in () if self._is_over else set(self._seats.workers) - set(self._busy):
            self._busy[worker] = self.dispatcher.submit(shard_tasks.keep_busy, worker)

    def _run_partitions(self, nodes: list[Node]) -> None:
        """Have Dask compute a DataFrame's partitions, and leave them with the shards."""
        if not nodes:
            return
        holdings = self._holdings
        plan, tasks = Plan(next(holdings.numbers)), []
        for node in nodes:
            worker = self._seats.worker_for(node, Counter())
            convert, partition = node.call
            deposit = partial(
                shard_tasks.deposit, holdings.name, plan.new_key(node, worker), convert
            )
            with dask.annotate(workers=[worker]):
                tasks.append(dask.delayed(deposit, "wdcmm_deposit", pure=False)(partition))
        self.dispatcher.run_as(plan, partial(holdings.client.compute, tasks, optimize_graph=False))
        plan.note_success({})

    def _forget(self, workers: Iterable[str]) -> None:
        self._losses.untold |= (workers := set(workers) & self._holdings.leases.keys())
        self._holdings.forget(workers)
        for worker in workers & self._busy.keys():
            self._busy.pop(worker).release()

    def _go_on_without(self, worker: str, asker: str) -> None:
        if worker in self.dispatcher.gone() or self.dispatcher.has_left(worker) or worker == asker:
            self._forget([worker])
        elif asker in self._seats.present and (cut := self.dispatcher.cut_off(worker, asker)):
            self._shun(cut, f"the workers at {asker} and {worker} cannot reach each other")
        self._losses.note_setback(worker, len(self._seats.capacities))

    def _work_around(self, worker: str, error: Exception) -> None:
        """A worker that joined late was never asked whether it sees the job's files."""
        others = self._seats.present.keys() - {worker}
        if worker in self._seats.founders:
            raise error from None
        if nodes := [node for node in self.on_client if not node.copies]:
            alert(
                f"the late worker at {worker} failed to read a file, so the client sends its rows."
            )
            for node in nodes:
                function, row, shared, policy = node.call
                node.call = Call(whole, [function(*row, **shared)], {}, policy)
                self.on_client.remove(node)
        elif others & self._seats.founders:
            self._shun(worker, f"the worker at {worker} joined late, and says: {error}")
        else:
            error.add_note(f"On the worker at {worker}, which joined late. It must see the files.")
            raise error from None

    def _shun(self, worker: str, why: str) -> None:
        alert(f"{why.rstrip('.')}. The run leaves out the one at {worker}.")
        self._seats.shunned.add(worker)
        self._seats.look()

    def _stop_snapshots(self, trouble: NoRoom) -> None:
        alert(
            f"no more spare copies are kept, so a lost worker will cost more. {trouble} "
            "--scratch names another folder."
        )
        self._has_room = False
        self._holdings.pinned.clear()
