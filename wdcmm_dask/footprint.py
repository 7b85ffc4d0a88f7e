"""Estimates of the memory that each part of a job takes.

They set the size of the tasks and what goes to the scratch disk, and refuse early a job that could
not finish. `jobs/benchmarks/speed.py` compares them with measured peaks.

A thin matrix has a row for each node, and k columns. A worker's halo is its own nodes and their
neighbours.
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
#: Bytes that a row takes once it is read: its ends' numbers, its weight, and its part of the ids.
_ONCE_READ = 26
#: A text is held this many times over while it is numbered.
_TEXT_COPIES = 3
#: Thin matrices that the solver holds at its restart.
_PANELS = 9
#: Bytes that a partition takes: for a worker's own node, for one in its halo, and for each nonzero
#: in its levels.
_PER_OWN_NODE, _PER_NEIGHBOUR, _IN_LEVELS = 100, 30, 12


@dataclass(frozen=True)
class Size:
    """The size of a loaded graph."""

    nodes: int
    nonzeros: int
    blocks: int
    #: The blocks, degrees and ids.
    loaded_bytes: int


@dataclass(frozen=True)
class Footprint:
    #: The name of this part of the job, for the error message.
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
        """Estimate the reading. `text_bytes` is the length of a row's two ids, if text."""
        working = chunk_rows * _row_bytes(text_bytes)
        kept = rows * (_ONCE_READ + text_bytes)
        return Footprint("Reading the edges", 0, working, chunks, kept)

    @staticmethod
    def converting(runner: Runner) -> "Footprint":
        """Estimate the reading of a Dask DataFrame of unknown size, with room for later tasks."""
        working = _task_budget(runner)
        return Footprint("Reading the edges", 0, 2 * working, runner.workers.threads, 0)

    @staticmethod
    def sorting(
        entries: int, weights: np.dtype, blocks: int, ids: int, id_bytes: int, workers: int = 1
    ) -> "Footprint":
        """Estimate the sorting. `ids` and `id_bytes` are totals over all chunks."""
        weight_bytes, entry_bytes = weights.itemsize, entry_type(weights).itemsize
        numbering = _NUMBERING * ids + _TEXT_COPIES * max(id_bytes - 8 * ids, 0)
        working = max(numbering, _SORTING * entries) / blocks
        # Before the shuffle, an entry is a number and half a weight; an id has a row and roles.
        before = entries * (4 + weight_bytes / 2) + id_bytes + 5 * ids
        # A worker holds the entries that it sends until they have arrived, beside those it gets.
        # The sorted block then adds a column and a weight for each.
        after = entries * (entry_bytes * (2 - 1 / workers) + 4 + min(weight_bytes, 4))
        return Footprint("Sorting the edges", 0, working, blocks, max(before, after))

    @staticmethod
    def solving(size: Size, k: int, is_rough: bool = False) -> "Footprint":
        """Estimate the eigensolver. Rough products send their thin matrix in half the bytes."""
        thin = 4 * padded(k) * size.nodes
        working, movable = thin / size.blocks, size.loaded_bytes + (_PANELS - 1) * thin
        subject, remedy = f"{size.nodes:,} nodes at k={k}", ", or lower --k" if k > 16 else ""
        sent, degree = thin / (1 + is_rough), size.nonzeros / size.nodes
        return Footprint(
            subject, sent, working, size.blocks, movable, remedy, halo=sent, degree=degree
        )

    @staticmethod
    def partitioning(size: Size) -> "Footprint":
        working = _CONTRACTING * size.nonzeros / size.blocks
        movable = size.loaded_bytes + _IN_LEVELS * size.nonzeros
        subject = f"A partition of {size.nodes:,} nodes"
        own, halo = _PER_OWN_NODE * size.nodes, _PER_NEIGHBOUR * size.nodes
        degree = size.nonzeros / size.nodes
        return Footprint(subject, own, working, size.blocks, movable, halo=halo, degree=degree)

    @staticmethod
    def dividing(nonzeros: int, batches: int) -> "Footprint":
        """Estimate the subdivision of communities, each of which is done in one task."""
        subject = f"Dividing a community of up to {nonzeros // 2:,} edges"
        return Footprint(subject, 0, _LARGEST_TASK * nonzeros, batches, 0)

    @staticmethod
    def fitting(size: Size, options: FitOptions | None) -> "Footprint":
        """Estimate a fit, as far as is known beforehand. Without `options`, a minimal one."""
        if options and options.is_many:
            return Footprint.partitioning(size)
        k = min(options.k[-1], size.nodes) if options and options.k else 2
        return Footprint.solving(size, k, is_rough=not options or options.is_rough)

    def least(self, threads: int, all_threads: int) -> float:
        """Return the bytes that a worker with so many of the cluster's threads cannot spill."""
        return self._fixed(threads, all_threads) + self.movable * min(threads / self.tasks, 1)

    def peak(self, threads: int, all_threads: int) -> float:
        """Return the bytes that such a worker holds if it spills nothing."""
        return self._fixed(threads, all_threads) + self.movable * threads / all_threads

    def _fixed(self, threads: int, all_threads: int) -> float:
        part = threads / all_threads
        # Random edges of a worker would miss this part of the nodes. Real ones miss more.
        missed = (1 - part) * math.exp(-self.degree * part)
        # On a cluster, a worker holds the values as they arrived until it has joined them.
        held = self.held * part + self.halo * (1 - missed) * (2 if part < 1 else 1)
        return _PROCESS + held + min(threads, self.tasks) * self.working

    def fits(self, runner: Runner) -> bool:
        """Return whether all fits in memory, without the scratch disk."""
        sizes = _worker_sizes(runner)
        return all(self.peak(own, total) <= PLANNED * limit for own, total, limit in sizes)

    def check(self, runner: Runner) -> None:
        for threads, total, limit in _worker_sizes(runner):
            if (need := self.least(threads, total) / USABLE) > limit:
                remedies = ", or add workers" if total > threads else ""
                remedies += ", or use fewer --threads" if threads > 1 else ""
                raise InputError(
                    f"Not enough memory. {self.subject}: a worker with {threads} thread(s) needs "
                    f"{need / 1e9:.2f} GB, and its limit is {limit / 1e9:.2f} GB. Give each worker "
                    f"more (--memory-limit){remedies}{self.remedy}."
                )

    def admit(self, runner: Runner) -> None:
        """Refuse a job that is too large, or have the workers spill to keep room for it."""
        self.check(runner)
        ceilings = (
            PLANNED * limit - self.least(threads, total) + _PROCESS
            for threads, total, limit in _worker_sizes(runner)
            if limit < math.inf
        )
        ceiling = min(ceilings, default=math.inf)
        memory.reserve(runner, ceiling, 0 if self.fits(runner) else int(self.movable))


