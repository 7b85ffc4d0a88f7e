"""How much memory each part of a job takes, by simple arithmetic.

That decides the size of the tasks and what goes to the scratch disk, and a job that could not
finish is refused early. `jobs/benchmarks/speed.py` puts these figures beside measured peaks.
"""

import math
from dataclasses import dataclass

import numpy as np

from wdcmm_dask.engine import memory
from wdcmm_dask.engine.memory import PLANNED, USABLE
from wdcmm_dask.engine.runner import Runner
from wdcmm_dask.errors import InputError
from wdcmm_dask.kernels.csr import entry_type
from wdcmm_dask.kernels.simd import padded
from wdcmm_dask.spec.options import FitOptions

#: A worker with its libraries loaded.
_PROCESS = 260_000_000

#: Bytes that a running task holds: for each row that it reads; for each id that it numbers; and
#: for each nonzero that it sorts or contracts; and the most for a nonzero, with what it reads.
_READING, _NUMBERING, _SORTING, _CONTRACTING, _LARGEST_TASK = 80, 40, 6, 20, 44
#: A text is held this many times over while it is numbered.
_TEXT_COPIES = 3
#: Thin matrices that the solver holds at its restart.
_PANELS = 9
#: Bytes that a partition takes: for a worker's own node, for one in its halo, and for each nonzero
#: in its levels.
_PER_OWN_NODE, _PER_NEIGHBOUR, _IN_LEVELS = 100, 30, 12


@dataclass(frozen=True)
class Size:
    """Of a loaded graph."""

    nodes: int
    nonzeros: int
    blocks: int
    #: The blocks, degrees and ids.
    loaded_bytes: int


@dataclass(frozen=True)
class Footprint:
    #: What the message calls it.
    subject: str
    #: Bytes that the workers must hold between them, and that one of the `tasks` takes as it runs.
    held: float
    working: float
    tasks: int
    #: Bytes over all workers that may as well lie on their scratch disks. Each task has its part
    #: of them in memory.
    movable: float
    remedy: str = ""
    #: The bytes of a halo that has every node, and the nonzeros for each node.
    halo: float = 0
    degree: float = 0

    @staticmethod
    def reading(rows: int, chunks: int, chunk_rows: int, text_bytes: float) -> "Footprint":
        """`text_bytes` is the length of a row's two ids, if they are text."""
        working = chunk_rows * _row_bytes(text_bytes)
        return Footprint("Reading the edges", 0, working, chunks, rows * (26 + text_bytes))

    @staticmethod
    def converting(runner: Runner) -> "Footprint":
        """Of a Dask DataFrame, whose size is not known: room for all later tasks is kept free."""
        working = _for_one_task(runner)
        return Footprint("Reading the edges", 0, 2 * working, runner.workers.threads, 0)

    @staticmethod
    def sorting(
        entries: int, weights: np.dtype, blocks: int, ids: int, id_bytes: int, workers: int = 1
    ) -> "Footprint":
        """`ids` and their bytes are added up over the chunks."""
        weight_bytes, entry_bytes = weights.itemsize, entry_type(weights).itemsize
        numbering = _NUMBERING * ids + _TEXT_COPIES * max(id_bytes - 8 * ids, 0)
        working = max(numbering, _SORTING * entries) / blocks
        before = entries * (4 + weight_bytes / 2) + id_bytes + 5 * ids
        # A worker holds the entries that it sends until they have arrived, beside those it gets.
        after = entries * (entry_bytes * (2 - 1 / workers) + 4 + min(weight_bytes, 4))
        return Footprint("Sorting the edges", 0, working, blocks, max(before, after))

    @staticmethod
    def solving(size: Size, k: int, is_rough: bool = False) -> "Footprint":
        """Rough products send their thin matrix in half the bytes."""
        thin = 4 * padded(k) * size.nodes
        working, movable = thin / size.blocks, size.loaded_bytes + (_PANELS - 1) * thin
        subject, remedy = f"{size.nodes:,} nodes at k={k}", " or a lower --k" if k > 16 else ""
        sent, degree = thin / (1 + is_rough), size.nonzeros / size.nodes
        return Footprint(subject, sent, working, size.blocks, movable, remedy, sent, degree)

    @staticmethod
    def partitioning(size: Size) -> "Footprint":
        working = _CONTRACTING * size.nonzeros / size.blocks
        movable = size.loaded_bytes + _IN_LEVELS * size.nonzeros
        subject = f"A partition of {size.nodes:,} nodes"
        own, halo = _PER_OWN_NODE * size.nodes, _PER_NEIGHBOUR * size.nodes
        degree = size.nonzeros / size.nodes
        return Footprint(subject, own, working, size.blocks, movable, "", halo, degree)

    @staticmethod
    def dividing(nonzeros: int, batches: int) -> "Footprint":
        """A community is divided in one task."""
        subject = f"Dividing a community of up to {nonzeros // 2:,} edges"
        return Footprint(subject, 0, _LARGEST_TASK * nonzeros, batches, 0)

    @staticmethod
    def fitting(size: Size, options: FitOptions | None) -> "Footprint":
        """As far as it is known beforehand. None is for a graph that is only read."""
        if options and options.is_many:
            return Footprint.partitioning(size)
        k = min(options.k[-1], size.nodes) if options and options.k else 2
        return Footprint.solving(size, k, is_rough=not options or options.is_rough)

    def least(self, threads: int, of: int) -> float:
        """What a worker with `threads` `of` all holds, however much is on its scratch disk."""
        return self._fixed(threads, of) + self.movable * min(threads / self.tasks, 1)

    def _fixed(self, threads: int, of: int) -> float:
        # If its edges led anywhere, they would miss this part of the nodes. Real ones miss more.
        missed = (1 - threads / of) * math.exp(-self.degree * threads / of)
        # On a cluster, a worker holds the values as they arrived until it has joined them.
        held = self.held * threads / of + self.halo * (1 - missed) * (1 + (threads < of))
        return _PROCESS + held + min(threads, self.tasks) * self.working

    def peak(self, threads: int, of: int) -> float:
        """Of such a worker, with nothing on disk."""
        return self._fixed(threads, of) + self.movable * threads / of

    def fits(self, runner: Runner) -> bool:
        """Whether nothing need go to the scratch disk."""
        return all(self.peak(own, of) <= PLANNED * limit for own, of, limit in _workers(runner))

    def check(self, runner: Runner) -> None:
        for threads, of, limit in _workers(runner):
            if (need := self.least(threads, of) / USABLE) > limit:
                more = ", or add workers" if of > threads else ""
                raise InputError(
                    f"Not enough memory. {self.subject}: a worker with {threads} thread(s) needs "
                    f"{need / 1e9:.2f} GB, and its limit is {limit / 1e9:.2f} GB. Give each worker "
                    f"more (--memory-limit){more}, or use fewer --threads{self.remedy}."
                )

    def admit(self, runner: Runner) -> None:
        """Refuse it, or have the workers keep room for it by storing results."""
        self.check(runner)
        ceiling = min(
            PLANNED * limit - self.least(threads, of) + _PROCESS
            for threads, of, limit in _workers(runner)
        )
        memory.reserve(runner, ceiling, 0 if self.fits(runner) else int(self.movable))


