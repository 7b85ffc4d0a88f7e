"""Likelihood refinement: EM for a Poisson model whose mean is Z P Z′, on the workers.

Positive and negative edges are two layers with one Z and a P each. There are two phases.

*Exploring* is for graphs whose spectrum is not that of k communities. Their eigenvectors miss
much of the graph, so many steps with a diagonal P let the communities grow through it.

*Polishing* learns P, and thins the shares: each loses up to one edge's worth of weight, which
is what a sparse Dirichlet prior does. Without that, EM fits every stray edge with a small share
of its own, and the error rises again after the second step.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.kernels.em import em_step
from wdcmm_dask.kernels.simd import LANES, aligned_empty, padded
from wdcmm_dask.membership.fit import DenseFit, unit_diagonal

#: Added to each starting share, times 1/k: EM cannot raise a share from zero.
_FLOOR = 0.02
#: Shares below this are the floors that EM keeps, and are reported as zero.
_TRACE = 1e-3
#: The least number of exploring and polishing steps, and the most.
_EXPLORING, _POLISHING = (40, 150), (2, 12)
#: Past the least number, steps are taken while they read fewer nonzeros than this in all.
_SPARE_NONZEROS = 50_000_000


@dataclass(frozen=True, eq=False)
class _State:
    """Rows of the kernel's `split`, with their sums."""

    split: np.ndarray
    #: (sides, k)
    volumes: np.ndarray
    #: (sides, layers, k, k): the weight between each two communities, where it was measured.
    flows: np.ndarray

    def __sizeof__(self) -> int:
        return self.split.nbytes


@dataclass(frozen=True)
class Steps:
    exploring: int
    #: The polishing steps that are taken even if the communities are easy to tell apart.
    polishing: int

    @staticmethod
    def from_eigenvectors(matrix: Matrix, explores: bool) -> "Steps":
        spare = _SPARE_NONZEROS // matrix.nonzeros
        return Steps(int(np.clip(spare, *_EXPLORING)) if explores else 0, spare)


#: A partition reaches all of the graph, and needs only these; over many, EM would drift from it.
SETTLE = Steps(3, 3)


def refine(matrix: Matrix, vectors: Parts, start: DenseFit, steps: Steps) -> tuple[DenseFit, Parts]:
    """A better fit than `start`, and the rows that it applies to."""
    runner, k = matrix.runner, start.k
    totals = np.array([matrix.positive_weight, matrix.negative_weight])
    totals = totals if matrix.negative_weight else totals[:1]
    states = runner.map(_first_state, vectors, matrix.blocks, matrix.degrees, fit=start)
    runner.announce(f"k = {k}")
    for shapes, thinning, measure in _schedule(start, steps):
        step = {"thinning": thinning, "measure": measure}
        step["affinity"] = runner.call(_padded_affinity, states, shapes, totals)
        states = matrix.neighbour_values(states, of=operator.attrgetter("split"))
        states = runner.map(_step, matrix.blocks, matrix.degrees, states, **step)

    affinity = _affinity(runner.collect(_sums, states), None, totals)[0]
    negative = affinity[1:].sum(axis=0)
    scales, net = unit_diagonal(affinity[0] - negative)
    negative /= np.outer(scales, scales)
    fit = DenseFit((np.eye(k) - _TRACE / k) * scales, net, None, start.of_largest, negative)
    return fit, runner.map(_split, states, k=k)


def _schedule(start: DenseFit, steps: Steps) -> list[tuple[np.ndarray | None, float, bool]]:
    """For each step: the shapes of the two P (None to learn them), the thinning, and whether
    to measure the flows."""
    within = np.eye(start.k)
    if steps.exploring:
        apart = np.array([within, 1 - within])
        exploring = [(apart, 0.0, False)] * steps.exploring
        shapes, thinning = apart + 0.02, 1.0
    else:
        exploring = []
        shapes = np.maximum([start.block_matrix, -start.block_matrix], 0)
        shapes = shapes / np.maximum(shapes.max(axis=(1, 2), keepdims=True), 1e-9)
        shapes = np.maximum(shapes, 0.02)
        # Where communities link alike, an edge says little, so EM must go gently and for longer.
        thinning = _contrast(shapes[0])
    count = int(np.clip(max(steps.polishing, math.ceil(1.3 / max(thinning, 0.01))), *_POLISHING))
    return [*exploring, (shapes, thinning, True), *[(None, thinning, True)] * (count - 1)]


