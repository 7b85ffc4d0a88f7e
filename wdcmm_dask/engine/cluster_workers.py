"""The workers of a Dask cluster: which there are, and which of them has which blocks."""

import math
import pkgutil
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Client

from wdcmm_dask._version import __version__
from wdcmm_dask.engine import waiting
from wdcmm_dask.engine.scratch import Scratch, use_worker_directory
from wdcmm_dask.engine.waiting import LONGER, LOST_SCHEDULER, call_with_timeout, wait_seconds
from wdcmm_dask.engine.workers import Workers
from wdcmm_dask.errors import InputError
from wdcmm_dask.progress.log import Reminder

_VERSION = "wdcmm_dask:__version__"


class ClusterWorkers(Workers):
    """The blocks are dealt to seats, in proportion to their threads. When a worker leaves, another
    takes its seat until a new one joins, and all other blocks stay where they are."""

    client: Client

    def __init__(self, client: Client, scratch: Scratch, is_own: bool, least: int) -> None:
        """Wait for `least` workers. Once begun, the work goes on while there is one."""
        self.client, self.scratch, self.may_grow, self._least = client, scratch, not is_own, least
        #: What the scheduler knows of each worker, and the address of the one in each seat.
        self.present: dict[str, Any] = {}
        self._seated: list[str] = []
        #: Jobs on one graph share its handles, which a snapshot changes.
        self.lock = threading.RLock()
        if not is_own:
            try:
                found = call_with_timeout(
                    "the scheduler", client.run_on_scheduler, pkgutil.resolve_name, _VERSION
                )
            except (ImportError, AttributeError) as error:
                found = error
            _check_version("The scheduler", found)
        self.deal()

    def groups(self, blocks: int) -> tuple[int, ...]:
        return tuple(self._slots[block % len(self._slots)] for block in range(blocks))

    def address_of(self, block: int) -> str:
        return self._seated[self._slots[block % len(self._slots)]]

    def partner_of(self, block: int) -> int:
        """Return a block of the next worker, on another host if there is one."""
        addresses = sorted(set(self._seated), key=lambda each: (self.present[each]["host"], each))
        step = max(Counter(self.present[each]["host"] for each in addresses).values())
        at = addresses.index(self.address_of(block)) + (step % len(addresses) or 1)
        return self._seated.index(addresses[at % len(addresses)])

    def deal(self) -> None:
        self.refresh()
        self._seated = list(dict.fromkeys([*self._seated, *sorted(self.present)]))
        abouts = [self.present[address] for address in self._seated]
        self.capacities = [(each["nthreads"], each["memory_limit"] or 0) for each in abouts]
        # Each thread has a slot. They are dealt in turn, so that few blocks reach every worker.
        self._slots = [
            seat
            for turn in range(max(self.capacities)[0])
            for seat, (threads, _) in enumerate(self.capacities)
            if turn < threads
        ]

    def refresh(self) -> None:
        """Learn which workers there are, waiting for one if need be, and fill the empty seats."""
        least = 1 if self.present else self._least
        if len(present := self._list_workers()) < least:
            present = self._wait_for_workers(least)
        if new := sorted(present.keys() - self.present.keys()):
            self._set_up_workers(new)
        self.present, self.refreshed = present, time.monotonic()
        for seat, address in reversed(list(enumerate(self._seated))):
            freest = min(sorted(present), key=self._seated.count)
            is_crowded = self._seated.count(address) > self._seated.count(freest) + 1
            if address not in present or is_crowded:
                self._seated[seat] = freest

    def run(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        results = call_with_timeout("a worker", self.client.run, function, *args, on_error="return")
        # A worker that has just died is left out.
        alive = [each for each in results.values() if not isinstance(each, OSError)]
        for error in (each for each in alive if isinstance(each, Exception)):
            raise error
        return alive

    @contextmanager
    def wanting(self, threads: int) -> Iterator[None]:
        """Ask an adaptive cluster for threads. It grows by the seconds of waiting work, and sees
        only a loop's next step, so later steps are shown to it as tasks that never start."""
        target, guess = (
            parse_timedelta(dask.config.get(f"distributed.{name}"))
            for name in ("adaptive.target-duration", "scheduler.unknown-task-duration")
        )
        count = math.floor(threads * target / guess) * self.may_grow
        futures = self.client.map(
            int, range(count), key="backlog", resources={"wdcmm-backlog": 1}, pure=False
        )
        try:
            yield
        finally:
            for future in futures:
                future.release()

    def _list_workers(self) -> dict[str, Any]:
        if self.client.status != "running":
            raise ConnectionError(LOST_SCHEDULER)
        info = call_with_timeout("the scheduler", self.client.scheduler_info, n_workers=-1)
        workers = info["workers"]
        return {at: each for at, each in workers.items() if not each["status"].startswith("clos")}

    def _wait_for_workers(self, least: int) -> dict[str, Any]:
        reminder = Reminder()
        with self.wanting(least):
            while len(present := self._list_workers()) < least:
                has = f"{len(present)} of the {least} workers" if least > 1 else "no worker"
                remedy = "Start more with `dask worker`" + ", lower --min-workers" * (least > 1)
                ordered = len(getattr(self.client.cluster, "plan", ())) >= least
                default = waiting.RETURN_SECONDS if ordered else waiting.WORKER_SECONDS
                seconds = max(wait_seconds(default), waiting.RETURN_SECONDS if self.present else 0)
                if reminder.seconds > seconds:
                    raise (ConnectionError if self.present else InputError)(
                        f"The scheduler has {has} after {seconds:g} s. {remedy}, or {LONGER}."
                    )
                reminder.tell(f"the scheduler has {has}. {remedy}; the run ends at {seconds:g} s.")
                time.sleep(0.1)
        return present

    def _set_up_workers(self, new: list[str]) -> None:
        who, where = f"a new worker ({', '.join(new[:3])})", {"workers": new, "on_error": "return"}
        versions = call_with_timeout(who, self.client.run, pkgutil.resolve_name, _VERSION, **where)
        for address, found in versions.items():
            if not isinstance(found, OSError):
                _check_version(f"The worker at {address}", found)
        call_with_timeout(who, self.client.run, use_worker_directory, **where)


def _check_version(who: str, found: object) -> None:
    if found != __version__:
        has = f"has wdcmm-dask {found}" if isinstance(found, str) else "cannot import wdcmm-dask"
        raise InputError(
            f"{who} {has}, and this client has {__version__}. "
            "Install that same version on the scheduler and on every worker."
        )
