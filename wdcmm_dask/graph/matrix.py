"""The adjacency matrix, as row blocks on the workers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from wdcmm_dask.engine.runner import Parts, Ref, Runner, identity
from wdcmm_dask.footprint import Size
from wdcmm_dask.graph import halo
from wdcmm_dask.graph.bitset import Bitset, joined, rows_in
from wdcmm_dask.graph.block import Block
from wdcmm_dask.kernels.hashing import uniform_rows
from wdcmm_dask.kernels.product import multiply, scale_rows
from wdcmm_dask.kernels.simd import aligned_empty

_Small = TypeVar("_Small")

#: Up to this many nodes a thin matrix stays in the CPU's cache, and rounding it gains nothing.
CACHED_NODES = 200_000


class RandomThin(list):
    """The row parts of a random thin matrix. A worker draws its halo's rows itself."""

    def __init__(self, runner: Runner, starts: np.ndarray, width: int, seed: int) -> None:
        self.draw = partial(uniform_rows, columns=width, seed=seed, low=-0.5)
        super().__init__(runner.map(_drawn, list(pairwise(starts.tolist())), draw=self.draw))


@dataclass(frozen=True, eq=False)
class Matrix:
    """A symmetric matrix A, stored as A / `unit` so that single precision suits any weights."""

    runner: Runner
    blocks: Parts
    #: Each block's (2, rows) float64 row sums of A⁺ and A⁻.
    degrees: Parts
    #: The first row of each block, and then the number of rows.
    starts: np.ndarray
    unit: float
    nonzeros: int
    #: Nodes with at least one edge.
    linked_nodes: int
    positive_weight: float
    negative_weight: float
    #: With two sides A is [[0, B], [B′, 0]], but for the order, and this many are rows of B.
    linked_sources: int = 0
    #: What the blocks, degrees and ids took when they were loaded.
    loaded_bytes: int = 0
    #: A hash of the entries as they were loaded; empty if it is not known.
    digest: str = ""
    #: For each block: its halo, if halos pay; the spans of all halos among its rows; its worker.
    halos: Parts | None = None
    wanted: Parts | None = None
    groups: tuple[int, ...] = ()

    @property
    def is_two_sided(self) -> bool:
        return self.linked_sources > 0

    @property
    def pairs(self) -> int:
        """The entries that could hold an edge."""
        sources, nodes = self.linked_sources, self.linked_nodes
        return 2 * sources * (nodes - sources) or nodes**2

    @property
    def nodes(self) -> int:
        return int(self.starts[-1])

    @property
    def size(self) -> Size:
        loaded = self.loaded_bytes or 8 * self.nonzeros
        return Size(self.nodes, self.nonzeros, len(self.blocks), loaded)

    @property
    def density(self) -> float:
        """The part of all pairs of linked nodes that have an edge."""
        return self.nonzeros / self.pairs

    @property
    def is_dense(self) -> bool:
        """Whether most pairs have an edge, so that Poisson is the wrong model of the noise."""
        return 2 * self.nonzeros > self.pairs

    @property
    def is_unweighted(self) -> bool:
        """Whether every weight is the largest, but for its sign."""
        return self.positive_weight + self.negative_weight == self.nonzeros

    def placed(self) -> Matrix:
        """Return the matrix with a halo for each worker's blocks, if that spares enough traffic."""
        runner, groups = self.runner, self.runner.workers.groups(len(self.blocks))
        if groups == self.groups:
            return self
        plain, workers = replace(self.unplaced(), groups=groups), max(groups) + 1
        if workers == 1 or self.nodes < halo.WORTH_A_TASK * workers:
            return plain
        halos = runner.map_workers(
            groups, halo.halo_of, plain.by_worker(plain.blocks), nodes=self.nodes
        )
        missed = self.nodes - runner.sum(len, halos[:workers]) / workers
        if missed < halo.WORTH_A_TASK * workers:
            return plain
        spans = runner.map(Bitset.spans, halos[:workers], starts=self.starts.tolist())
        wanted = runner.map(list, runner.exchange(spans, len(groups)))
        blocks = runner.map(halo.into_halo, plain.blocks, halos)
        return replace(plain, blocks=blocks, halos=halos, wanted=wanted)

    def unplaced(self) -> Matrix:
        """Return the matrix without halos, so that its columns are the nodes' own numbers."""
        if self.halos is None:
            return self
        blocks = self.runner.map(halo.out_of_halo, self.blocks, self.halos)
        return replace(self, blocks=blocks, halos=None, wanted=None, groups=())

    @property
    def owners(self) -> tuple[int, ...]:
        """For each block, the first of those that share their neighbours' values."""
        return self.groups if self.halos else self.runner.workers.groups(len(self.blocks))

    def by_worker(self, parts: Sequence[Any]) -> list[list[Any]]:
        """Return a column for `map_workers`, in which a worker gets its own blocks' parts."""
        own: list[list[Any]] = [[] for _ in range(max(self.owners) + 1)]
        for part, owner in zip(parts, self.owners, strict=True):
            own[owner].append(part)
        return own

    def split(self, whole: Ref) -> Parts:
        """Return the row parts of an array that has a row for each node."""
        return self.runner.map(_rows, list(pairwise(self.starts.tolist())), whole=whole)

    def send(self, whole: np.ndarray) -> Parts:
        """Return the row parts of an array that the client holds."""
        return self.runner.map(identity, np.split(whole, self.starts[1:-1]))

    def neighbour_values(self, values: Parts, width: int = 0) -> Parts:
        """Return, for each block, values to look up at its `indices` and from its `offset` on.

        This is the one way in which values of nodes travel between blocks. `values` are row parts:
        arrays, whose rows are padded to any `width` on arrival, or `PackedShares`.
        """
        runner, owners = self.runner, self.owners
        if len(values) == 1 and not width:
            return values
        if not self.wanted:
            return runner.map_workers(owners, joined, [values] * len(values), width=width)
        pieces = runner.exchange(runner.map(rows_in, values, self.wanted), max(owners) + 1)
        return runner.map_workers(owners, joined, pieces, width=width)

    @property
    def rough_type(self) -> type:
        """The dtype of a thin matrix that may be rounded to bfloat16."""
        return np.uint16 if self.nodes > CACHED_NODES else np.float32

    def multiply(self, thin: Parts, scale: Parts | None = None, rough: bool = False) -> Parts:
        """Return S A S @ thin, with S = diag(scale). `thin` is float32, in multiples of 16 columns.

        A `rough` product may round a large `thin` to 8 bits of precision, which halves the bytes
        to send and to fetch.
        """
        scales = scale or [None] * len(self.blocks)
        dtype = self.rough_type if rough else np.float32
        if isinstance(thin, RandomThin) and any(self.owners) and scale:
            halos = self.halos or [None] * len(thin), self.neighbour_values(scale)
            around = self.runner.map_workers(
                self.owners, _drawn_halo, *halos, draw=thin.draw, dtype=dtype
            )
        else:
            if scale is not None or dtype != np.float32:
                thin = self.runner.map(_scaled, thin, scales, dtype=dtype)
            around = self.neighbour_values(thin)
        return self.runner.map(_multiply_block, self.blocks, around, scales)

    def each(
        self, routine: Callable[..., tuple[_Small, Parts]], calls: Sequence[tuple[Any, ...]]
    ) -> list[tuple[_Small, Parts]]:
        """Run `routine(matrix, *call)`, which loops over passes, for each call.

        With one block a pass is quicker than a trip to the scheduler, so each call becomes one
        task, and they run side by side. Otherwise the calls take turns, and each pass is parallel.
        References among the arguments must be in lists or tuples.
        """
        if len(self.blocks) > 1:
            return [routine(self, *call) for call in calls]
        smalls, parts = self.runner.unzip(self.in_tasks(partial(_one_part, routine), calls), 2)
        return list(zip(self.runner.gather(smalls), ([part] for part in parts), strict=True))

    def in_one_task(self, routine: Callable[..., Any], *args: Any) -> Ref:
        """Return `routine(matrix, *args)`, run on one worker with the blocks joined into one."""
        return self.in_tasks(routine, [args])[0]

    def in_tasks(self, routine: Callable[..., Any], calls: Sequence[tuple[Any, ...]]) -> Parts:
        """Return the result of `in_one_task` for each call. The calls run side by side."""
        plain = self.unplaced()
        shell = replace(plain, runner=Runner(), blocks=[], degrees=[])
        whole = {"shell": shell, "blocks": plain.blocks, "degrees": self.degrees}
        return self.runner.map(_run_joined, calls, routine=routine, **whole)