def _workers(runner: Runner) -> set[tuple[int, int, float]]:
    """Each kind: its threads, those of all workers, and its limit."""
    total = sum(threads for threads, _ in runner.workers.capacities)
    return {(threads, total, limit or math.inf) for threads, limit in runner.workers.capacities}


def make_room(runner: Runner, need: int, *parts: Footprint) -> None:
    """Unless all parts fit, `need` bytes of edges go to the scratch disk, and leave the memory to
    the nodes."""
    for part in parts:
        part.check(runner)
    if not all(part.fits(runner) for part in parts):
        memory.check_scratch(runner.workers, need)
        memory.reserve(runner, 0, need)


def most_rows(runner: Runner, text_bytes: float) -> float:
    """Of a chunk, so that reading suits the smallest worker."""
    return _for_one_task(runner) / _row_bytes(text_bytes)


def least_blocks(runner: Runner, as_one: Footprint, entries: int) -> int:
    """So that the largest tasks suit the smallest worker. `as_one` is the sorting of one block."""
    largest = math.ceil(_LARGEST_TASK * entries / _for_one_task(runner))
    return max(least_tasks(runner, as_one), largest)


def least_tasks(runner: Runner, footprint: Footprint) -> int:
    """So that each, with its part of what is movable, suits the smallest worker."""
    whole = footprint.working * footprint.tasks + footprint.movable
    return math.ceil(whole / _for_one_task(runner))


def _row_bytes(text_bytes: float) -> float:
    return _READING + _TEXT_COPIES * text_bytes


def _for_one_task(runner: Runner) -> float:
    """The running tasks get 40% of the memory that is planned, and never too little to work in."""
    spare = (
        (PLANNED * (limit or math.inf) - _PROCESS) / threads
        for threads, limit in runner.workers.capacities
    )
    return max(0.4 * min(spare), 50e6)
