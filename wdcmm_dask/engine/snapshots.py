"""When the workers copy their state to each other, so that a loss need not reach back further.

A snapshot is all that the work can still read. Each result in it gets a spare copy on the scratch
disk of another worker, and its own stays too, until the next snapshot. A result is copied once, so
the blocks of edges are in the first snapshot alone.
"""

import math
import time
from collections import Counter
from collections.abc import Iterable

from wdcmm_dask.engine.lineage import Node

#: A calm run takes a snapshot if that costs this part of the time that it makes safe: at any
#: moment, between two stages, and of the loaded graph.
BUDGET, BETWEEN_STAGES, AFTER_LOADING = 0.035, 0.07, 0.25
#: What any snapshot takes, and a worker's bytes a second until they are measured.
_LEAST_SECONDS, _FIRST_SPEED = 0.03, 300e6


class Timing:
    def __init__(self) -> None:
        self._began = self._last = time.monotonic()
        self._seconds, self._bytes = 0.01, 0.01 * _FIRST_SPEED
        #: The processor seconds of each batch's busiest worker, since the last snapshot.
        self.work = 0.0

    def is_due(self, nodes: Iterable[Node], losses: int, budget: float) -> bool:
        """Once workers have been lost, the interval is Young's (1974)."""
        now = time.monotonic()
        cost = _LEAST_SECONDS + _most_bytes(nodes) * self._seconds / self._bytes
        between_losses = (now - self._began) / losses if losses else math.inf
        if now - self._last >= math.sqrt(2 * cost * between_losses):
            return True
        # Loading waits for a store. Later, waiting means a crowded host, which copies would burden.
        return budget * (now - self._last if budget == AFTER_LOADING else self.work) >= cost

    def note(self, nodes: Iterable[Node] = (), seconds: float = 0) -> None:
        """The state is safe as of now, and this is what that took."""
        self._last, self.work = time.monotonic(), 0.0
        self._seconds += max(seconds - _LEAST_SECONDS, 0)
        self._bytes += _most_bytes(nodes)


def _most_bytes(nodes: Iterable[Node]) -> int:
    """Of any one worker."""
    sizes: Counter[str] = Counter()
    for node in nodes:
        sizes[node.at().worker] += node.size or 0
    return max(sizes.values(), default=0)
