"""Progress and timing, stage by stage."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager


class Progress:
    """Times the stages of a run, and tells of them on standard error unless `quiet`."""

    def __init__(self, quiet: bool = True) -> None:
        self.seconds: dict[str, float] = {}
        self._quiet = quiet
        self._began = time.perf_counter()

    @contextmanager
    def stage(self, name: str, activity: str) -> Iterator[None]:
        self.say(activity)
        began = time.perf_counter()
        yield
        self.seconds[name] = round(self.seconds.get(name, 0) + time.perf_counter() - began, 3)

    def say(self, text: str) -> None:
        if not self._quiet:
            tell(f"[{time.perf_counter() - self._began:6.1f} s] {text}")


def tell(line: str) -> None:
    """Print on standard error; where that is a log and not a terminal, with the time in UTC."""
    stamp = "" if sys.stderr.isatty() else time.strftime("%Y-%m-%dT%H:%M:%SZ ", time.gmtime())
    print(stamp + line, file=sys.stderr, flush=True)
