"""Time the stages of a run, and log progress, warnings and long waits."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from wdcmm_dask.progress.meter import Meter, clear_bar, is_watched
from wdcmm_dask.spec.options import yes_or_no

FIRST_REMINDER_SECONDS = 10.0
logger = logging.getLogger("wdcmm_dask")


class Progress:
    """Times the stages of a run, and logs them. Unless `quiet`, it also prints them."""

    def __init__(self, quiet: bool = True) -> None:
        self.seconds: dict[str, float] = {}
        #: The `losses` of run.json, which a cluster adds to.
        self.losses: list[dict[str, float]] = []
        self._began = time.perf_counter()
        self._prints = not yes_or_no("quiet", quiet)
        is_logged = self._prints or logger.isEnabledFor(logging.INFO)
        self.meter = Meter(self.say if is_logged else None, self._prints)

    @contextmanager
    def stage(self, name: str, activity: str) -> Iterator[None]:
        self.say(activity)
        began = time.perf_counter()
        with self.meter.during(name):
            yield
        self.seconds[name] = round(self.seconds.get(name, 0) + time.perf_counter() - began, 3)

    def say(self, text: str) -> None:
        logger.info("%s", text)
        if self._prints:
            tell(f"[{time.perf_counter() - self._began:6.1f} s] {text}")


def tell(line: str) -> None:
    """Print a line on standard error, with the time in UTC unless that is a terminal."""
    stamp = "" if is_watched() else time.strftime("%Y-%m-%dT%H:%M:%SZ ", time.gmtime())
    clear_bar()
    print(stamp + line, file=sys.stderr, flush=True)


def alert(text: str) -> None:
    """Warn even in a quiet run. The text is printed unless our logger has a handler of its own."""
    if logger.hasHandlers():
        logger.warning("%s", text)
    if logger.isEnabledFor(logging.WARNING) and not logger.handlers:
        tell(f"wdcmm: {text}")


class Reminder:
    """Explains a long wait, even in a quiet run: first after ten seconds, then ever less often."""

    def __init__(self) -> None:
        self._began, self._next = time.monotonic(), FIRST_REMINDER_SECONDS

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def tell(self, cause: str) -> None:
        if (seconds := self.seconds) >= self._next:
            self._next = seconds + min(2 * seconds, 600)
            alert(f"waiting for {seconds:.0f} s: {cause}")
