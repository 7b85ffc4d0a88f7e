"""How far the steps of a stage have come, by the tasks that the scheduler still has to finish."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, Protocol

_SECONDS = 0.5


class Watcher(Protocol):
    #: Rises with each stage. No step outlasts its stage.
    stages: int

    def show(self, step: str, done: int, total: int) -> None: ...


@dataclass
class _Step:
    name: str
    expected: int = 0
    #: Its tasks so far, and the keys of those that may be unfinished.
    tasks: int = 0
    keys: list[Any] = field(default_factory=list)


class Steps:
    """The client runs ahead of the workers, so the step to show is the first unfinished one."""

    def __init__(
        self, unfinished: Callable[[list[list[Any]]], list[int]], watcher: Watcher | None
    ) -> None:
        """`unfinished` tells of each group of keys how many tasks are still to run."""
        self._unfinished, self._watcher = unfinished, watcher
        self._steps, self._ticked = [_Step("")], time.monotonic()
        self._stages = 0

    def begin(self, name: str, tasks: int) -> None:
        if self._is_watched():
            self._steps.append(_Step(name, tasks))

    def add(self, keys: Iterable[Any]) -> None:
        if self._is_watched():
            step, keys = self._steps[-1], list(keys)
            step.keys += keys
            step.tasks += len(keys)

    def _is_watched(self) -> bool:
        if self._watcher and self._watcher.stages != self._stages:
            self._steps, self._stages = [_Step("")], self._watcher.stages
        return self._watcher is not None

    def tick(self) -> None:
        if not self._watcher or time.monotonic() - self._ticked < _SECONDS:
            return
        left = self._unfinished([step.keys for step in self._steps])
        at = next((at for at, count in enumerate(left) if count), len(left) - 1)
        step, self._steps, self._ticked = self._steps[at], self._steps[at:], time.monotonic()
        if not left[at]:
            step.keys = []
        self._watcher.show(step.name, step.tasks - left[at], max(step.tasks, step.expected))
