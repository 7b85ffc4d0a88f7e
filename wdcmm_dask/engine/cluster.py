"""Where a run happens: on the caller's client, on a scheduler, or on an embedded cluster."""

from __future__ import annotations

import atexit
import json
import logging
import os
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from wdcmm_dask.engine import internals
from wdcmm_dask.engine.dask_runner import DaskRunner
from wdcmm_dask.engine.progress import Reminder
from wdcmm_dask.engine.roster import LOST_SCHEDULER, Roster
from wdcmm_dask.engine.scratch import Scratch
from wdcmm_dask.engine.steps import Watcher
from wdcmm_dask.engine.waiting import SCHEDULER_SECONDS, patience
from wdcmm_dask.errors import InputError
from wdcmm_dask.spec.options import whole_number

if TYPE_CHECKING:
    from distributed import Client

_LOOPBACK = "127.0.0.1"


@dataclass(frozen=True)
class ClusterOptions:
    scheduler: str | None = None
    scheduler_file: str | None = None
    workers: int | None = None
    threads: int | None = None
    memory_limit: str | int | None = None
    min_workers: int | None = None
    scratch: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        for name in ("workers", "threads", "min_workers"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, whole_number(name, getattr(self, name), 1, 4096))
        if self.scratch is not None:
            object.__setattr__(self, "scratch", _folder_name(self.scratch))
        if self.scheduler and self.scheduler_file:
            raise InputError("--scheduler and --scheduler-file both name a scheduler. Give one.")
        if (self.scheduler or self.scheduler_file) and self.sizes_embedded_cluster:
            raise InputError(
                "--workers, --threads and --memory-limit size the embedded cluster, and do "
                "nothing beside a scheduler. Leave them out, and size that cluster itself."
            )

    @property
    def sizes_embedded_cluster(self) -> bool:
        return (self.workers, self.threads, self.memory_limit) != (None, None, None)


def _folder_name(given: Any) -> str:
    name = os.fspath(given) if isinstance(given, str | os.PathLike) else ""
    if not name or "://" in name or "\0" in name:
        shown = "a URL" if "://" in name else repr(given)
        raise InputError(f"--scratch is {shown}. Give a folder on the workers' own disks.")
    return os.path.abspath(os.path.expanduser(name))


class Session:
    """A client to run on. Closing the session ends only what the session started."""

    def __init__(self, client: Client | None, options: ClusterOptions) -> None:
        says_where = options != ClusterOptions(
            min_workers=options.min_workers, scratch=options.scratch
        )
        if client is not None and says_where:
            raise InputError(
                "A client says where to run, and so do scheduler, workers, threads and "
                "memory_limit. Give the client or those, not both."
            )
        if client is None and not says_where:
            client = _current_client()
        self.borrowed = client is not None
        self._scratch = Scratch(os.fspath(options.scratch) if options.scratch else None)
        with ExitStack() as stack:
            if options.scratch and options.workers:
                # A worker process may be stopped before it has removed its files.
                stack.callback(self._scratch.sweep)
            self.client = client if client is not None else _start(options, stack)
            own = not self.borrowed and self.client.cluster is not None
            self._roster = Roster(self.client, own, options.min_workers or 1)
            if options.scratch:
                self.runner().check_scratch(0)
            self._started = stack.pop_all()
        # Ahead of Dask's own exit hook, which would log every step of the shutdown.
        atexit.register(self.close)

    def runner(self, watcher: Watcher | None = None) -> DaskRunner:
        return DaskRunner(self.client, self._roster.workers, self._scratch, watcher)

    @contextmanager
    def job(self, watcher: Watcher | None = None) -> Iterator[DaskRunner]:
        """A runner whose work is withdrawn from the cluster if the block fails."""
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        runner = self.runner(watcher)
        try:
            yield runner
        except BaseException as error:
            runner.cancel()
            if isinstance(error, KilledWorker):
                raise ChildProcessError(
                    "Several workers died while running one task, most likely for lack of memory. "
                    "Give each worker more, or fewer threads, and see the workers' logs."
                ) from error
            if isinstance(error, CancelledError | CommClosedError):
                raise ConnectionError(LOST_SCHEDULER) from error
            raise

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
    if options.scheduler_file:
        address = _address_in(options.scheduler_file)
    elif not address and not options.sizes_embedded_cluster:
        address = dask.config.get("scheduler-address", None)
    if not address:
        client = _closing(Client(_embedded(options, stack), set_as_default=False), stack)
        internals.send_promptly(client)
        return client
    seconds = patience(SCHEDULER_SECONDS)
    try:
        with Reminder().during(f"no scheduler has answered at {address}. Check that it runs."):
            return _closing(Client(address, timeout=seconds, set_as_default=False), stack)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"No Dask scheduler answered at {address!r}: {error}. Check the address, any TLS "
            "settings, and that `dask scheduler` runs there."
        ) from error


