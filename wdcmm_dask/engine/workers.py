"""Which workers a cluster has, and whether they can run this package."""

from __future__ import annotations

import pkgutil
import time
from typing import TYPE_CHECKING, Any

from wdcmm_dask._version import __version__
from wdcmm_dask.engine import waiting
from wdcmm_dask.engine.progress import Reminder
from wdcmm_dask.engine.waiting import LONGER, answer_of, patience
from wdcmm_dask.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

LOST_SCHEDULER = (
    "The connection to the Dask scheduler was lost, or it cancelled the work. "
    "Run the job again; with --checkpoint it continues from its last finished stage."
)
_VERSION = "wdcmm_dask:__version__"


class Workers:
    def __init__(self, client: Client, own: bool, least: int) -> None:
        """`own` says that this process started the cluster, which then needs no checking.

        The work begins once there are `least` workers, and goes on while there is one.
        """
        self._client, self._own, self._least = client, own, least
        self._checked: set[str] = set()
        if client.status != "running":
            raise InputError("The Dask client is closed. Pass one that is running, or none.")
        if not own:
            try:
                found = answer_of(
                    "the scheduler", lambda: client.run_on_scheduler(pkgutil.resolve_name, _VERSION)
                )
            except (ImportError, AttributeError) as error:
                found = error
            _check_version("The scheduler", found)

    def workers(self) -> dict[str, Any]:
        """What the scheduler knows of each worker, once there are enough."""
        least = 1 if self._checked else self._least
        if len(workers := self._present()) < least:
            workers = self._awaited(least)
        if not self._own and (new := sorted(set(workers) - self._checked)):
            versions = answer_of(
                f"a new worker ({', '.join(new[:3])})",
                lambda: self._client.run(
                    pkgutil.resolve_name, _VERSION, workers=new, on_error="return"
                ),
            )
            for worker, found in versions.items():
                # A worker that has just died is none of this check's business.
                if not isinstance(found, OSError):
                    _check_version(f"The worker at {worker}", found)
        self._checked |= set(workers)
        return workers

    def _awaited(self, least: int) -> dict[str, Any]:
        # An adaptive cluster starts a worker only for a task that is waiting.
        beacon, reminder = self._client.submit(int, pure=False), Reminder()
        try:
            while len(workers := self._present()) < least:
                has = f"{len(workers)} of the {least} workers" if least > 1 else "no worker"
                remedy = "Start more with `dask worker`" + (
                    ", lower --min-workers" if least > 1 else ""
                )
                ordered = len(getattr(self._client.cluster, "plan", ())) >= least
                seconds = patience(waiting.RETURN_SECONDS if ordered else waiting.WORKER_SECONDS)
                seconds = max(seconds, waiting.RETURN_SECONDS if self._checked else 0)
                if reminder.seconds > seconds:
                    raise (ConnectionError if self._checked else InputError)(
                        f"The scheduler has {has} after {seconds:g} s. {remedy}, or {LONGER}."
                    )
                reminder.tell(f"the scheduler has {has}. {remedy}; the run ends at {seconds:g} s.")
                time.sleep(0.1)
            return workers
        finally:
            beacon.release()

    def _present(self) -> dict[str, Any]:
        if self._client.status != "running":
            raise ConnectionError(LOST_SCHEDULER)
        info = answer_of("the scheduler", lambda: self._client.scheduler_info(n_workers=-1))
        leaving = "closing", "closing_gracefully"
        return {name: w for name, w in info["workers"].items() if w["status"] not in leaving}


def _check_version(who: str, found: object) -> None:
    if found != __version__:
        has = f"has wdcmm-dask {found}" if isinstance(found, str) else "cannot import wdcmm-dask"
        raise InputError(
            f"{who} {has}, and this client has {__version__}. "
            "Install that same version on the scheduler and on every worker."
        )
