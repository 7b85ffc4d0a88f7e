"""Count the nodes of communities, and merge or drop those below `--min-size`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.errors import InputError
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.labels import count_labels, taken, totals_by_label
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.kernels.levels import join_small
from wdcmm_dask.membership.shares import Shares, labels_of
from wdcmm_dask.partition.contraction import contract


def community_sizes(runner: Runner, labels: Parts, k: int) -> np.ndarray:
    return runner.gather(runner.reduce(np.add, runner.map(_count_assigned, labels, k=k)))


def _count_assigned(labels: np.ndarray, k: int) -> np.ndarray:
    return np.bincount(labels[labels >= 0], minlength=k)


def merge_small(matrix: Matrix, labels: Parts, least: int, most: int) -> Parts:
    """Return labels in which each small community has joined a neighbour. One stays if no neighbour
    has both room and a positive net weight to it."""
    runner, k = matrix.runner, count_labels(matrix.runner, labels)
    sizes, level = totals_by_label(runner, labels, None, k), contract(matrix, labels, k)
    rows = runner.map(_small_rows, level.blocks, sizes=sizes, least=least)
    table = runner.call(_merge_table, rows, level.degrees, sizes, least, most)
    return runner.map(taken, labels, table=table)


def drop_small(runner: Runner, shares: Parts, least: int) -> Parts:
    """Return the shares without small communities, whose nodes become unassigned."""
    labels = labels_of(runner, shares)
    sizes = totals_by_label(runner, labels, None, count_labels(runner, labels))
    if (largest := runner.gather(runner.call(np.max, sizes))) < least:
        raise InputError(
            f"--min-size is {least:,}, and the largest community that the edges hold together has "
            f"{largest:,} nodes. Lower --min-size."
        )
    return runner.map(_keep_large, shares, sizes=sizes, least=least)


def _keep_large(shares: Shares, sizes: np.ndarray, least: int) -> Shares:
    numbers = np.where(sizes < least, -1, np.arange(len(sizes)))
    return shares.only(numbers[shares.labels] >= 0).renumbered(numbers)


def _small_rows(block: Block, sizes: np.ndarray, least: int) -> Block:
    lengths, is_small = np.diff(block.indptr), block.of_rows(sizes) < least
    kept, ends = np.repeat(is_small, lengths), np.append(0, (lengths * is_small).cumsum())
    return replace(block, indptr=ends, indices=block.indices[kept], values=block.values[kept])


def _merge_table(
    blocks: Sequence[Block], degrees: Sequence[np.ndarray], sizes: np.ndarray, least: int, most: int
) -> np.ndarray:
    volumes, order = np.hstack(degrees)[0], np.argsort(sizes, kind="stable")
    volumes = volumes / np.sqrt(volumes.sum() or 1)
    return join_small(Block.joined(blocks).csr, order, sizes.copy(), volumes, least, most)
