"""One writer at a time in a result folder, on stores that offer only "create if absent".

The holder keeps rewriting its file. One that stays unchanged for `LEASE` seconds, by the
waiter's own clock, belongs to a dead job, and the waiter takes the next number.
"""

import threading
import time
import uuid
from contextlib import suppress
from typing import Self

from wdcmm_dask.store import Place

LEASE = 20.0
_PREFIX = "lock-"


class Lock:
    def __init__(self, folder: Place) -> None:
        self._folder = folder
        self._owner = uuid.uuid4().hex.encode()
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True)

    def __enter__(self) -> Self:
        watched, since = None, 0.0
        while True:
            newest = self._newest()
            state = newest, self._file(newest).read()
            if state != watched:
                watched, since = state, time.monotonic()
            if (not newest or time.monotonic() - since > LEASE) and self._take(*state):
                self._heart.start()
                return self
            time.sleep(LEASE / 100)

    def __exit__(self, *_: object) -> None:
        self._released.set()
        self._heart.join()
        if self._held():
            for number in range(1, self._number + 1):
                self._file(number).remove()

    def check(self) -> None:
        """Stop a job that stalled for so long that another has taken its place."""
        if not self._held():
            raise OSError(
                f"Another job took over {self._folder} while this one stalled. Run again."
            )

    def _take(self, last: int, last_content: bytes | None) -> bool:
        self._number = last + 1
        try:
            self._folder.make_folder()
            if not self._file(self._number).create(self._owner):
                return False
        except FileNotFoundError:
            # The job before this one has just tidied the local folder away.
            if not self._folder.is_local:
                raise
            return False
        if self._held() and self._file(last).read() == last_content:
            return True
        self._file(self._number).remove()
        return False

    def _beat(self) -> None:
        while not self._released.wait(LEASE / 10):
            # The writer meets the same fault, and reports it.
            with suppress(OSError):
                if self._held():
                    self._file(self._number).write(self._owner + uuid.uuid4().hex.encode())

    def _held(self) -> bool:
        content = self._file(self._number).read() or b""
        return self._newest() == self._number and content.startswith(self._owner)

    def _newest(self) -> int:
        names = (name for name in self._folder.names() if name.startswith(_PREFIX))
        return max((int(name.removeprefix(_PREFIX)) for name in names), default=0)

    def _file(self, number: int) -> Place:
        return self._folder / f"{_PREFIX}{number}"
