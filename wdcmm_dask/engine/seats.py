"""Which worker has which blocks."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from wdcmm_dask.engine.lineage import Node


class Seats:
    """The blocks are dealt to seats, in proportion to their threads. When a worker is lost, another
    takes its seat until a new one joins, and all other blocks stay where they are."""

    def __init__(self, find_workers: Callable[[], dict[str, Any]], before: Seats | None) -> None:
        self._find_workers, self._turn = find_workers, 0
        #: The workers that are there, but of no use.
        self.shunned: set[str] = before.shunned if before else set()
        self._seated: list[str] = list(before._seated) if before else []
        #: The seat that a worker keeps when it hands others back.
        self._homes: dict[str, int] = {}
        self.deal()
        #: Those that were there when the work began.
        self.founders: set[str] = before.founders if before else set(self.present)

    @property
    def workers(self) -> list[str]:
        return list(dict.fromkeys(self._seated))

    def deal(self) -> None:
        """A seat for each worker that is there now; those known before come first."""
        self.look()
        self._seated = list(dict.fromkeys([*self._seated, *sorted(self.present)]))
        self._homes = {worker: seat for seat, worker in enumerate(self._seated)}
        abouts = [self.present[worker] for worker in self._seated]
        self.capacities = [(each["nthreads"], each["memory_limit"] or 0) for each in abouts]
        # One slot for each thread, dealt in turn so that few blocks still reach every worker.
        self._slots = [
            seat
            for turn in range(max(self.capacities)[0])
            for seat, (threads, _) in enumerate(self.capacities)
            if turn < threads
        ]

    def look(self) -> None:
        found = self._find_workers()
        self.present = {name: found[name] for name in found if name not in self.shunned} or found
        self.looked = time.monotonic()
        taken = Counter(self._seated)
        for seat, worker in enumerate(self._seated):
            if worker not in self.present or self._homes.get(worker) != seat:
                freest = min(sorted(self.present), key=taken.__getitem__)
                if worker not in self.present or taken[freest] + 1 < taken[worker]:
                    self._seated[seat] = freest
                    taken.update({worker: -1, freest: 1})
                    self._homes.setdefault(freest, seat)

    def groups(self, blocks: int) -> tuple[int, ...]:
        return tuple(self._slots[block % len(self._slots)] for block in range(blocks))

    def partners(self) -> dict[str, str]:
        """Who keeps each worker's spare copies: another, and if possible on another host."""
        workers = sorted(self.workers, key=lambda worker: self.present[worker]["host"])
        step = max(Counter(self.present[worker]["host"] for worker in workers).values())
        step = step % len(workers) or 1
        return dict(zip(workers, workers[step:] + workers[:step], strict=True))

    def worker_for(self, node: Node, calls: Counter[Any]) -> str:
        """A task of no block goes to its inputs, unless like ones of its batch fill that worker."""
        if node.block is not None:
            return self._seated[self._slots[node.block % len(self._slots)]]
        near = Counter(worker for each in node.inputs for worker in each.copies)
        self._turn = (self._turn + 1) % len(self._seated)

        def cost(worker: str) -> tuple[int, int]:
            rounds = calls[node.call.function, worker] // self.present[worker]["nthreads"]
            return rounds, -near[worker]

        worker = min(self._seated[self._turn :] + self._seated[: self._turn], key=cost)
        calls[node.call.function, worker] += 1
        return worker
