"""The client's record of a cluster's results: how each is made, and where it lies.

A result that is lost with its worker is simply one that has no place. The next batch makes it
again, from the nearest results that still have one.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from wdcmm_dask.engine.dask_runner import Asked, Call
from wdcmm_dask.engine.program import At, Key, Program
from wdcmm_dask.engine.runner import whole
from wdcmm_dask.engine.stored import SpillPolicy

_numbers = itertools.count()


class Node:
    """One task. Its arguments hold other nodes in the place of their results."""

    __slots__ = (
        "batch",
        "block",
        "call",
        "copies",
        "inputs",
        "is_held",
        "number",
        "size",
        "spares",
    )

    def __init__(self, call: Any, inputs: list[Node], block: int | None) -> None:
        #: A `Call`; or a function and the Dask task whose result it takes.
        self.call, self.inputs, self.block = call, inputs, block
        self.number, self.is_held = next(_numbers), True
        #: The batch that first made it, and its bytes.
        self.batch: float = math.inf
        self.size: int | None = None
        #: Its key on each worker that has it, and those keys that were put on a disk as spares.
        self.copies: dict[str, Key] = {}
        self.spares: frozenset[Key] = frozenset()

    def at(self, worker: str | None = None) -> At:
        """Its copy on this worker, or else any."""
        holder = worker if worker is not None and worker in self.copies else next(iter(self.copies))
        return At(self.copies[holder], holder)


def converted(value: Any, kind: type, convert: Callable[[Any], Any]) -> Any:
    """The same arguments, with each one of a kind replaced."""
    if isinstance(value, kind):
        return convert(value)
    if type(value) is Asked:
        return Asked([converted(part, kind, convert) for part in value.parts], value.item)
    if type(value) in (list, tuple):
        return type(value)([converted(item, kind, convert) for item in value])
    return value


def with_arguments(call: Call, kind: type, convert: Callable[[Any], Any]) -> Call:
    shared = {name: converted(value, kind, convert) for name, value in call.shared.items()}
    return call._replace(row=[converted(value, kind, convert) for value in call.row], shared=shared)


def missing(nodes: Iterable[Node]) -> list[Node]:
    """What must be computed for them to have a place, in the order in which it was asked for."""
    found, waiting = set(), list(nodes)
    while waiting:
        if not (node := waiting.pop()).copies and node not in found:
            found.add(node)
            waiting += node.inputs
    return sorted(found, key=lambda node: node.number)


class Plan:
    """One batch, as a program for each worker."""

    def __init__(self, number: int, spares: SpillPolicy | None = None) -> None:
        """Without a policy for `spares`, none are written."""
        self.number, self._places, self._spares = number, itertools.count(), spares
        self.programs: dict[str, Program] = defaultdict(Program)
        #: The nodes that it gives a place, and the number of the node of each step.
        self.placed: list[Node] = []
        self.steps: dict[Key, int] = {}
        #: Once it has run, the processor time of its busiest worker's threads.
        self.seconds = 0.0
        self._reads: Counter[Key] = Counter()
        self._measured: dict[Key, Node] = {}
        self._spared: list[tuple[Node, Key]] = []

    def add(self, node: Node, worker: str) -> None:
        for own in node.call.row if node.block is not None else ():
            # A block that has moved to this worker will be needed here again.
            if isinstance(own, Node) and own.is_held and worker not in own.copies:
                if own.block == node.block:
                    self.put_aside(own)
                self._step(own, Call(whole, [self.read(own)], {}, node.call.spill_policy), worker)
        call = with_arguments(node.call, Node, lambda own: self.read(own, worker))
        self._step(node, call, worker)

    def add_spare(self, node: Node, worker: str) -> None:
        assert self._spares is not None
        self._step(node, Call(self._spares.spare, [self.read(node)], {}), worker)
        self._spared.append((node, node.copies[worker]))

    def put_aside(self, node: Node) -> None:
        """Its copies leave the memory for the scratch disks."""
        for worker, key in node.copies.items():
            if self._spares and key not in node.spares and key[0] != self.number:
                self.programs[worker].spared[key] = self._spares
                self._spared.append((node, key))

    def measure(self, node: Node) -> None:
        key, worker = node.at()
        self.programs[worker].measured.append(key)
        self._measured[key] = node

    def note_success(self, sizes: Mapping[Key, int]) -> None:
        for key, size in sizes.items():
            self._measured[key].size = size
        for node, key in self._spared:
            node.spares |= {key}
        for node in self.placed:
            node.batch = min(node.batch, self.number)

    def read(self, node: Node, worker: str | None = None) -> At:
        at = node.at(worker)
        self._reads[at.key] += 1
        return at

    def fetch(self, node: Node) -> Key:
        key, worker = self.read(node)
        self.programs[worker].wanted.append(key)
        return key

    def release(self, node: Node) -> None:
        """After its last reader in this batch."""
        for worker, key in node.copies.items():
            self.programs[worker].last_reads[key] = self._reads[key]
        node.copies = {}

    def new_key(self, node: Node, worker: str) -> Key:
        key = node.copies[worker] = self.number, next(self._places)
        self.placed.append(node)
        return key

    def undo(self) -> None:
        for node in self.placed:
            node.copies = {at: key for at, key in node.copies.items() if key[0] != self.number}

    def _step(self, node: Node, call: Call, worker: str) -> None:
        key = self.new_key(node, worker)
        self.programs[worker].steps.append((key, call))
        self.steps[key] = node.number
