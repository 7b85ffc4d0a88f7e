"""How much memory a job takes, by simple arithmetic, so that one too large is refused early."""

from dataclasses import dataclass

from wdcmm_dask.engine.runner import Runner
from wdcmm_dask.errors import InputError
from wdcmm_dask.kernels.simd import padded

#: A worker with its libraries loaded.
_PROCESS = 260_000_000
#: Bytes that a running task holds for each row that it reads, or each entry that it compresses.
_READING, _BUILDING = 75, 32
#: Bytes for each nonzero between the tasks of the shuffle, and in a finished block.
_SHUFFLED, _STORED = 14, 8
#: Thin matrices that the solver holds at its restart.
_PANELS = 9
#: Bytes for each node beside those: its id, row pointer, degrees, scale and component.
_PER_NODE = 50
#: Dask stops a worker from starting tasks above this part of its limit.
_USABLE = 0.8
#: Larger bundles would save few more tasks, and free their memory late.
_LARGEST_BUNDLE = 8


@dataclass(frozen=True)
class Footprint:
    nodes: int
    nonzeros: int
    blocks: int
    #: The rows of the largest chunk that is still to be read, and the largest k.
    chunk_rows: int = 0
    k: int = 2

    @property
    def thin(self) -> int:
        """One dense matrix with a row for each node."""
        return 4 * padded(self.k) * self.nodes

    def per_worker(self, threads: int) -> int:
        """What one worker must hold at once, however much is spilled to disk."""
        threads = min(threads, self.blocks)
        loading = max(_READING * self.chunk_rows, _BUILDING * self.nonzeros // self.blocks)
        a_pass = (_STORED * self.nonzeros + _PANELS * self.thin) // self.blocks
        return _PROCESS + max(threads * loading, 2 * self.thin + threads * a_pass)

    def in_all(self, workers: int, threads: int) -> int:
        """The peak over all workers if nothing is spilled."""
        running = threads * max(
            _READING * self.chunk_rows, _BUILDING * self.nonzeros // self.blocks
        )
        loading = _SHUFFLED * self.nonzeros + workers * running
        solving = _STORED * self.nonzeros + (_PANELS + workers) * self.thin + _PER_NODE * self.nodes
        return workers * _PROCESS + max(loading, solving)

    def bundle(self, runner: Runner) -> int:
        """How many blocks' parcels may travel as one, in a quarter of the memory to spare."""
        parcels = max(1, _SHUFFLED * self.nonzeros // self.blocks)
        room = [
            1 + int(max(0, _USABLE * limit - self.per_worker(threads)) / 4 / parcels)
            for threads, limit in runner.capacities
            if limit
        ]
        return min([_LARGEST_BUNDLE, *room])

    def check(self, runner: Runner) -> None:
        for threads, limit in set(runner.capacities):
            need = self.per_worker(threads) / _USABLE
            if limit and need > limit:
                size = f"{self.nodes:,} nodes at k={self.k}" if self.nodes else "Reading the edges"
                raise InputError(
                    f"Not enough memory. {size}: a worker with {threads} thread(s) needs "
                    f"{need / 1e9:.2f} GB, and its limit is {limit / 1e9:.2f} GB. Give each worker "
                    "more (--memory-limit, or fewer --workers), or use fewer --threads"
                    + (" or a lower --k." if self.k > 16 else ".")
                )
