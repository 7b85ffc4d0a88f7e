"""The options that say where to run, and the cluster that they name or ask for."""

from __future__ import annotations

import json
import logging
import os
import time
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dask
from dask.utils import parse_bytes

from wdcmm_dask.engine.host import restoring_environment, usable_cores, usable_memory
from wdcmm_dask.engine.waiting import SCHEDULER_SECONDS, call_with_timeout, wait_seconds
from wdcmm_dask.errors import InputError
from wdcmm_dask.progress.log import Reminder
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
        if (self.scheduler or self.scheduler_file) and self.sizes_local_workers:
            raise InputError(
                "--workers, --threads and --memory-limit size the workers on this machine, and do "
                "nothing beside a scheduler. Leave them out, and size that cluster itself."
            )

    @property
    def sizes_local_workers(self) -> bool:
        return (self.workers, self.threads, self.memory_limit) != (None, None, None)

    def limit_for_each(self) -> int:
        """Return the bytes of memory for each worker on this machine."""
        if self.memory_limit is None:
            return usable_memory() // (self.workers or 1)
        try:
            limit = parse_bytes(self.memory_limit)
        except (ValueError, TypeError, AttributeError):
            limit = 0
        if limit <= 0:
            raise InputError(
                f"--memory-limit is {self.memory_limit!r}. Use a size such as 4GB or 512MiB."
            )
        return min(limit, usable_memory())


def _folder_name(given: Any) -> str:
    name = os.fspath(given) if isinstance(given, str | os.PathLike) else ""
    if not name or "://" in name or "\0" in name:
        shown = "a URL" if "://" in name else repr(given)
        raise InputError(f"--scratch is {shown}. Give a folder on the workers' own disks.")
    return os.path.abspath(os.path.expanduser(name))


def connect(options: ClusterOptions, stack: ExitStack) -> Client | None:
    """Return a client that closes with the `stack`; None if threads in this process will do."""
    address = options.scheduler
    if options.scheduler_file:
        address = _wait_for_address(options.scheduler_file)
    elif not address and not options.sizes_local_workers:
        address = dask.config.get("scheduler-address", None)
    if not address and (options.min_workers or 1) > (options.workers or 1):
        raise InputError(
            f"--min-workers is {options.min_workers}, and this machine would run "
            f"{options.workers or 1}. Name a scheduler with --scheduler, or start that many with "
            "--workers."
        )
    if not address and not options.workers:
        return None
    from distributed import Client

    # Entering a client would make it the current one for the caller's other code, too.
    client_at = partial(Client, set_as_default=False)
    if not address:
        return stack.enter_context(closing(client_at(_start_local_cluster(options, stack))))
    who, seconds = f"the scheduler at {address}", wait_seconds(SCHEDULER_SECONDS)
    try:
        client = call_with_timeout(who, client_at, address, timeout=seconds)
        return stack.enter_context(closing(client))
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"No Dask scheduler answered at {address!r}: {error}. Check the address, any TLS "
            "settings, and that `dask scheduler` runs there."
        ) from error


def _wait_for_address(scheduler_file: str) -> str:
    """Return the address in a scheduler file, once a starting scheduler has written it."""
    reminder = Reminder()
    while True:
        try:
            return json.loads(Path(scheduler_file).read_text())["address"]
        except (OSError, ValueError, KeyError, TypeError) as error:
            if reminder.seconds > wait_seconds(SCHEDULER_SECONDS):
                raise InputError(
                    f"There is no scheduler's address in {scheduler_file}. Give the file that "
                    "`dask scheduler --scheduler-file` writes."
                ) from error
        reminder.tell(f"no scheduler has written {scheduler_file}. Check that one is starting.")
        time.sleep(0.1)


def _start_local_cluster(options: ClusterOptions, stack: ExitStack) -> Any:
    from distributed import LocalCluster

    workers = options.workers or 1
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
    # Dask sets its workers' variables in this process as it starts them.
    names = list(dask.config.get("distributed.nanny.pre-spawn-environ"))
    names += "PYTHONHASHSEED", "DASK_PARENT", "__DASK_PARENT_PID"
    with dask.config.set(settings), restoring_environment(names):
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=options.threads or max(1, usable_cores() // workers),
            processes=True,
            # Every user of this machine can reach loopback, and run code through an open port.
            security=True,
            memory_limit=options.limit_for_each(),
            dashboard_address=f"{_LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            # A failed task's exception reaches the caller; the worker need not print it too.
            silence_logs=logging.CRITICAL,
        )
    return stack.enter_context(cluster)