def _worker_sizes(runner: Runner) -> set[tuple[int, int, float]]:
    """Return, for each size of worker: its threads, all workers' threads, and its limit."""
    total = sum(threads for threads, _ in runner.workers.capacities)
    return {(threads, total, limit or math.inf) for threads, limit in runner.workers.capacities}


def make_room(runner: Runner, need: int, *parts: Footprint) -> None:
    """Send `need` bytes of edges to the scratch disk, unless all `parts` fit in memory."""
    for part in parts:
        part.check(runner)
    if not all(part.fits(runner) for part in parts):
        memory.check_scratch(runner.workers, need)
        memory.reserve(runner, 0, need)


def most_rows(runner: Runner, text_bytes: float) -> float:
    """Return the most rows of a chunk that the smallest worker can read."""
    return _task_budget(runner) / _row_bytes(text_bytes)


def least_blocks(runner: Runner, as_one: Footprint, entries: int) -> int:
    """Return the fewest blocks that suit the smallest worker. `as_one` sorts a single block."""
    largest = math.ceil(_LARGEST_TASK * entries / _task_budget(runner))
    return max(least_tasks(runner, as_one), largest)


def least_tasks(runner: Runner, footprint: Footprint) -> int:
    """Return the fewest tasks of which each, with its movable part, suits the smallest worker."""
    whole = footprint.working * footprint.tasks + footprint.movable
    return math.ceil(whole / _task_budget(runner))


def _row_bytes(text_bytes: float) -> float:
    return _READING + _TEXT_COPIES * text_bytes


def _task_budget(runner: Runner) -> float:
    """Return the bytes for one task. Running tasks share 40% of the planned memory."""
    spare = (
        (PLANNED * (limit or math.inf) - _PROCESS) / threads
        for threads, limit in runner.workers.capacities
    )
    return max(0.4 * min(spare), 50e6)