def _closing(client: Client, stack: ExitStack) -> Client:
    # Entering the client would make it the current one for the caller's other code, too.
    stack.callback(client.close)
    return client


def _address_in(scheduler_file: str) -> str:
    """The address in a scheduler file, which a scheduler that is starting may not have written."""
    reminder = Reminder()
    while True:
        try:
            return json.loads(Path(scheduler_file).read_text())["address"]
        except (OSError, ValueError, KeyError, TypeError) as error:
            if reminder.seconds > patience(SCHEDULER_SECONDS):
                raise InputError(
                    f"There is no scheduler's address in {scheduler_file}. Give the file that "
                    "`dask scheduler --scheduler-file` writes."
                ) from error
        reminder.tell(f"no scheduler has written {scheduler_file}. Check that one is starting.")
        time.sleep(0.1)


def _embedded(options: ClusterOptions, stack: ExitStack) -> Any:
    import dask
    from dask.system import CPU_COUNT
    from distributed import LocalCluster, Nanny, Worker

    class LoopbackWorker(Worker):
        """Left alone, an in-process worker serves HTTP on every interface."""

        def __init__(self, *args: Any, **kwargs: Any) -> None:
            kwargs["dashboard_address"] = f"{_LOOPBACK}:0"
            super().__init__(*args, **kwargs)

    workers = options.workers or 1
    processes = options.workers is not None
    if (options.min_workers or 1) > workers:
        raise InputError(
            f"--min-workers is {options.min_workers}, and the embedded cluster has {workers}. "
            "Name a scheduler with --scheduler, or start that many with --workers."
        )
    limit = _memory_limit(options.memory_limit, workers)
    if not processes:
        _check_room(limit)
        internals.label_inproc_addresses(_LOOPBACK)
        if os.environ.get("OPENBLAS_NUM_THREADS") != "1":
            from threadpoolctl import threadpool_limits

            stack.enter_context(threadpool_limits(1, user_api="blas"))
    settings = {
        # Stealing would copy blocks between workers that are already evenly loaded.
        "distributed.scheduler.work-stealing": False,
        "distributed.scheduler.http.routes": [],
        "distributed.worker.http.routes": [],
        "distributed.worker.profile.enabled": False,
        "distributed.admin.tick.interval": "500ms",
        "distributed.admin.low-level-log-length": 0,
        # The tasks keep memory in bounds themselves; Dask would copy what is on disk already.
        "distributed.worker.memory.spill": False,
    }
    with dask.config.set(settings):
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=options.threads or max(1, CPU_COUNT // workers),
            processes=processes,
            worker_class=Nanny if processes else LoopbackWorker,
            memory_limit=limit,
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


def _check_room(limit: int) -> None:
    """A worker in this process counts all that the process holds, and would pause at once."""
    import dask
    import psutil

    held = psutil.Process().memory_info().rss
    if (part := dask.config.get("distributed.worker.memory.pause")) and held > part * limit:
        raise InputError(
            f"Not enough memory. This process already holds {held / 1e9:.2f} GB, and a worker in "
            f"it pauses at {part:.0%} of the limit of {limit / 1e9:.2f} GB. Free some, raise "
            "--memory-limit, or use --workers 1, which runs in a process of its own."
        )
