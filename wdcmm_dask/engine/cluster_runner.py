"""The `Runner` of a Dask cluster."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager
from functools import partial
from typing import TYPE_CHECKING, Any

from wdcmm_dask.engine import shard_tasks, snapshots, stored
from wdcmm_dask.engine.batches import Batches
from wdcmm_dask.engine.dask_runner import Call, DaskRunner
from wdcmm_dask.engine.holdings import Holdings
from wdcmm_dask.engine.lineage import Node, converted, with_arguments
from wdcmm_dask.engine.progress import Progress
from wdcmm_dask.engine.runner import Parts, Ref, Runner, whole
from wdcmm_dask.engine.scratch import Scratch
from wdcmm_dask.engine.seats import Seats
from wdcmm_dask.engine.waiting import answer_of
from wdcmm_dask.errors import InputError

if TYPE_CHECKING:
    from distributed import Client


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
        progress: Progress | None = None,
    ) -> None:
        self.client, self._holdings = client, Holdings.of(client)
        self._seats = self._holdings.seats = Seats(find_workers, self._holdings.seats)
        self._results: weakref.WeakSet[_Result] = weakref.WeakSet()
        self._batches = Batches(self._holdings, self._seats, progress)
        super().__init__(scratch, self._batches.dispatcher.steps)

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
        return converted(nodes, Node, self._values(wanted, snapshots.BUDGET).__getitem__)

    def secure(self, is_input: bool = False) -> None:
        self._values([], snapshots.AFTER_LOADING if is_input else snapshots.BETWEEN_STAGES)

    def note_files(self, refs: Sequence[Ref], read: Callable[[Any], Any], files: Sequence) -> None:
        with self._holdings.lock:
            for ref, file in zip(refs, files, strict=True):
                if isinstance(ref, _Result):
                    ref.node.call, ref.node.inputs = Call(read, [file], {}, self._spill_policy), []
        self._batches.timing.note()

    def cancel(self, keep: Sequence[Ref] = ()) -> None:
        kept = set(map(id, keep))
        for result in list(self._results):
            if id(result) not in kept:
                result.release()
                result.inputs = []
        self._holdings.tidy()

    def finish(self) -> None:
        self._batches.finish()

    def send(self, values: list[Any]) -> Parts:
        return self.map(whole, values)

    def map_partitions(self, function: Callable[..., Any], frame: Any, **shared: Any) -> Parts:
        convert = partial(stored.run_task, function, self._spill_policy, **shared)
        parts = enumerate(frame.to_delayed())
        return [self._held(Node((convert, part), [], block)) for block, part in parts]

    def map_for_dask(self, function: Callable[..., Any], parts: Parts) -> list[Any]:
        from distributed import wait as until_done

        made, submit = self.map(function, parts), self._batches.dispatcher.submit
        with self._holdings.lock:
            self.gather([])
            futures = [
                submit(shard_tasks.withdraw, at.worker, self._holdings.name, at.key, loosely=True)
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

    def map_from(
        self, holder: Runner, function: Callable[..., Any], parts: Parts, **shared: Any
    ) -> Parts:
        if isinstance(holder, ClusterRunner) and holder.client is self.client:
            return self.map(function, parts, **shared)
        made = super().map_from(holder, function, parts, **shared)
        self._batches.on_client += [each.node for each in made if isinstance(each, _Result)]
        return made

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

    def _values(self, wanted: list[Node], budget: float) -> dict[Node, Any]:
        return self._batches.values(wanted, self._held_nodes, self._spill_policy, budget)

    def _held_nodes(self) -> list[Node]:
        """They are about to go out, so that their inputs may go as soon as they are read."""
        for inputs in [result.inputs for result in self._results]:
            inputs.clear()
        return [result.node for result in self._results if result.node.is_held]


def _noted(results: list[_Result], result: _Result) -> Node:
    if not result.node.is_held:
        raise CancelledError(result.key)
    results.append(result)
    return result.node
