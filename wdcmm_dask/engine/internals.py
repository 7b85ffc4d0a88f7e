"""Every part of Dask that we touch and that it does not document.

Each only saves time, shows progress or spares a look at the network, so a Dask that lacks one still
runs. `tests/engine/test_internals.py` fails when one changes.
"""

from contextlib import suppress
from typing import Any


def label_inproc_addresses(host: str) -> None:
    """An in-process address is only a label, but Dask would ask the network for it."""
    with suppress(ImportError, AttributeError):
        from distributed.comm.inproc import global_manager

        global_manager._ip = global_manager._ip or host


def send_promptly(client: Any) -> None:
    """Dask holds messages for up to 10 ms to batch them; between passes, that idles every core."""
    with suppress(AttributeError):
        scheduler = client.cluster.scheduler
        streams = [*scheduler.stream_comms.values(), *scheduler.client_comms.values()]
        workers = client.cluster.workers.values()
        here = [worker.batched_stream for worker in workers if hasattr(worker, "batched_stream")]
        for stream in [client.scheduler_comm, *streams, *here]:
            stream.interval = 0


def count_unfinished(groups: list[list[str]], dask_scheduler: Any) -> list[int]:
    """On the scheduler: of each group of keys, the tasks that are still to run."""
    tasks, to_run = getattr(dask_scheduler, "tasks", {}), ("waiting", "queued", "processing")
    return [sum(key in tasks and tasks[key].state in to_run for key in keys) for keys in groups]


def skip_forkserver_preload() -> None:
    """Dask would import pandas to draw up a list that comes too late for a running helper."""
    import distributed.utils

    distributed.utils._forkserver_preload_set = True
