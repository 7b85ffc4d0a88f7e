"""Every part of Dask that we touch and that it does not document.

Each only saves time or shows progress, so a Dask that lacks one still runs.
`tests/engine/test_internals.py` fails when one changes.
"""

from contextlib import suppress
from typing import Any


def send_promptly(client: Any) -> None:
    """Dask holds messages for up to 10 ms to batch them; between passes, that idles every core."""
    with suppress(AttributeError):
        scheduler = client.cluster.scheduler
        streams = [*scheduler.stream_comms.values(), *scheduler.client_comms.values()]
        for stream in [client.scheduler_comm, *streams]:
            stream.interval = 0


def count_unfinished(groups: list[list[str]], dask_scheduler: Any) -> list[int]:
    """On the scheduler: of each group of keys, the tasks that are still to run."""
    tasks, to_run = getattr(dask_scheduler, "tasks", {}), ("waiting", "queued", "processing")
    return [sum(key in tasks and tasks[key].state in to_run for key in keys) for keys in groups]


def skip_forkserver_preload() -> None:
    """Dask would import pandas to draw up a list that comes too late for a running helper."""
    import distributed.utils

    distributed.utils._forkserver_preload_set = True
