"""The overlapping weighted modularity Q_ovw, as a sum over row blocks.

With m = m⁺ + m⁻ and O(i) the number of communities of node i, the paper's formula is

    Q = η/m · (Σ_ij A(i, j) · common(i, j) / (O(i) O(j)) − Σ_c vol⁺(c)²/m⁺ + Σ_c vol⁻(c)²/m⁻)

where vol±(c) adds d±(i)/O(i) over the members of c. With two sides, Barber's null model puts
4 vol(sources of c) vol(targets of c) for vol(c)². Only the first term reads the edges. Covers
are packed as bit sets, 16 lanes of 16 communities to a cache line, so one pass scores a sweep.
A cover with more communities than any sweep has stays a list for each node.
"""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.errors import InputError
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.graph import LoadedGraph
from wdcmm_dask.graph.matrix import Matrix, squared_volumes
from wdcmm_dask.kernels.covers import (
    PER_LANE,
    pack_lane,
    weight_inside,
    weight_inside_listed,
    weight_inside_one_lane,
)
from wdcmm_dask.kernels.simd import LANES
from wdcmm_dask.membership.shares import Cover, PackedShares
from wdcmm_dask.scoring.user_memberships import as_matrices, matched_memberships
from wdcmm_dask.spec.options import MAX_K


def modularities(matrix: Matrix, covers: Sequence[Parts], ks: Sequence[int]) -> np.ndarray:
    """Return Q_ovw at η = 1 of several covers, each as parts of `Cover` with k communities."""
    runner = matrix.runner
    if max(ks) > MAX_K:
        return np.array([_by_lists(matrix, *each) for each in zip(covers, ks, strict=True)])
    lanes = [(cover, first) for cover, k in enumerate(ks) for first in range(0, k, PER_LANE)]
    scores = np.zeros(len(covers))
    for at in range(0, len(lanes), LANES):
        owners, firsts = zip(*lanes[at : at + LANES], strict=True)
        by_block = [list(row) for row in zip(*(covers[owner] for owner in owners), strict=True)]
        packed, volumes = runner.unzip(
            runner.map(_pack, by_block, matrix.blocks, matrix.degrees, firsts=firsts), 2
        )
        inside = runner.sum(_modularity_terms, matrix.blocks, matrix.neighbour_values(packed))
        lane_scores = inside[: len(owners)]
        squares = squared_volumes(np.sum(runner.gather(volumes), axis=0)).sum(axis=2)
        if matrix.positive_weight:
            lane_scores -= squares[:, 0] / matrix.positive_weight
        if matrix.negative_weight:
            lane_scores += squares[:, 1] / matrix.negative_weight
        np.add.at(scores, list(owners), lane_scores)
    return scores / (matrix.positive_weight + matrix.negative_weight)


def _by_lists(matrix: Matrix, cover: Parts, k: int) -> float:
    runner = matrix.runner
    volumes = runner.map(_volumes, cover, matrix.blocks, matrix.degrees, k=k)
    volumes = runner.reduce(operator.add, volumes)
    squares = runner.call(_squares, volumes)
    around = matrix.neighbour_values(runner.map(PackedShares.of, cover))
    score = runner.sum(_weight_inside, matrix.blocks, around)
    positive, negative = runner.gather(squares)
    score += negative / (matrix.negative_weight or 1) - positive / (matrix.positive_weight or 1)
    return score / (matrix.positive_weight + matrix.negative_weight)


def _volumes(cover: Cover, block: Block, degrees: np.ndarray, k: int) -> np.ndarray:
    counts = np.diff(cover.offsets)
    return np.array(
        [
            [np.bincount(cover.communities, np.repeat(layer, counts), k) for layer in side]
            for side in block.by_side(degrees / np.maximum(counts, 1))
        ]
    )


def _squares(volumes: np.ndarray) -> list[float]:
    return squared_volumes(volumes).sum(axis=1).tolist()


def _weight_inside(block: Block, around: PackedShares) -> float:
    return weight_inside_listed(block.csr, around.marks, around.lists)


def modularity_of(graph: LoadedGraph, memberships: Any) -> float:
    """Return Q_ovw at η = 1 of memberships that a user brings. A node left out belongs nowhere."""
    matrix = graph.matrix
    matched, labels = matched_memberships(memberships, graph.nodes, matrix.runner)
    cover = matrix.runner.map(_given_cover, matched, np.diff(matrix.starts).tolist(), labels=labels)
    return float(modularities(matrix, [cover], [len(labels)])[0])


def _given_cover(matched: pa.Table, rows: int, labels: pa.Array) -> Cover:
    if matched["row"].null_count:
        example = matched["node"].filter(matched["row"].is_null())[0].as_py()
        raise InputError(
            f"The memberships name nodes that the graph does not have, such as {example!r}. "
            "Remove those, or check that both come from the same edges."
        )
    _, cover = as_matrices(matched, rows, labels)
    return Cover(cover.indptr.astype(np.int64), cover.indices.astype(np.int32))


def _pack(
    covers: Sequence[Cover], block: Block, degrees: np.ndarray, firsts: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    packed = np.full((degrees.shape[1], LANES if len(covers) > 1 else 1), 1 << PER_LANE, np.uint32)
    sides = block.by_side(degrees)
    volumes = np.zeros((len(sides), len(covers), 2, PER_LANE))
    for lane, (cover, first) in enumerate(zip(covers, firsts, strict=True)):
        for own, sums in zip(sides, volumes, strict=True):
            pack_lane(cover.offsets, cover.communities, first, own, packed, lane, sums[lane])
    return packed, volumes


def _modularity_terms(block: Block, packed: np.ndarray) -> np.ndarray:
    inside = np.zeros(LANES)
    add_inside = weight_inside if packed.shape[1] > 1 else weight_inside_one_lane
    add_inside(block.csr, packed, inside)
    return inside
