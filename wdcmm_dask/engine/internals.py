"""Every part of Dask that we touch and that it does not document.

`tests/engine/test_internals.py` fails when one changes.
"""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

_HANDLER = "wdcmm_call"


class Peers:
    """Calls from one worker to another, over the connections that Dask keeps between them."""

    def __init__(self, worker: Any) -> None:
        self._worker = worker
        worker.handlers[_HANDLER] = self._answer

    async def call(self, peer: str, function: Callable[..., Awaitable[Any]], *args: Any) -> Any:
        """`function(worker, *args)` on that peer."""
        remote = getattr(self._worker.rpc(peer), _HANDLER)
        return (await remote(parcel=_Parcel.of((function, args)))).value

    async def _answer(self, parcel: "_Parcel") -> Any:
        function, args = parcel.value
        return _Parcel.of(await function(self._worker, *args))


class _Parcel:
    """Dask pickles it as one, without copying its arrays."""

    def __init__(self, value: Any) -> None:
        self.value = value

    @staticmethod
    def of(value: Any) -> Any:
        from distributed.protocol import to_serialize

        return to_serialize(_Parcel(value))


def running_task() -> str:
    from distributed import get_worker

    return str(get_worker().get_current_task())


def is_wanted(worker: Any, key: str) -> bool:
    """Whether a task of this worker is running or held, and no client has let go of it."""
    task = worker.state.tasks.get(key)
    is_open = worker.status.name not in ("closing", "closed")
    return is_open and task is not None and task.state in ("executing", "long-running", "memory")


def send_promptly(client: Any) -> None:
    """Dask holds messages for up to 10 ms to batch them; between passes, that idles every core."""
    with suppress(AttributeError):
        scheduler = client.cluster.scheduler
        streams = [*scheduler.stream_comms.values(), *scheduler.client_comms.values()]
        for stream in [client.scheduler_comm, *streams]:
            stream.interval = 0


def skip_forkserver_preload() -> None:
    """Dask would import pandas to draw up a list that comes too late for a running helper."""
    import distributed.utils

    distributed.utils._forkserver_preload_set = True
