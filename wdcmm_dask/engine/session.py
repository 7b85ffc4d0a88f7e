"""Where a run happens: on the caller's client, on a cluster, or on threads in this process."""

from __future__ import annotations

import atexit
import math
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from typing import TYPE_CHECKING, Self

import dask

from wdcmm_dask.engine.cluster import ClusterOptions, connect
from wdcmm_dask.engine.host import one_blas_thread, usable_cores
from wdcmm_dask.engine.memory import PLANNED, check_room, check_scratch, reserve
from wdcmm_dask.engine.runner import Runner
from wdcmm_dask.engine.scratch import Scratch
from wdcmm_dask.engine.thread_runner import ThreadRunner, Threads
from wdcmm_dask.engine.waiting import LOST_SCHEDULER
from wdcmm_dask.engine.workers import Workers
from wdcmm_dask.errors import InputError
from wdcmm_dask.progress.log import Progress

if TYPE_CHECKING:
    from distributed import Client


class Session:
    """Workers to run on. Closing the session ends only what the session started."""

    def __init__(self, client: Client | None, options: ClusterOptions) -> None:
        says_where = options.scheduler or options.scheduler_file or options.sizes_local_workers
        if client is not None and says_where:
            raise InputError(
                "A client says where to run, and so do scheduler, scheduler_file, workers, "
                "threads and memory_limit. Give the client or those, not both."
            )
        if client is None and not says_where:
            client = _current_client()
        if client is not None:
            _check_usable(client)
        self.borrowed = client is not None
        scratch = Scratch(os.fspath(options.scratch) if options.scratch else None)
        with ExitStack() as stack:
            if options.scratch and options.workers:
                # A worker process may be stopped before it has removed its files.
                stack.callback(scratch.sweep)
            self.client = client if client is not None else connect(options, stack)
            self.new_runner: Callable[[Progress | None], Runner]
            if self.client is None:
                usual = dask.config.get("temporary-directory", None) or tempfile.gettempdir()
                scratch = Scratch(scratch.given or os.path.abspath(usual))
                scratch.sweep()
                check_room(limit := options.limit_for_each())
                workers = Workers(options.threads or usable_cores(), limit, scratch)
                pool = stack.enter_context(Threads(workers.threads))
                self.new_runner = partial(ThreadRunner, pool, workers)
            else:
                from wdcmm_dask.engine.cluster_runner import ClusterRunner
                from wdcmm_dask.engine.cluster_workers import ClusterWorkers

                is_own = not self.borrowed and self.client.cluster is not None
                workers = ClusterWorkers(self.client, scratch, is_own, options.min_workers or 1)
                self.new_runner = partial(ClusterRunner, workers)
            if options.scratch:
                check_scratch(workers, 0)
            self._started = stack.pop_all()
        # This runs before Dask's own exit hook, which would log every step of the shutdown.
        atexit.register(self.close)

    @contextmanager
    def job(self, progress: Progress | None = None) -> Iterator[Runner]:
        """Yield a runner whose work is withdrawn if the block fails."""
        runner = self.new_runner(progress)
        reserve(runner, PLANNED * min(limit or math.inf for _, limit in runner.workers.capacities))
        try:
            with one_blas_thread() if self.client is None else nullcontext():
                yield runner
        except BaseException as error:
            runner.release()
            if self.client is not None:
                _raise_in_plain_words(error)
            raise

    def close(self) -> None:
        atexit.unregister(self.close)
        self._started.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _check_usable(client: Client) -> None:
    if client.asynchronous:
        raise InputError(
            "The Dask client is asynchronous, and this call would block its event loop. Run it in "
            "a thread: await asyncio.to_thread(wdcmm_dask.detect, edges, client=client)."
        )
    if client.status != "running":
        raise InputError("The Dask client is closed. Pass one that is running, or none.")


def _raise_in_plain_words(error: BaseException) -> None:
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    if isinstance(error, KilledWorker):
        raise ChildProcessError(
            "Several workers died while running one task, most likely for lack of memory. "
            "Give each worker more, or fewer threads, and see the workers' logs."
        ) from error
    if isinstance(error, CancelledError | CommClosedError):
        raise ConnectionError(LOST_SCHEDULER) from error


def _current_client() -> Client | None:
    if "distributed" not in sys.modules:
        return None
    from distributed import Client

    try:
        return Client.current()
    except ValueError:
        return None
