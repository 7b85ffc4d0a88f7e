"""Graphs with several kinds of edge. Each kind is a layer: a matrix over the same nodes."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wdcmm_dask.engine.runner import Parts, Ref
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.matrix import Matrix, squared_volumes
from wdcmm_dask.graph.shuffle import BuiltBlock, as_matrix, finished_block
from wdcmm_dask.kernels.labels import internal_weights


@dataclass(frozen=True, eq=False)
class Layer:
    name: str
    matrix: Matrix
    edges: int


def weighted_sum(matrices: Sequence[Matrix], weights: Sequence[float]) -> tuple[Matrix, int]:
    """Return the sum of matrices that have no halos, and its number of edges."""
    first, factors = matrices[0], np.multiply(weights, [each.unit for each in matrices])
    unit = float(np.abs(factors).max()) or 1.0
    terms = [each.blocks for each, factor in zip(matrices, factors, strict=True) if factor]
    shared = {"factors": (factors[factors != 0] / unit).tolist(), "nodes": first.nodes}
    built = first.runner.map(_added, first.blocks, list(zip(*terms, strict=True)), **shared)
    matrix, summaries = as_matrix(first.runner, built, first.starts, unit)
    return matrix, sum(each.pairs for each in summaries)


def sum_as_given(layers: Sequence[Layer]) -> tuple[Matrix, int]:
    """Return the graph that the same rows are without layers, and its number of edges."""
    matrix, edges = weighted_sum([each.matrix for each in layers], [1] * len(layers))
    described = sorted((each.name, each.matrix.digest, each.matrix.unit) for each in layers)
    # The layers stay beside it, and a run adds their weighted sum.
    held = matrix.loaded_bytes + 2 * sum(each.matrix.loaded_bytes for each in layers)
    digest = hashlib.sha256(repr(described).encode()).hexdigest()[:16]
    return replace(matrix, digest=digest, loaded_bytes=held), edges


def among(matrix: Matrix, labels: Parts) -> Matrix:
    """Return the matrix of the edges whose two ends have the same label, of 0 or more."""
    plain = matrix.unplaced()
    built = plain.runner.map(_among, plain.blocks, plain.neighbour_values(labels))
    kept, _ = as_matrix(plain.runner, built, plain.starts, plain.unit)
    return replace(kept, digest=matrix.digest, loaded_bytes=matrix.loaded_bytes)


def with_neighbours(matrix: Matrix, least: float, most: float) -> Parts:
    """Return a label of 0 for each node that has so many neighbours, and −1 for the others."""
    return matrix.runner.map(_has_neighbours, matrix.blocks, least=least, most=most)


def community_sums(matrix: Matrix, labels: Parts, k: int) -> Ref:
    """Return the (2, signs, sides, k + 1) sums by label: the weight inside, and all. The nodes
    without a label come first."""
    runner, around = matrix.runner, matrix.neighbour_values(labels)
    return runner.reduce(np.add, runner.map(_sums, matrix.blocks, matrix.degrees, around, k=k))


def against_chance(sums: np.ndarray) -> np.ndarray:
    """Return, for each sign: the weight in communities, what chance would put there, and all."""
    inside, totals = sums[0, :, :, 1:].sum(axis=(1, 2)), sums[1].sum(axis=(1, 2))
    chance = squared_volumes(sums[1, :, :, 1:].swapaxes(0, 1)).sum(axis=1)
    figures = np.array([inside, chance / np.maximum(totals, 1e-300), totals])
    # Single precision hides the last bits of the sums, which depend on the layout.
    return figures.astype(np.float32).astype(float)


def only(block: Block, is_kept: np.ndarray) -> BuiltBlock:
    kept = np.flatnonzero(is_kept)
    indptr = np.searchsorted(kept, block.indptr)
    return finished_block(
        block.start, indptr, block.indices[kept], block.weights_of(kept), block.sides
    )


def _added(like: Block, blocks: Sequence[Block], factors: list[float], nodes: int) -> BuiltBlock:
    from scipy.sparse import csr_matrix

    total = csr_matrix(shape := (like.rows, nodes))
    for block, factor in zip(blocks, factors, strict=True):
        weights = np.multiply(block.weights, factor, dtype=float)
        total += csr_matrix((weights, block.indices.view(np.int32), block.indptr), shape)
    total.data = total.data.astype(np.float32)
    total.eliminate_zeros()
    indptr, indices = total.indptr.astype(np.int64), total.indices.astype(np.uint32)
    return finished_block(like.start, indptr, indices, total.data, like.sides)


def _among(block: Block, labels: np.ndarray) -> BuiltBlock:
    own = np.repeat(block.of_rows(labels), np.diff(block.indptr))
    return only(block, (own >= 0) & (own == labels[block.indices]))


def _has_neighbours(block: Block, least: float, most: float) -> np.ndarray:
    counts = np.diff(block.indptr)
    return ((least <= counts) & (counts <= most)).astype(np.int32) - 1


def _sums(block: Block, degrees: np.ndarray, labels: np.ndarray, k: int) -> np.ndarray:
    net, negative, _ = internal_weights(block.csr, labels)
    sides = 1 + (block.sides is not None)
    cells = block.of_rows(labels) + 1 + (k + 1) * block.side_of_rows.astype(np.int64)
    rows = net + negative, negative, *degrees
    return np.reshape([np.bincount(cells, row, sides * (k + 1)) for row in rows], (2, 2, sides, -1))
