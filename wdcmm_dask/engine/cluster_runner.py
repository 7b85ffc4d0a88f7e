"""The `Runner` of a Dask cluster. Each call is a Dask task, and Dask does all the rest.

Calls wait until the client needs a value, and then go to the scheduler as one graph.
"""

from __future__ import annotations

import itertools
import operator
import time
import uuid
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError, wait
from contextlib import nullcontext
from functools import partial
from typing import Any
from weakref import WeakSet

import dask
import distributed
from dask.task_spec import Task

from wdcmm_dask.engine import stored
from wdcmm_dask.engine.cluster_workers import ClusterWorkers
from wdcmm_dask.engine.exchange import all_to_all
from wdcmm_dask.engine.losses import Losses
from wdcmm_dask.engine.runner import Function, Parts, Ref, Rows, Runner
from wdcmm_dask.engine.snapshots import Snapshots
from wdcmm_dask.engine.stored import SpillPolicy
from wdcmm_dask.engine.task_graph import RELEASED, Call, Handle, as_graph
from wdcmm_dask.engine.waiting import TICK_SECONDS, Stall, call_with_timeout, in_background
from wdcmm_dask.errors import InputError
from wdcmm_dask.progress.log import Progress

#: How often the client checks which workers there are.
_POLL_SECONDS = 2.0