def squared_volumes(by_side: np.ndarray) -> np.ndarray:
    """Return the weight inside by chance, times the total. The first axis is the sides."""
    return by_side[0] * by_side[-1] * len(by_side) ** 2


def _run_joined(
    args: tuple[Any, ...], routine: Callable[..., Any], shell: Matrix, blocks: Parts, degrees: Parts
) -> Any:
    whole = replace(
        shell,
        blocks=[Block.joined(blocks)],
        degrees=[np.hstack(degrees)],
        starts=shell.starts[[0, -1]],
    )
    return routine(whole, *args)


def _one_part(routine: Callable[..., tuple[Any, Parts]], *args: Any) -> tuple[Any, Any]:
    small, (part,) = routine(*args)
    return small, part


def _rows(span: tuple[int, int], whole: np.ndarray) -> np.ndarray:
    return whole[span[0] : span[1]].copy()


def _scaled(rows: np.ndarray, scale: np.ndarray | None, dtype: type) -> np.ndarray:
    out: np.ndarray = np.empty(rows.shape, dtype)
    scale_rows(rows, np.ones(len(rows), np.float32) if scale is None else scale, out)
    return out


def _drawn(span: tuple[int, int], draw: Callable[..., np.ndarray]) -> np.ndarray:
    return draw(np.arange(*span, dtype=np.uint32))


def _drawn_halo(
    bitset: Bitset | None, scale: np.ndarray, draw: Callable[..., np.ndarray], dtype: type
) -> np.ndarray:
    """Return a halo's scaled random rows, drawn in batches so that few are held in float32."""
    nodes = np.arange(len(scale), dtype=np.uint32) if bitset is None else bitset.members()
    out = aligned_empty(len(nodes), draw(nodes[:0]).shape[1], dtype)
    for first in range(0, len(nodes), CACHED_NODES):
        own = slice(first, first + CACHED_NODES)
        scale_rows(draw(nodes[own]), scale[own], out[own])
    return out


def _multiply_block(block: Block, thin: np.ndarray, scale: np.ndarray | None) -> np.ndarray:
    out = aligned_empty(block.rows, thin.shape[1])
    multiply(block.csr, thin, np.ones(block.rows, np.float32) if scale is None else scale, out)
    return out
