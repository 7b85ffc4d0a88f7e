"""Second copies of a job's results, so that a lost worker does not take it back to the input.

Each step depends on every block's last one, so Dask would repeat the whole run to restore one
result. A snapshot puts a copy of each result on another worker's scratch disk, and goes on with a
result that is computed from that copy. Dask then finds its way back to the copy, and no further.
"""

import copy
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from wdcmm_dask.engine.cluster_workers import ClusterWorkers
from wdcmm_dask.engine.scratch import Scratch
from wdcmm_dask.engine.stored import MOVERS, files_in, opened, stored
from wdcmm_dask.engine.task_graph import Call, Handle
from wdcmm_dask.engine.waiting import call_with_timeout

#: A result is worth a copy if the job has worked for this many seconds since the last snapshot.
SECONDS_FOR_EACH = 0.04
#: The run's own workers are seldom lost, so they take snapshots at least this many seconds apart.
_LEAST_FOR_OWN = 60


class Snapshots:
    def __init__(self, workers: ClusterWorkers, add: Callable[..., Call]) -> None:
        """`add(function, block, args)` adds a call to the job."""
        self._workers, self._add = workers, add
        self._taken, self._has_lost_a_copy = time.monotonic(), False
        #: The results of the last snapshot, and their copies. Later tasks may need them again.
        self._results: list[Call] = []
        self._copies: set[Call] = set()

    def is_needed(self, handles: Iterable[Handle], may_be_due: bool) -> bool:
        """Return whether a copy is lost, a result's block has moved, or a snapshot is due."""
        unguarded, seconds = self._unguarded(handles), time.monotonic() - self._taken
        floor = 0 if self._workers.may_grow else _LEAST_FOR_OWN
        least = max(SECONDS_FOR_EACH * len(unguarded), floor)
        is_due = self._has_lost_a_copy or (may_be_due and seconds >= least)
        return any(is_due or self._has_moved(each) for each in unguarded)

    def drop_lost_copies(self, handles: Iterable[Handle], useless: Collection[Call] = ()) -> None:
        """Forget lost copies. Dask would repeat the run to restore one; a new one is quicker."""
        copies = self._copies | {handle.spare for handle in handles if handle.spare}
        lost = set(useless) | {
            each
            for each in copies
            if each.future
            and (each.future.status == "lost" or each.address not in self._workers.present)
        }
        self._copies, self._has_lost_a_copy = copies - lost, self._has_lost_a_copy or bool(lost)
        for handle in handles:
            handle.spare = None if handle.spare in lost else handle.spare

    @contextmanager
    def taking(self, handles: Iterable[Handle]) -> Iterator[None]:
        """Add the calls of a snapshot. The block must wait for them."""
        by_block: dict[int, list[Handle]] = {}
        for handle in self._unguarded(handles):
            by_block.setdefault(handle.call.block, []).append(handle)
        # Until the snapshot is whole, a lost copy is made again from these.
        self._results += [handle.call for handle in handles]
        for block, own in by_block.items():
            partner = self._workers.partner_of(block)
            spare = self._add(_back_up, partner, [own, self._workers.scratch])
            # If the copy itself were sent back, Dask might keep only the one that has arrived.
            sent = self._add(_send_back, partner, [spare])
            for at, handle in enumerate(own):
                handle.call, handle.spare = self._add(_restore, block, [sent, at]), spare
        self._has_lost_a_copy = False
        yield
        self._results = [handle.call for handle in handles]
        self._copies = {handle.spare for handle in handles if handle.spare}
        self._taken = time.monotonic()
        # Dask may have run a task elsewhere, and so have put a result beside its copy.
        pairs = [(each.call, each.spare) for each in handles if each.spare]
        futures = [each.future for pair in pairs for each in pair]
        holders = call_with_timeout("the scheduler", self._workers.client.who_has, futures)
        self._workers.refresh()
        useless = [pair[1] for pair in pairs if _is_on_one_worker(pair, holders)]
        self.drop_lost_copies(handles, useless)

    def _unguarded(self, handles: Iterable[Handle]) -> list[Handle]:
        if self._workers.address_of(self._workers.partner_of(0)) == self._workers.address_of(0):
            return []
        return [handle for handle in handles if not handle.spare or self._has_moved(handle)]

    def _has_moved(self, handle: Handle) -> bool:
        return handle.call.address not in ("", self._workers.address_of(handle.call.block))


def _is_on_one_worker(calls: Iterable[Any], holders: Mapping[Any, Any]) -> bool:
    return len({address for each in calls for address in holders.get(each.future.key, ())}) < 2


def _back_up(values: list[Any], scratch: Scratch) -> list[tuple[Any, bool]]:
    """Return each value, in a file if the disk takes it; and whether that file is new."""
    try:
        return [
            (each, False) if files_in(each) else (stored(each, scratch), True) for each in values
        ]
    except OSError:
        return [(each, False) for each in values]


def _send_back(copies: list[tuple[Any, bool]]) -> list[Any]:
    return [opened(value) if is_new else value for value, is_new in copies]


def _restore(values: list[Any], at: int) -> Any:
    """Return one value. If in memory it is copied, to align it and to free its message."""
    return values[at] if files_in(values[at]) else copy.deepcopy(values[at])


MOVERS.update((_back_up, _send_back, _restore))
