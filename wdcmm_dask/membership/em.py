"""Likelihood refinement: EM for a Poisson model whose mean is Z P Z′, on the workers.

Positive and negative edges are two layers with one Z and a P each. There are two phases.

*Exploring* is for graphs whose spectrum is not that of k communities. Their eigenvectors miss
much of the graph, so many steps with a diagonal P let the communities grow through it.

*Polishing* learns P, and thins the shares: each loses up to one edge's worth of weight, which
is what a sparse Dirichlet prior does. Without that, EM fits every stray edge with a small share
of its own, and the error rises again after the second step.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.kernels.em import em_step
from wdcmm_dask.kernels.product import scale_rows
from wdcmm_dask.kernels.simd import LANES, aligned_empty, padded
from wdcmm_dask.membership.dense_fit import DenseFit, unit_diagonal
from wdcmm_dask.membership.model import Model

#: Added to each starting share, times 1/k: EM cannot raise a share from zero.
_FLOOR = 0.02
#: Shares below this are the floors that EM keeps, and are reported as zero.
_TRACE = 1e-3
#: The least and the most steps, of exploring and of polishing.
EXPLORING, _POLISHING = (40, 150), (2, 12)
#: The least steps that a node takes from equal shares, while its neighbours stand still.
_SETTLING = 4
#: No rate begins below this part of the largest.
_LEAST_RATE = 0.02
#: Past the least number, steps are taken while they read fewer nonzeros than this in all.
_SPARE_NONZEROS = 50_000_000


class _Sums(NamedTuple):
    #: (sides, k): the weight in each community.
    volumes: np.ndarray
    #: (sides, layers, k, k): the weight between each two communities, where it was measured.
    flows: np.ndarray


@dataclass(frozen=True)
class Steps:
    exploring: int
    #: The polishing steps that are taken even if the communities are easy to tell apart.
    polishing: int

    @staticmethod
    def from_eigenvectors(matrix: Matrix, explores: bool) -> "Steps":
        spare = _SPARE_NONZEROS // matrix.nonzeros
        return Steps(int(np.clip(spare, *EXPLORING)) if explores else 0, spare)


#: The steps from a partition. It covers the graph already, and more would drift away from it.
FROM_PARTITION = Steps(3, 3)


def refine(matrix: Matrix, vectors: Parts, start: DenseFit, steps: Steps) -> tuple[DenseFit, Parts]:
    """Return the fit after EM from `start`, and the rows that it applies to."""
    runner, k = matrix.runner, start.k
    totals = np.array([matrix.positive_weight, matrix.negative_weight])
    totals = totals if matrix.negative_weight else totals[:1]
    made = runner.map(_initialise, vectors, matrix.blocks, matrix.degrees, fit=start)
    splits, sums = runner.unzip(made, 2)
    del made
    runner.meter.announce(f"k = {k}")
    # Only k columns need travel, but on one worker the padding would cost more than it saves.
    sent = {"dtype": matrix.rough_type, "width": k if any(matrix.owners) else padded(k)}
    for shapes, thinning, measure in _schedule(start, steps):
        step = {"thinning": thinning, "measure": measure}
        step["affinity"] = runner.call(_padded_affinity, sums, shapes, totals)
        around = matrix.neighbour_values(runner.map(_narrow, splits, **sent), padded(k))
        made = runner.map(_em_step, matrix.blocks, matrix.degrees, splits, around, **step)
        splits, sums = runner.unzip(made, 2)
        del around, made

    affinity = _affinity(runner.gather(sums), None, totals)[0]
    negative = affinity[1:].sum(axis=0)
    scales, net = unit_diagonal(affinity[0] - negative)
    negative /= np.outer(scales, scales)
    fit = DenseFit((np.eye(k) - _TRACE / k) * scales, net, None, start.of_largest, negative)
    return fit, runner.map(_narrow, splits, dtype=np.float32, width=k)


def infer_shares(matrix: Matrix, shares: Parts, model: Model) -> Parts:
    """Return each node's k shares under a stored model, given those of its neighbours. A row of
    zeros is a node that has none."""
    assert model.rates is not None
    runner, weights = matrix.runner, model.weight_per_share().astype(np.float32)
    # A method other than EM may have estimated a rate as zero, which no edge could then have.
    rates = np.maximum(model.rates, _LEAST_RATE * model.rates.max(axis=(1, 2), keepdims=True))
    is_used = model.volumes.sum(axis=1) > 0
    per_share = np.where(is_used, weights, np.inf)
    rates = rates / np.outer(per_share[0], per_share[-1])
    affinity = _pad_rates(np.concatenate([rates, rates.swapaxes(1, 2)][: len(weights)]))
    used = is_used.any(axis=0)
    thinning = _contrast(np.maximum(model.rates[0][np.ix_(used, used)], 1e-9))
    splits = runner.map(_as_split, shares, matrix.blocks, weights=weights)
    parts = matrix.blocks, matrix.degrees, matrix.neighbour_values(splits)
    return runner.map(_infer_block, *parts, affinity=affinity, thinning=thinning, weights=per_share)


def _as_split(shares: np.ndarray, block: Block, weights: np.ndarray) -> np.ndarray:
    parts, k = shares * weights[block.side_of_rows], shares.shape[1]
    split = np.zeros((len(shares), padded(k)), np.float32)
    split[:, :k] = parts / np.maximum(parts.sum(axis=1, keepdims=True), np.float32(1e-30))
    return split


def _infer_block(
    block: Block,
    degrees: np.ndarray,
    around: np.ndarray,
    affinity: np.ndarray,
    thinning: float,
    weights: np.ndarray,
) -> np.ndarray:
    k = weights.shape[1]
    own = np.zeros((block.rows, padded(k)), np.float32)
    own[:, :k] = 1 / k
    for _ in range(_count_steps(thinning, _SETTLING)):
        own = _em_step(block, degrees, own, around, affinity, thinning, False)[0]
    return np.maximum(own[:, :k] - np.float32(_TRACE / k), 0) / weights[block.side_of_rows]


def _count_steps(thinning: float, least: int) -> int:
    return int(np.clip(max(least, math.ceil(1.3 / max(thinning, 0.01))), *_POLISHING))


def _schedule(start: DenseFit, steps: Steps) -> list[tuple[np.ndarray | None, float, bool]]:
    """Return, for each step: the shapes of the two P (None to learn them), the thinning, and
    whether to measure the flows."""
    within = np.eye(start.k)
    if steps.exploring:
        apart = np.array([within, 1 - within])
        exploring = [(apart, 0.0, False)] * steps.exploring
        shapes, thinning = apart + _LEAST_RATE, 1.0
    else:
        exploring = []
        shapes = np.maximum([start.block_matrix, -start.block_matrix], 0)
        shapes = shapes / np.maximum(shapes.max(axis=(1, 2), keepdims=True), 1e-9)
        shapes = np.maximum(shapes, _LEAST_RATE)
        # Where communities link alike, an edge says little, so EM must go gently and for longer.
        thinning = _contrast(shapes[0])
    count = _count_steps(thinning, steps.polishing)
    return [*exploring, (shapes, thinning, True), *[(None, thinning, True)] * (count - 1)]


def _contrast(blocks: np.ndarray) -> float:
    """Return one minus the mean cosine between different rows."""
    units = blocks / np.linalg.norm(blocks, axis=1, keepdims=True)
    return float(1 - (units @ units.T)[~np.eye(len(units), dtype=bool)].mean())


def _initialise(
    vectors: np.ndarray, block: Block, degrees: np.ndarray, fit: DenseFit
) -> tuple[np.ndarray, _Sums]:
    split = np.zeros((len(vectors), padded(fit.k)), np.float32)
    shares = (fit.shares(vectors)[0] + _FLOOR / fit.k) / (1 + _FLOOR)
    # A component that the eigenvectors miss stays at zero, and so unassigned.
    split[:, : fit.k] = shares * vectors[:, : len(fit.mixing)].any(axis=1, keepdims=True)
    sides = block.by_side(degrees[0] + degrees[1])
    volumes = np.array([np.einsum("i,ij->j", own, split[:, : fit.k]) for own in sides])
    return split, _Sums(volumes, np.empty(0))


def _narrow(split: np.ndarray, dtype: type, width: int) -> np.ndarray:
    if dtype != split.dtype:
        split, exact = np.empty(split.shape, dtype), split
        scale_rows(exact, np.ones(len(split), np.float32), split)
    return np.ascontiguousarray(split[:, :width])


def _affinity(sums: Sequence[_Sums], shapes: np.ndarray | None, totals: np.ndarray) -> np.ndarray:
    """Return the rate of edges between two communities, for each unit of their volumes."""
    volumes = np.sum([each.volumes for each in sums], axis=0)
    volumes = np.maximum(volumes, 1e-12 * volumes.max())
    pairs = (volumes[:, :, None] * volumes[::-1, None, :])[:, None]
    if shapes is None:
        flows = np.sum([each.flows for each in sums], axis=0)
        flows = (flows + flows[::-1].swapaxes(2, 3)) / 2
    else:
        flows = np.array([shapes, shapes.swapaxes(1, 2)])[: len(volumes), : len(totals)] * pairs
        if np.array_equal(shapes[0], np.eye(volumes.shape[1])):
            # With no edges between them, each community keeps all of its own weight.
            flows[:, 0] = np.diag(volumes.mean(axis=0))
    wholes = np.maximum(flows.sum(axis=(2, 3), keepdims=True), 1e-300)
    return flows / wholes * totals[:, None, None] / pairs


def _padded_affinity(
    sums: Sequence[_Sums], shapes: np.ndarray | None, totals: np.ndarray
) -> np.ndarray:
    return _pad_rates(np.concatenate(_affinity(sums, shapes, totals)))


def _pad_rates(rates: np.ndarray) -> np.ndarray:
    layers, k, _ = rates.shape
    affinity = np.zeros((layers, k, padded(k)), np.float32)
    # A layer's scale cancels in the step; these bounds keep float32 clear of underflow.
    rates /= np.maximum(rates.max(axis=(1, 2), keepdims=True), 1e-300)
    affinity[:, :, :k] = np.where(rates > 0, np.maximum(rates, 1e-12), 0)
    return affinity


def _em_step(
    block: Block,
    degrees: np.ndarray,
    own: np.ndarray,
    around: np.ndarray,
    affinity: np.ndarray,
    thinning: float,
    measure: bool,
) -> tuple[np.ndarray, _Sums]:
    layers, k, width = affinity.shape
    out = aligned_empty(block.rows, width)
    sides = 1 + (block.sides is not None)
    flows, volumes = np.zeros((layers * measure, k, width)), np.zeros((sides, width))
    columns, work = tuple(range(0, width, LANES)), aligned_empty(6, width).reshape(3, 2, width)
    work[:] = 0
    graph = block.csr, block.side_of_rows, degrees
    em_step(*graph, own, around, affinity, thinning, out, flows, volumes, work, columns)
    flows = (flows * affinity[: len(flows)])[:, :, :k]
    return out, _Sums(volumes[:, :k], np.array(np.split(flows, len(volumes))))