def _contrast(blocks: np.ndarray) -> float:
    """One minus the mean cosine between different rows."""
    units = blocks / np.linalg.norm(blocks, axis=1, keepdims=True)
    return float(1 - (units @ units.T)[~np.eye(len(units), dtype=bool)].mean())


def _first_state(vectors: np.ndarray, block: Block, degrees: np.ndarray, fit: DenseFit) -> _State:
    split = np.zeros((len(vectors), padded(fit.k)), np.float32)
    shares = (fit.shares(vectors)[0] + _FLOOR / fit.k) / (1 + _FLOOR)
    # A component that the eigenvectors miss stays at zero, and so unassigned.
    split[:, : fit.k] = shares * vectors[:, : len(fit.mixing)].any(axis=1, keepdims=True)
    sides = block.by_side(degrees[0] + degrees[1])
    volumes = np.array([np.einsum("i,ij->j", own, split[:, : fit.k]) for own in sides])
    return _State(split, volumes, np.empty(0))


def _affinity(
    states: Sequence[_State], shapes: np.ndarray | None, totals: np.ndarray
) -> np.ndarray:
    """The rate of edges between two communities, for each unit of their volumes."""
    volumes = np.sum([state.volumes for state in states], axis=0)
    volumes = np.maximum(volumes, 1e-12 * volumes.max())
    pairs = (volumes[:, :, None] * volumes[::-1, None, :])[:, None]
    if shapes is None:
        flows = np.sum([state.flows for state in states], axis=0)
        flows = (flows + flows[::-1].swapaxes(2, 3)) / 2
    else:
        flows = np.array([shapes, shapes.swapaxes(1, 2)])[: len(volumes), : len(totals)] * pairs
        if np.array_equal(shapes[0], np.eye(volumes.shape[1])):
            # With no edges between them, each community keeps all of its own weight.
            flows[:, 0] = np.diag(volumes.mean(axis=0))
    wholes = np.maximum(flows.sum(axis=(2, 3), keepdims=True), 1e-300)
    return flows / wholes * totals[:, None, None] / pairs


def _padded_affinity(
    states: Sequence[_State], shapes: np.ndarray | None, totals: np.ndarray
) -> np.ndarray:
    rates = np.concatenate(_affinity(states, shapes, totals))
    layers, k, _ = rates.shape
    affinity = np.zeros((layers, k, padded(k)), np.float32)
    # A layer's scale cancels in the step; these bounds keep float32 clear of underflow.
    rates /= np.maximum(rates.max(axis=(1, 2), keepdims=True), 1e-300)
    affinity[:, :, :k] = np.where(rates > 0, np.maximum(rates, 1e-12), 0)
    return affinity


def _step(
    block: Block,
    degrees: np.ndarray,
    split: np.ndarray,
    affinity: np.ndarray,
    thinning: float,
    measure: bool,
) -> _State:
    layers, k, width = affinity.shape
    out = aligned_empty(block.rows, width)
    sides = 1 + (block.sides is not None)
    flows, volumes = np.zeros((layers * measure, k, width)), np.zeros((sides, width))
    columns, work = tuple(range(0, width, LANES)), aligned_empty(6, width).reshape(3, 2, width)
    work[:] = 0
    em_step(
        *block.arrays,
        block.start,
        block.side_of_rows,
        degrees,
        split,
        affinity,
        thinning,
        out,
        flows,
        volumes,
        work,
        columns,
    )
    flows = (flows * affinity[: len(flows)])[:, :, :k]
    return _State(out, volumes[:, :k], np.array(np.split(flows, len(volumes))))


def _sums(state: _State) -> _State:
    return _State(np.empty(0), state.volumes, state.flows)


def _split(state: _State, k: int) -> np.ndarray:
    return np.ascontiguousarray(state.split[:, :k])
