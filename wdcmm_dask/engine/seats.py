"""Which worker has which blocks."""

import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from wdcmm_dask.engine.lineage import Node
from wdcmm_dask.engine.progress import alert

#: How long the scheduler may take to learn that a worker has died.
_NOTICE_SECONDS = 2.0


class Seats:
    """The blocks are dealt to seats, in proportion to their threads. When a worker is lost, another
    takes its seat, and all other blocks stay where they are."""

    def __init__(self, find_workers: Callable[[], dict[str, Any]]) -> None:
        self._find_workers = find_workers
        self._shunned: set[str] = set()
        self._seated: list[str] = []
        self._turn = 0
        self.deal()

    @property
    def workers(self) -> list[str]:
        return list(dict.fromkeys(self._seated))

    def deal(self) -> None:
        """A seat for each worker that is there now; those known before come first."""
        self.look()
        self._seated = list(dict.fromkeys([*self._seated, *sorted(self.present)]))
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
        self.present = {name: found[name] for name in found if name not in self._shunned} or found
        self.looked = time.monotonic()
        for seat, worker in enumerate(self._seated):
            if worker not in self.present:
                self._seated[seat] = min(sorted(self.present), key=self._seated.count)

    def give_up_on(self, worker: str, asker: str) -> None:
        """One that is still there, but that a peer cannot reach, is not used again."""
        deadline = time.monotonic() + _NOTICE_SECONDS
        self.look()
        while worker in self.present and time.monotonic() < deadline:
            time.sleep(0.05)
            self.look()
        if worker in self.present:
            alert(
                f"the worker at {asker} cannot reach that at {worker}; the run goes on without it."
            )
            self._shunned.add(worker)
        self.look()

    def groups(self, blocks: int) -> tuple[int, ...]:
        return tuple(self._slots[block % len(self._slots)] for block in range(blocks))

    def worker_for(self, node: Node, calls: Counter[Any]) -> str:
        """A task of no block goes to its inputs, unless like ones of its batch fill that worker."""
        if node.block is not None:
            return self._seated[self._slots[node.block % len(self._slots)]]
        near = Counter(worker for each in node.inputs for worker in each.copies)
        self._turn = (self._turn + 1) % len(self._seated)

        def cost(worker: str) -> tuple[int, int]:
            return calls[node.call.function, worker] // self.present[worker]["nthreads"], -near[
                worker
            ]

        worker = min(self._seated[self._turn :] + self._seated[: self._turn], key=cost)
        calls[node.call.function, worker] += 1
        return worker
