"""Allow one writer at a time in a folder, on any store that lists a file once it is written.

A job that finds no claim writes one of its own, and looks again. If it is alone it holds the lock;
if not, it withdraws and tries later. Of two that write at once, at least one sees the other.

The holder keeps rewriting a second file, its heartbeat. A claim whose heartbeat is unchanged for
`LEASE` seconds, by the waiter's own clock, belongs to a dead job, and the waiter removes it.
That job may only have stalled, so the holder changes shared files through its `fence`.
"""

import random
import threading
import time
import uuid
from contextlib import ExitStack, suppress
from typing import Self

from wdcmm_dask.progress.log import Reminder
from wdcmm_dask.storage.fence import WORKSPACE_PREFIX, Fence
from wdcmm_dask.storage.place import Place

LEASE, HEARTBEATS_PER_LEASE = 20.0, 10
_CLAIM, _HEARTBEAT = "lock-", "pulse-"


class LockLost(OSError):
    """Another job has taken the lock over."""


class Lock:
    def __init__(self, folder: Place) -> None:
        self._folder = folder
        self._claim = f"{_CLAIM}{uuid.uuid4().int >> 64}"
        self._released = threading.Event()
        self._heartbeat = threading.Thread(target=self._send_heartbeats, daemon=True)
        self.fence = Fence(folder / self._claim.replace(_CLAIM, WORKSPACE_PREFIX), self.check)

    def __enter__(self) -> Self:
        last_change: dict[str, tuple[object, float]] = {}
        reminder = Reminder()
        while (claims := self._names(_CLAIM)) or not self._try_acquire():
            for claim in claims:
                state = (self._folder / claim).read(), self._heartbeat_file(claim).read()
                if claim not in last_change or last_change[claim][0] != state:
                    last_change[claim] = state, time.monotonic()
                elif time.monotonic() - last_change[claim][1] > LEASE:
                    (self._folder / claim).remove()
            reminder.tell(
                f"another job is writing to {self._folder.parent}. If it has died, this one takes "
                f"over after {LEASE:g} s."
            )
            time.sleep(random.SystemRandom().uniform(0, LEASE / 50))
        self._heartbeat.start()
        with ExitStack() as on_failure:
            on_failure.push(self)
            self.fence.take_over(self._folder)
            on_failure.pop_all()
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self._released.set()
        self._heartbeat.join()
        self.fence.leave()
        is_held = self._is_held()
        # The holder also removes the heartbeats of dead jobs.
        own = self._heartbeat_file(self._claim).name
        for name in self._names(_HEARTBEAT) if is_held else [own]:
            (self._folder / name).remove()
        (self._folder / self._claim).remove()
        if isinstance(error, OSError) and not is_held:
            self.check()

    def check(self) -> None:
        """Raise `LockLost` if this job stalled for so long that another has taken the lock."""
        if not self._is_held():
            raise LockLost(
                f"Another job took over {self._folder.parent} while this one stalled. The result "
                "there is whole; run again if it is not the one you want."
            )

    def _try_acquire(self) -> bool:
        try:
            self._folder.make_folder()
            (self._folder / self._claim).write(b"claim")
        except FileNotFoundError:
            # The job before this one has just tidied the local folder away.
            if not self._folder.is_local:
                raise
            return False
        if self._names(_CLAIM) == [self._claim]:
            return True
        (self._folder / self._claim).remove()
        return False

    def _send_heartbeats(self) -> None:
        while not self._released.wait(LEASE / HEARTBEATS_PER_LEASE):
            # The writing thread meets the same fault, and reports it.
            with suppress(OSError):
                self._heartbeat_file(self._claim).write(uuid.uuid4().hex.encode())

    def _is_held(self) -> bool:
        return (self._folder / self._claim).exists()

    def _names(self, prefix: str) -> list[str]:
        return [name for name in self._folder.names() if name.startswith(prefix)]

    def _heartbeat_file(self, claim: str) -> Place:
        return self._folder / claim.replace(_CLAIM, _HEARTBEAT)
