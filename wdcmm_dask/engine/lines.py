"""Questions and answers between two workers' threads, over a connection that Dask has opened.

Through Dask's event loop and protocol, a message costs each end about a millisecond. A run on W
workers sends 500 W of them from each, so that would soon outweigh the work.
"""

from __future__ import annotations

import pickle
import socket
import struct
import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import cloudpickle
import numpy as np

#: The bytes of a message's pickle, and the number of large buffers that follow it.
_HEAD = struct.Struct("<QQ")
_LARGE_BYTES = 1 << 15
#: How often a waiting thread looks whether it should give up.
_LOOK_SECONDS = 0.25


class Line:
    """One thread uses it at a time. While it waits it calls `check`, which may raise."""

    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        connection.settimeout(_LOOK_SECONDS)
        weakref.finalize(self, connection.close)

    def send(self, value: Any, check: Callable[[], None]) -> None:
        large: list[memoryview] = []

        def is_small(buffer: pickle.PickleBuffer) -> bool:
            if (raw := buffer.raw()).nbytes >= _LARGE_BYTES:
                large.append(raw)
            return raw.nbytes < _LARGE_BYTES

        try:
            body = pickle.dumps(value, 5, buffer_callback=is_small)
        except (pickle.PicklingError, AttributeError):
            large.clear()
            body = cloudpickle.dumps(value, 5, buffer_callback=is_small)
        sizes = struct.pack(f"<{len(large)}Q", *(each.nbytes for each in large))
        for frame in (memoryview(_HEAD.pack(len(body), len(large)) + sizes + body), *large):
            self._move(self._connection.send, frame, check)

    def receive(self, check: Callable[[], None]) -> Any:
        size, count = _HEAD.unpack(self._read(_HEAD.size, check))
        first = self._read(8 * count + size, check)
        large = [self._read(each, check) for each in struct.unpack_from(f"<{count}Q", first)]
        return pickle.loads(first[8 * count :], buffers=large)

    def serve(self, answer: Callable[..., Any]) -> None:
        """On a thread of its own, until the other end hangs up."""

        def loop() -> None:
            with self._connection, suppress(OSError):
                self._connection.settimeout(None)
                self.send(None, _never)
                while True:
                    self.send(answer(*self.receive(_never)), _never)

        threading.Thread(target=loop, name="wdcmm-line", daemon=True).start()

    def _read(self, size: int, check: Callable[[], None]) -> memoryview:
        buffer = memoryview(bytearray(size)) if size < _LARGE_BYTES else np.empty(size, "u1").data
        self._move(self._connection.recv_into, buffer, check)
        return buffer

    @staticmethod
    def _move(step: Callable[[Any], int], buffer: memoryview, check: Callable[[], None]) -> None:
        while len(buffer):
            try:
                if not (moved := step(buffer)):
                    raise ConnectionResetError("The other worker hung up.")
                buffer = buffer[moved:]
            except TimeoutError as error:
                # With a number, it is the system that has given up on the other host.
                if error.errno:
                    raise
                check()


def _never() -> None:
    pass
