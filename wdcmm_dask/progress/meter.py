"""Show a long stage's progress: as a bar in a terminal, or as occasional lines in a log."""

import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

#: A stage shows a bar after this many seconds. In a log, it has a line after this many, and then
#: ever less often.
BAR_SECONDS, LINE_SECONDS, _LONGEST_SILENCE = 1.0, 10.0, 60.0
_CELLS = 20
#: The length of the bar that is on the screen.
_bar_length = 0


def is_watched() -> bool:
    """Return whether standard error is a terminal or a notebook's cell, and not a log."""
    return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")


def clear_bar() -> None:
    if _bar_length:
        _draw("")


def _draw(line: str) -> None:
    global _bar_length
    # A line that wraps could not be written over.
    line = line[: shutil.get_terminal_size((100, 0)).columns - 1]
    print("\r" + line.ljust(_bar_length), end="" if line else "\r", file=sys.stderr, flush=True)
    _bar_length = len(line)


class Meter:
    def __init__(self, say: Callable[[str], None] | None = None, may_draw: bool = False) -> None:
        """Log lines through `say`. Without it, the meter shows nothing."""
        self._say, self._may_draw = say, may_draw
        #: The names of the stage that is running, and of its step.
        self.stage = self._step = ""
        self._stage_began = self._next_line = 0.0
        #: The step being shown, the time when it was first seen, and the tasks finished by then.
        self._first_seen = "", 0.0, 0

    @contextmanager
    def during(self, stage: str) -> Iterator[None]:
        self.stage, self._step, self._stage_began = stage, "", time.monotonic()
        self._next_line, self._first_seen = LINE_SECONDS, ("", self._stage_began, 0)
        try:
            yield
        finally:
            self.stage = ""
            clear_bar()

    def announce(self, step: str) -> None:
        self._step = step

    def show(self, done: int, total: int) -> None:
        if not (self._say and self.stage and total):
            return
        now, step = time.monotonic(), self._step
        if step != self._first_seen[0] or done < self._first_seen[2]:
            self._first_seen = step, now, done
        _, since, before = self._first_seen
        text = f"{100 * done // total:3}%"
        # Only a named step gets an estimate, since other tasks may be followed by any number more.
        if step and before + 2 <= done < total:
            text += f", {_format_duration((now - since) * (total - done) / (done - before))} left"
        name, seconds = f"  {step}: " if step else "  ", now - self._stage_began
        if not (self._may_draw and is_watched()):
            if seconds >= self._next_line:
                self._next_line = seconds + min(max(seconds / 2, LINE_SECONDS), _LONGEST_SILENCE)
                self._say(name + text.lstrip())
        elif seconds >= BAR_SECONDS:
            _draw(f"{name}[{'#' * (_CELLS * done // total):.<{_CELLS}}] {text}")


def _format_duration(seconds: float) -> str:
    return f"{seconds / 60:.0f} min" if seconds >= 100 else f"{max(seconds, 1):.0f} s"
