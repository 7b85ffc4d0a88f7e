"""Where a run happens: on the caller's client, on a scheduler, or on an embedded cluster."""

from __future__ import annotations

import atexit
import logging
from contextlib import ExitStack
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from wdcmm_dask.errors import InputError
from wdcmm_dask.options import whole_number
from wdcmm_dask.runner import DaskRunner

if TYPE_CHECKING:
    from distributed import Client

_LOOPBACK = "127.0.0.1"
_WAIT_SECONDS = 10


@dataclass(frozen=True)
class ClusterOptions:
    scheduler: str | None = None
    workers: int | None = None
    threads: int | None = None
    memory_limit: str | int | None = None

    def __post_init__(self) -> None:
        for name in ("workers", "threads"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, whole_number(name, getattr(self, name), 1, 4096))
        if self.scheduler and self.sizes_embedded_cluster:
            raise InputError(
                "--workers, --threads and --memory-limit size the embedded cluster, and do "
                "nothing beside --scheduler. Leave them out, and size that cluster itself."
            )

    @property
    def sizes_embedded_cluster(self) -> bool:
        return (self.workers, self.threads, self.memory_limit) != (None, None, None)


class Session:
    """A client to run on. Closing the session ends only what the session started."""

    def __init__(self, client: Client | None, options: ClusterOptions) -> None:
        if client is not None and options != ClusterOptions():
            raise InputError(
                "A client says where to run, and so do scheduler, workers, threads and "
                "memory_limit. Give the client or those, not both."
            )
        if client is None and options == ClusterOptions():
            client = _current_client()
        self.borrowed = client is not None
        with ExitStack() as stack:
            self.client = client if client is not None else _start(options, stack)
            _await_workers(self.client)
            self._started = stack.pop_all()
        # Ahead of Dask's own exit hook, which would log every step of the shutdown.
        atexit.register(self.close)

    def runner(self) -> DaskRunner:
        """A runner for the workers that are there now."""
        _await_workers(self.client)
        return DaskRunner(self.client)

    def close(self) -> None:
        atexit.unregister(self.close)
        self._started.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _current_client() -> Client | None:
    from distributed import Client

    try:
        return Client.current()
    except ValueError:
        return None


def _start(options: ClusterOptions, stack: ExitStack) -> Client:
    import dask
    from distributed import Client

    address = options.scheduler
    if not address and not options.sizes_embedded_cluster:
        address = dask.config.get("scheduler-address", None)
    if not address:
        return stack.enter_context(Client(_embedded(options, stack), set_as_default=False))
    try:
        return stack.enter_context(Client(address, timeout=_WAIT_SECONDS, set_as_default=False))
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answered at {address!r}: {error}. Check the address and that "
            "`dask scheduler` runs there, or leave the address out to run on this machine."
        ) from error


def _embedded(options: ClusterOptions, stack: ExitStack) -> Any:
    import dask
    from dask.system import CPU_COUNT
    from distributed import LocalCluster
    from distributed.comm import inproc
    from threadpoolctl import threadpool_limits

    workers = options.workers or 1
    processes = options.workers is not None
    if not processes:
        # The in-process address is only a label, but Dask would ask the network for it.
        inproc.global_manager._ip = inproc.global_manager._ip or _LOOPBACK
        stack.enter_context(threadpool_limits(1, user_api="blas"))
    settings = {
        # Stealing would copy blocks between workers that are already evenly loaded.
        "distributed.scheduler.work-stealing": False,
        "distributed.scheduler.http.routes": [],
        "distributed.worker.http.routes": [],
        "distributed.worker.profile.enabled": False,
    }
    with dask.config.set(settings):
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=options.threads or max(1, CPU_COUNT // workers),
            processes=processes,
            memory_limit=_memory_limit(options.memory_limit, workers),
            dashboard_address=f"{_LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            # A failed task's exception reaches the caller; the worker need not print it too.
            silence_logs=logging.CRITICAL,
        )
    return stack.enter_context(cluster)


def _memory_limit(given: str | int | None, workers: int) -> int:
    from dask.utils import parse_bytes
    from distributed.system import MEMORY_LIMIT

    if given is None:
        return MEMORY_LIMIT // workers
    try:
        limit = parse_bytes(given)
    except (ValueError, TypeError, AttributeError):
        limit = 0
    if limit <= 0:
        raise InputError(f"--memory-limit is {given!r}. Use a size such as 4GB or 512MiB.")
    return limit


def _await_workers(client: Client) -> None:
    if client.status != "running":
        raise InputError("The Dask client is closed. Pass one that is running, or none.")
    try:
        if not client.nthreads():
            client.wait_for_workers(1, timeout=_WAIT_SECONDS)
    except TimeoutError as error:
        raise InputError(
            f"The scheduler had no worker after {_WAIT_SECONDS} s. Start one with `dask worker`."
        ) from error
