"""The adjacency matrix, as row blocks on the workers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from wdcmm_dask.engine.memory import Size
from wdcmm_dask.engine.runner import InlineRunner, Parts, Ref, Runner, Source
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.neighbours import fetched, halo_of, into_halo, out_of_halo
from wdcmm_dask.graph.subset import Subset
from wdcmm_dask.kernels.dense import scale_rows
from wdcmm_dask.kernels.hashing import uniform_rows
from wdcmm_dask.kernels.product import multiply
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
    #: Of the entries as they were loaded; empty if it is not known.
    digest: str = ""
    #: On several workers: each block's halo, and the first block that shares it.
    halos: Parts | None = None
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
        """Where most pairs have an edge, which do says nothing, and Poisson is the wrong noise."""
        return 2 * self.nonzeros > self.pairs

    @property
    def is_unweighted(self) -> bool:
        """Whether every weight is the largest, but for its sign."""
        return self.positive_weight + self.negative_weight == self.nonzeros

    def placed(self) -> Matrix:
        """With a halo for the blocks of each worker, as they are dealt now."""
        runner, groups = self.runner, self.runner.groups(len(self.blocks))
        if groups == self.groups:
            return self
        plain = self.unplaced()
        if not any(groups):
            return plain
        together = self.by_group(plain.blocks, groups)
        halos = runner.map_groups(groups, halo_of, together, nodes=self.nodes)
        blocks = runner.map(into_halo, plain.blocks, halos)
        return replace(self, blocks=blocks, halos=halos, groups=groups)

    def unplaced(self) -> Matrix:
        """With the nodes' own numbers for columns."""
        if self.halos is None:
            return self
        blocks = self.runner.map(out_of_halo, self.blocks, self.halos)
        return replace(self, blocks=blocks, halos=None, groups=())

    @property
    def owners(self) -> tuple[int, ...]:
        """For each block, the first of those that share their neighbours' values."""
        return self.groups or self.runner.groups(len(self.blocks))

    def by_group(self, parts: Parts, groups: Sequence[int] = ()) -> list[Any]:
        """A column for `map_groups`, in which a group gets a `Source` of its own blocks' parts."""
        groups = groups or self.owners
        own: dict[int, Parts] = {}
        for part, group in zip(parts, groups, strict=True):
            own.setdefault(group, []).append(part)
        return [self.runner.source(own[group]) for group in groups]

    def split(self, whole: Ref) -> Parts:
        """An array with a row for each node, as row parts."""
        spans = list(pairwise(self.starts.tolist()))
        return self.runner.map(_rows, spans, whole=self.runner.source([whole]))

    def send(self, whole: np.ndarray) -> Parts:
        """`split`, for an array that the caller holds."""
        return self.runner.send(np.split(whole, self.starts[1:-1]))

    def neighbour_values(self, values: Parts, width: int = 0) -> Parts:
        """For each block, values that can be looked up at its `indices` and from its `offset` on.

        This is the one way in which values of nodes travel between blocks. `values` are row parts:
        arrays, whose rows are padded to any `width` on arrival, or `PackedShares`.
        """
        count, source = len(self.blocks), self.runner.source(values)
        columns = self.halos or [None] * count, range(count)
        shared = {"values": source, "starts": self.starts.tolist(), "width": width}
        return self.runner.map_groups(self.owners, fetched, *columns, **shared)

    @property
    def rough_type(self) -> type:
        """For a thin matrix that may be rounded to 8 bits of precision, as bfloat16."""
        return np.uint16 if self.nodes > CACHED_NODES else np.float32

    def multiply(self, thin: Parts, scale: Parts | None = None, rough: bool = False) -> Parts:
        """S A S @ thin, with S = diag(scale); `thin` is float32, in multiples of 16 columns.

        A `rough` product may round a large `thin` to 8 bits of precision, which halves the bytes
        to send and to fetch.
        """
        scales = scale or [None] * len(self.blocks)
        dtype = self.rough_type if rough else np.float32
        if isinstance(thin, RandomThin) and self.halos and scale:
            halos = self.halos, self.neighbour_values(scale)
            around = self.runner.map_groups(
                self.groups, _drawn_halo, *halos, draw=thin.draw, dtype=dtype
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
        shell = replace(self, runner=InlineRunner(), blocks=[], degrees=[])
        outcomes = [
            self.runner.call(_run_inline, routine, shell, self.blocks, self.degrees, *call)
            for call in calls
        ]
        smalls, parts = self.runner.unzip(outcomes, 2)
        return [
            (small, [part]) for small, part in zip(self.runner.gather(smalls), parts, strict=True)
        ]

    def in_one_task(self, routine: Callable[..., Any], *args: Any) -> Ref:
        """`routine(matrix, *args)` on a worker, where the matrix is one block whatever it was."""
        plain = self.unplaced()
        shell = replace(plain, runner=InlineRunner(), blocks=[], degrees=[])
        return self.runner.call(_run_joined, routine, shell, plain.blocks, self.degrees, *args)


def squared_volumes(by_side: np.ndarray) -> np.ndarray:
    """The weight that chance puts inside, times the whole. The first axis has one side or two."""
    return by_side[0] * by_side[-1] * len(by_side) ** 2


def _run_joined(
    routine: Callable[..., Any], shell: Matrix, blocks: Parts, degrees: Parts, *args: Any
) -> Any:
    whole = replace(
        shell,
        blocks=[Block.joined(blocks)],
        degrees=[np.hstack(degrees)],
        starts=shell.starts[[0, -1]],
    )
    return routine(whole, *args)


def _run_inline(
    routine: Callable[..., tuple[Any, Parts]],
    shell: Matrix,
    blocks: Parts,
    degrees: Parts,
    *call: Any,
) -> tuple[Any, Any]:
    small, (part,) = routine(replace(shell, blocks=blocks, degrees=degrees), *call)
    return small, part


def _rows(span: tuple[int, int], whole: Source) -> np.ndarray:
    return whole.ask(_sliced, [span])[0]


def _sliced(whole: np.ndarray, span: tuple[int, int]) -> np.ndarray:
    return whole[span[0] : span[1]].copy()


def _scaled(rows: np.ndarray, scale: np.ndarray | None, dtype: type) -> np.ndarray:
    out: np.ndarray = np.empty(rows.shape, dtype)
    scale_rows(rows, np.ones(len(rows), np.float32) if scale is None else scale, out)
    return out


def _drawn(span: tuple[int, int], draw: Callable[..., np.ndarray]) -> np.ndarray:
    return draw(np.arange(*span, dtype=np.uint32))


def _drawn_halo(
    halo: Subset, scale: np.ndarray, draw: Callable[..., np.ndarray], dtype: type
) -> np.ndarray:
    """A few rows at a time, so that they are never all held in float32."""
    nodes = halo.members()
    out = aligned_empty(len(nodes), draw(nodes[:0]).shape[1], dtype)
    for first in range(0, len(nodes), CACHED_NODES):
        own = slice(first, first + CACHED_NODES)
        scale_rows(draw(nodes[own]), scale[own], out[own])
    return out


def _multiply_block(block: Block, thin: np.ndarray, scale: np.ndarray | None) -> np.ndarray:
    out = aligned_empty(block.rows, thin.shape[1])
    multiply(*block.arrays, thin, np.ones(block.rows, np.float32) if scale is None else scale, out)
    return out