class ClusterRunner(Runner):
    workers: ClusterWorkers

    def __init__(self, workers: ClusterWorkers, progress: Progress | None) -> None:
        super().__init__(workers, progress.meter if progress else None)
        self._losses = Losses(workers, progress.losses if progress else [])
        self._lock, self._calls = workers.lock, list[Call]()
        self._steps = (f"{job}{n}" for job in [uuid.uuid4().hex[:12]] for n in itertools.count())
        self._turns = itertools.count()
        #: The handles that this job has made, and those that it has made or read.
        self._made: WeakSet[Handle] = WeakSet()
        self._used: WeakSet[Handle] = WeakSet()
        self._snapshots: Snapshots | None = Snapshots(workers, self._add)

    def call(self, function: Function, *args: Any, **kwargs: Any) -> Ref:
        """Run a task on the worker of its inputs' block, or in turn if they have several."""
        with self._lock:
            call = self._add(function, 0, args, kwargs)
            blocks = {each.block for each in call.inputs}
            call.block = blocks.pop() if len(blocks) == 1 else next(self._turns)
            return self._handle_of(call)

    def unzip(self, parts: Parts, width: int) -> list[Parts]:
        picks = [[(part.call.block, (part, at)) for part in parts] for at in range(width)]
        return [self._add_step(operator.getitem, each) for each in picks]

    def exchange(self, parts: Parts, width: int) -> list[Any]:
        return all_to_all(parts, width, self.workers.address_of, self._add_step)

    def gather(self, refs: Any) -> Any:
        calls: list[Call] = []
        with self._lock:
            marked = self._unwrap(refs, calls)
            submitted = self._submit()
        futures = [each.future for each in calls]
        values = self._wait_for(partial(self.workers.client.gather, futures), submitted)
        with self._lock:
            self._snapshot_if_needed(may_be_due=False)
        values = dict(zip(calls, values, strict=True))
        return stored.opened(_replace_nested(marked, Call, values.__getitem__))

    def snapshot(self, also: Sequence[Ref] = ()) -> None:
        with self._lock:
            self._used.update(also)
            self._finish()
            self.workers.deal()
            self._snapshot_if_needed(may_be_due=True)

    def release(self, keep: Sequence[Ref] = ()) -> None:
        with self._lock:
            self._snapshots, kept = None, set(map(id, keep))
            for handle in [each for each in self._made if id(each) not in kept]:
                self._used.discard(handle)
                if handle.call.future:
                    handle.call.future.release()
                handle.call, handle.spare = RELEASED, None
            if keep:
                self._finish()
            self._calls = []

    def futures_of(self, parts: Parts) -> list[distributed.Future]:
        with self._lock:
            self._submit()
            return [part.call.future for part in parts]

    def handles_of(self, futures: Sequence[distributed.Future]) -> Parts:
        calls = (Call("", "", at, id, (), {}, None, future=each) for at, each in enumerate(futures))
        return list(map(self._handle_of, calls))

    def _handle_of(self, call: Call) -> Handle:
        self._made.add(handle := Handle(call))
        self._used.add(handle)
        return handle

    def _run(
        self, function: Function, rows: Rows, shared: Mapping[str, Any], spill: SpillPolicy | None
    ) -> Parts:
        return self._add_step(function, list(enumerate(rows)), kwargs=shared, spill=spill)

    def _add_step(self, function: Function, rows: Sequence[Any], **more: Any) -> Parts:
        """Add a call for each pair of a block and its arguments, and return the handles."""
        with self._lock:
            step = next(self._steps)
            return [
                self._handle_of(self._add(function, block, args, step=step, **more))
                for block, args in rows
            ]

    def _add(
        self,
        function: Function,
        block: int,
        args: Sequence[Any],
        kwargs: Mapping[str, Any] | None = None,
        spill: SpillPolicy | None = None,
        step: str = "",
    ) -> Call:
        inputs: list[Call] = []
        args = self._unwrap(list(args), inputs)
        kwargs = {name: self._unwrap(each, inputs) for name, each in (kwargs or {}).items()}
        names = self.meter.stage or "wdcmm", step or next(self._steps)
        self._calls.append(Call(*names, block, function, args, kwargs, spill, inputs))
        return self._calls[-1]

    def _unwrap(self, value: Any, calls: list[Call]) -> Any:
        """Return the value with calls in place of its handles, and add those to `calls`."""

        def noted(each: Handle | Call) -> Call:
            if isinstance(each, Handle):
                self._used.add(each)
            if (call := each.call if isinstance(each, Handle) else each) is RELEASED:
                raise CancelledError("This result has been released.")
            calls.append(call)
            return call

        return _replace_nested(value, Handle | Call, noted)

    def _submit(self) -> list[distributed.Future]:
        if self.workers.client.status != "running":
            raise InputError(
                "This result was on a Dask cluster whose client is now closed. "
                "Call save() or to_pandas() before closing it, or pass out= to detect()."
            )
        self._watch()
        calls, self._calls = self._calls, []
        held = {call for each in self._used for call in (each.call, each.spare) if call}
        tasks = as_graph(calls, held, start := Task(f"start-{next(self._steps)}", int))
        wanted = [call for call in tasks if call in held]
        homes: dict[Any, Any] = {t.key: self.workers.address_of(c.block) for c, t in tasks.items()}
        homes[start.key] = []
        graph = {task.key: task for task in (start, *tasks.values())}
        keys = [tasks[call].key for call in wanted]
        with warnings.catch_warnings(), dask.annotate(workers=homes.get, allow_other_workers=True):
            # A table from memory travels in the graph, since scattered data dies with its worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            futures = self.workers.client.get(graph, keys, sync=False) if keys else []
        for call, key, future in zip(wanted, keys, futures, strict=True):
            call.future, call.address = future, homes[key]
        for call in calls:
            call.args, call.kwargs, call.inputs = (), {}, []
        return futures

    def _finish(self) -> None:
        """Wait for all results that this job holds."""
        self._submit()
        futures = [each.call.future for each in self._used if each.call.future]
        futures = [each for each in futures if each.status != "finished"]
        # `distributed.wait` would need the client to be the current one of the whole process.
        errors = filter(None, map(distributed.Future.exception, futures))
        if futures and (error := self._wait_for(partial(next, errors, None), futures)):
            raise error

    def _snapshot_if_needed(self, may_be_due: bool) -> None:
        """Take any snapshot that is needed; and a second, if a loss has spoiled the first."""
        for _ in range(2):
            if self._snapshots and self._snapshots.is_needed(self._used, may_be_due):
                with self._snapshots.taking(self._used):
                    self._finish()

    def _wait_for(self, blocking: Callable[[], Any], futures: list[distributed.Future]) -> Any:
        """Return what a call of the client returns, and watch the workers meanwhile."""
        pending, stall = in_background(blocking), Stall()
        # A task that waits for other tasks must give up its worker's thread.
        with distributed.worker_client() if stored.is_in_task() else nullcontext():
            while not wait([pending], TICK_SECONDS).done:
                for fault in (each for each in futures if each.type is stored.Fault):
                    stored.opened(call_with_timeout("a worker", fault.result))
                left = sum(not each.done() for each in futures)
                self.meter.show(len(futures) - left, len(futures))
                self._watch()
                stall.check(self.workers.present, left)
        self._losses.note_progress()
        return pending.result()

    def _watch(self) -> None:
        futures = [handle.call.future for handle in self._used]
        has_lost = any(each and each.status == "lost" for each in futures)
        if self._snapshots:
            self._snapshots.drop_lost_copies(self._used)
        if has_lost or time.monotonic() - self.workers.refreshed > _POLL_SECONDS:
            self.workers.refresh()
        self._losses.poll()


def _replace_nested(value: Any, kind: Any, convert: Callable[[Any], Any]) -> Any:
    if isinstance(value, list) or type(value) is tuple:
        items = [_replace_nested(each, kind, convert) for each in value]
        return items if isinstance(value, list) else tuple(items)
    return convert(value) if isinstance(value, kind) else value
