"""All that one client's jobs hold on its cluster."""

from __future__ import annotations

import itertools
import threading
import uuid
import weakref
from collections import deque
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from wdcmm_dask.engine import shard_tasks
from wdcmm_dask.engine.lineage import Node
from wdcmm_dask.engine.program import Key
from wdcmm_dask.engine.seats import Seats
from wdcmm_dask.engine.waiting import in_background

if TYPE_CHECKING:
    from distributed import Client, Future

#: Results that nothing refers to go with the next batch, or after this long without one.
_IDLE_SECONDS = 1.0

_of_clients: weakref.WeakValueDictionary[str, Holdings] = weakref.WeakValueDictionary()


class Holdings:
    def __init__(self, client: Client) -> None:
        self.client, self.name = client, ""
        #: One batch runs at a time.
        self.lock, self.numbers = threading.RLock(), itertools.count()
        #: For each worker, the Dask result that keeps its shard alive.
        self.leases: dict[str, Future] = {}
        #: The nodes that have a place, and those of them that nothing refers to any more.
        self.nodes: set[Node] = set()
        self._unheld: deque[Node] = deque()
        #: Those that nothing refers to but that have a place still, as they are needed or pinned.
        self.loose: set[Node] = set()
        #: The inputs of what is still to be made again; and for each job, its last snapshot.
        self.needed: set[Node] = set()
        self.pinned: weakref.WeakKeyDictionary[Any, set[Node]] = weakref.WeakKeyDictionary()
        #: Those of the latest job, from which the next one begins.
        self.seats: Seats | None = None
        #: How many tasks have run.
        self.tasks = 0
        self._is_due = False

    @staticmethod
    def of(client: Client) -> Holdings:
        return _of_clients.setdefault(client.id, Holdings(client))

    def open_on(self, workers: Iterable[str]) -> list[Future]:
        """The leases that are not there yet."""
        self.name = self.name if self.leases else uuid.uuid4().hex
        for worker in workers:
            if worker not in self.leases:
                key = f"wdcmm_shard-{uuid.uuid4().hex}"
                place: dict[str, Any] = {"key": key, "workers": [worker], "pure": False}
                self.leases[worker] = self.client.submit(shard_tasks.open_shard, self.name, **place)
        return [self.leases[each] for each in workers if self.leases[each].status != "finished"]

    def forget(self, workers: set[str]) -> None:
        """They are gone, with all that they held."""
        for worker in workers & set(self.leases):
            self.leases.pop(worker).release()
        for node in self.nodes:
            node.copies = {at: key for at, key in node.copies.items() if at not in workers}

    def let_go(self, node: Node) -> None:
        """The garbage collector may call this, on any thread."""
        node.is_held = False
        self._unheld.append(node)
        if not self._is_due and self.client.status == "running":
            self._is_due = True
            loop: Any = self.client.loop
            loop.add_callback(loop.call_later, _IDLE_SECONDS, in_background, self._when_idle)

    def unwanted(self) -> list[Node]:
        """The nodes that may go. They are no longer counted as here."""
        self.loose.update(self._unheld.popleft() for _ in range(len(self._unheld)))
        nodes = self.loose.difference(self.needed, *self.pinned.values())
        self.loose -= nodes
        self.nodes -= nodes
        return list(nodes)

    def in_use(self) -> set[Node]:
        """All that the work from here on can read."""
        return {
            node for node in self.nodes if node.copies and (node.is_held or node in self.needed)
        }

    def tidy(self, keys: Sequence[Key] = (), batches: Sequence[int] = ()) -> None:
        """Have the workers drop these, and all that nothing refers to. It waits for nothing."""
        with self.lock:
            keys = list(keys)
            for node in self.unwanted():
                keys += node.copies.values()
                node.copies = {}
            if self.client.status != "running":
                return
            if (keys or batches) and self.leases:
                drop = partial(self.client.run, shard_tasks.tell, self.name, "drop", keys, batches)
                for workers in [[each] for each in self.leases] if batches else [list(self.leases)]:
                    in_background(partial(drop, workers=workers, on_error="ignore"))
            if not any(node.copies for node in self.nodes):
                self.forget(set(self.leases))

    def _when_idle(self) -> None:
        self._is_due = False
        with suppress(OSError):
            self.tidy()
