"""Which workers a cluster has, and whether they can run this package."""

from __future__ import annotations

import pkgutil
import time
from typing import TYPE_CHECKING, Any

from wdcmm_dask._version import __version__
from wdcmm_dask.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

LOST_SCHEDULER = (
    "The connection to the Dask scheduler was lost, or it cancelled the work. "
    "Run the job again; with --checkpoint it continues from its last finished stage."
)
_VERSION = "wdcmm_dask:__version__"
#: A job that has lost every worker waits at least this many seconds for a new one.
_REPLACEMENT_SECONDS = 300


def patience() -> float:
    """Seconds to wait for a scheduler and its first worker: Dask's setting `wdcmm.wait`."""
    import dask
    from dask.utils import parse_timedelta

    setting = dask.config.get("wdcmm.wait", 10)
    try:
        return float(parse_timedelta(setting))
    except (ValueError, KeyError, IndexError, TypeError) as error:
        raise InputError(f"DASK_WDCMM__WAIT is {setting!r}. Use a time such as 90s.") from error


class Roster:
    def __init__(self, client: Client, own: bool) -> None:
        """`own` says that this process started the cluster, which then needs no checking."""
        self._client, self._own = client, own
        self._checked: set[str] = set()
        if client.status != "running":
            raise InputError("The Dask client is closed. Pass one that is running, or none.")
        if not own:
            try:
                found = client.run_on_scheduler(pkgutil.resolve_name, _VERSION)
            except (ImportError, AttributeError) as error:
                found = error
            _check_version("The scheduler", found)

    def workers(self) -> dict[str, Any]:
        """What the scheduler knows of each worker, once there is at least one."""
        seconds = max(patience(), _REPLACEMENT_SECONDS if self._checked else 0)
        deadline = time.monotonic() + seconds
        while not (workers := self._present()):
            if time.monotonic() > deadline:
                raise (ConnectionError if self._checked else InputError)(
                    f"The scheduler has had no worker for {seconds:g} s. Start one with "
                    "`dask worker`, or wait longer with DASK_WDCMM__WAIT=10m."
                )
            time.sleep(0.1)
        if not self._own and (new := sorted(set(workers) - self._checked)):
            versions = self._client.run(
                pkgutil.resolve_name, _VERSION, workers=new, on_error="return"
            )
            for worker, found in versions.items():
                # A worker that has just died is none of this check's business.
                if not isinstance(found, OSError):
                    _check_version(f"The worker at {worker}", found)
        self._checked |= set(workers)
        return workers

    def _present(self) -> dict[str, Any]:
        if self._client.status != "running":
            raise ConnectionError(LOST_SCHEDULER)
        return self._client.scheduler_info(n_workers=-1)["workers"]


def _check_version(who: str, found: object) -> None:
    if found != __version__:
        has = f"has wdcmm-dask {found}" if isinstance(found, str) else "cannot import wdcmm-dask"
        raise InputError(
            f"{who} {has}, and this client has {__version__}. "
            "Install that same version on the scheduler and on every worker."
        )
