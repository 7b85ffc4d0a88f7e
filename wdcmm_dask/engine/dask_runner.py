"""What the runners of threads and of a cluster share: tasks in batches, and the scratch disk.

Tasks wait until a result is asked for, and then go together.
"""

from __future__ import annotations

import math
import operator
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from wdcmm_dask.engine import stored
from wdcmm_dask.engine.memory import PLANNED
from wdcmm_dask.engine.runner import Parts, Ref, Runner, Source
from wdcmm_dask.engine.scratch import REMEDY, Scratch, in_gigabytes
from wdcmm_dask.engine.steps import Steps
from wdcmm_dask.errors import InputError

#: How often a waiting caller looks how far the work is.
TICK_SECONDS = 0.25


class Asked(NamedTuple):
    """An argument that becomes a `Source` of these parts; or with `item`, that item of each."""

    parts: Sequence[Any]
    item: int | None = None


class Call(NamedTuple):
    function: Callable[..., Any]
    row: Sequence[Any]
    shared: Mapping[str, Any]
    spill_policy: stored.SpillPolicy | None = None


class DaskRunner(Runner):
    def __init__(self, scratch: Scratch, steps: Steps) -> None:
        self._scratch, self._steps = scratch, steps
        self.reserve(PLANNED * min(limit or math.inf for _, limit in self.capacities))

    @abstractmethod
    def _add(self, call: Call, block: int | None) -> Ref:
        """A handle with a `key`. The result stays for as long as the handle lives."""

    def call(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Ref:
        return self._add(Call(function, args, kwargs), None)

    def place(
        self,
        function: Callable[..., Any],
        rows: Mapping[int, Sequence[Any]],
        shared: Mapping[str, Any],
        may_spill: bool = False,
    ) -> dict[int, Ref]:
        policy = self._spill_policy if may_spill else None
        placed = {
            at: self._add(Call(function, row, shared, policy), at) for at, row in rows.items()
        }
        if function is not operator.getitem:
            self._steps.add(result.key for result in placed.values())
        return placed

    def source(self, parts: Parts) -> Any:
        return Asked(parts)

    def items(self, parts: Parts, at: int) -> Any:
        return Asked(parts, at)

    def reserve(self, ceiling: float, overflow: int = 0) -> None:
        self._spill_policy = stored.SpillPolicy(
            self._scratch, ceiling, stored.LEAST_BYTES, overflow
        )

    def check_scratch(self, need: int) -> None:
        looks = self.on_each_worker(self._scratch.look, need=need)
        for disk, threads in Counter(disk for disk, _, _ in looks).items():
            root, free = next(rest for own, *rest in looks if own == disk)
            if (part := need * threads / len(looks)) > free:
                raise InputError(
                    f"The graph does not fit in memory, and needs {in_gigabytes(part)} in the "
                    f"scratch directory {root} on {disk[0]}, which has {in_gigabytes(free)} "
                    f"free. {REMEDY}"
                )

    def announce(self, step: str, tasks: int = 0) -> None:
        self._steps.begin(step, tasks)

    def finish(self) -> None:
        """The job is over, though its results may be used."""


def opened_source(source: Source, item: int | None) -> Any:
    """What an `Asked` becomes."""
    return source if item is None else source.ask(operator.getitem, [item] * len(source))
