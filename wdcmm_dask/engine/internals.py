"""Every part of Dask that we touch and that it does not document.

`tests/engine/test_internals.py` fails when one changes.
"""

import socket
import threading
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

_HANDLER, _LINE_HANDLER = "wdcmm_call", "wdcmm_line"


class Peers:
    """Calls from one worker to another, over the connections that Dask keeps between them."""

    def __init__(self, worker: Any, serve: Callable[[Any, str, socket.socket], None]) -> None:
        """`serve(worker, name, socket)` gets the far end of each connection of `connect`."""
        self._worker, self._serve = worker, serve
        worker.handlers |= {_HANDLER: self._answer, _LINE_HANDLER: self._accept}

    @staticmethod
    def has_sockets(peer: str) -> bool:
        return peer.startswith(("tcp://", "tls://"))

    async def connect(self, peer: str, name: str) -> socket.socket:
        """To the peer's own port and with Dask's own security, but ours from then on."""
        from distributed.comm import connect

        comm = await connect(peer, **self._worker.connection_args)
        await comm.write({"op": _LINE_HANDLER, "name": name, "reply": False})
        return _taken_over(comm)

    def _accept(self, comm: Any, name: str) -> None:
        self._serve(self._worker, name, _taken_over(comm))

    async def call(self, peer: str, function: Callable[..., Awaitable[Any]], *args: Any) -> Any:
        """`function(worker, *args)` on that peer."""
        remote = getattr(self._worker.rpc(peer), _HANDLER)
        return _Parcel.opened(await remote(parcel=_Parcel.of((function, args))))

    async def _answer(self, parcel: "_Parcel") -> Any:
        function, args = _Parcel.opened(parcel)
        return _Parcel.of(await function(self._worker, *args))


def _taken_over(comm: Any) -> socket.socket:
    stream, connection = comm.stream, comm.stream.socket
    stream.io_loop.remove_handler(connection)
    # Dask closes this one in its place.
    stream.socket = socket.socket()
    comm.abort()
    return connection


class _Parcel:
    """Dask pickles it as one, without copying its arrays."""

    def __init__(self, value: Any) -> None:
        self.value = value

    @staticmethod
    def of(value: Any) -> Any:
        from distributed.protocol import to_serialize

        return to_serialize(_Parcel(value))

    @staticmethod
    def opened(parcel: Any) -> Any:
        """Between the workers of one process, it is still in Dask's wrapper."""
        return getattr(parcel, "data", parcel).value


def running_task() -> str:
    from distributed import get_worker

    return str(get_worker().get_current_task())


@contextmanager
def unprofiled(worker: Any) -> Iterator[None]:
    """For a task that only sleeps, whose stack Dask would sample a hundred times a second."""
    with worker.active_threads_lock:
        key = worker.active_threads.pop(threading.get_ident())
    try:
        yield
    finally:
        with worker.active_threads_lock:
            worker.active_threads[threading.get_ident()] = key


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
