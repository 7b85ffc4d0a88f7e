"""A cone for each of two sides, as in Qing's DiMSC: Ω = Θr Πr P Πc′ Θc."""

from dataclasses import replace

import numpy as np

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.membership.assignment import heaviest_diagonal
from wdcmm_dask.membership.cone import Corners
from wdcmm_dask.membership.dense_fit import DenseFit
from wdcmm_dask.membership.margin import noise_radius
from wdcmm_dask.spectral.embedding import Embedding
from wdcmm_dask.spectral.noise import Sample

#: Rows lie on a plane if none is farther from it than this part of its distance from the tip.
_FLAT = 1e-4


def one_side(matrix: Matrix, embedding: Embedding, side: int) -> Embedding:
    """Return the embedding with the other side's rows set to zero, so that they are ignored."""
    vectors = matrix.runner.map(_mask_side, embedding.vectors, matrix.blocks, side=side)
    sample = matrix.runner.call(Sample.of_side, embedding.sample, side)
    return replace(embedding, vectors=vectors, sample=sample)


def rows_for_fits(matrix: Matrix, embedding: Embedding) -> Parts:
    """Return the eigenvectors; with two sides, each as a column for sources and one for targets."""
    if not matrix.is_two_sided:
        return embedding.vectors
    return matrix.runner.map(_interleave_sides, embedding.vectors, matrix.blocks)


def paired_fit(sources: Corners, targets: Corners, sample: Sample, values: np.ndarray) -> DenseFit:
    """Pair the two sides' corners so that P's diagonal is the heaviest, and scale it to 1."""
    k, values = len(sources.units), values[: len(sources.units)]
    blocks = (sources.units * values) @ targets.units.T / values[0]
    # The product of the diagonal is what no scaling of the rows or columns can change.
    order = heaviest_diagonal(np.log(np.maximum(blocks, 1e-12)))
    blocks = blocks[:, order]
    inverses = [np.linalg.pinv(units, 1e-6) for units in (sources.units, targets.units[order])]
    roots = np.sqrt(np.maximum(blocks.diagonal(), 1e-6 * np.abs(blocks).max()))
    sides = [sample.of_side(side) for side in (0, 1)]
    rows = [
        own.vectors[:, :k] @ inverse * roots for own, inverse in zip(sides, inverses, strict=True)
    ]
    noise = min(max(noise_radius(own, values) for own in sides), 1)
    tilt = _balance_sides(blocks / np.outer(roots, roots), rows, noise)
    scales = roots * tilt, roots / tilt
    mixing = np.stack([inverses[0] * scales[0], inverses[1] * scales[1]], axis=1).reshape(2 * k, k)
    return DenseFit(mixing, blocks / np.outer(*scales), sources.nodes)


def _balance_sides(blocks: np.ndarray, rows: list[np.ndarray], noise: float) -> np.ndarray:
    """Return each community's factor g, which Ω leaves open: sources × g, and targets / g.

    If one side's nodes are all equally active, that sets g. Otherwise g makes P symmetric; and as
    far as noise or P itself prevents that, g makes the communities equally active.
    """
    levels = []
    for sign, own in zip((1, -1), rows, strict=True):
        plane = np.linalg.lstsq(own, np.ones(len(own)), rcond=None)[0]
        levels.append(sign * np.log(np.maximum(plane, 1e-3 * np.abs(plane).max(initial=0) or 1)))
        if len(own) > len(plane) and np.abs(own @ plane - 1).max() < _FLAT:
            return np.exp(levels[-1] - levels[-1].mean())
    trust = np.maximum(blocks * blocks.T, 0) * (1 - np.eye(len(blocks)))
    skew = np.log(np.divide(blocks, blocks.T, np.ones_like(blocks), where=trust > 0)) / 2
    even = (levels[0] + levels[1]) / 2

    def solved(uncertainty: float) -> np.ndarray:
        ridge = max(uncertainty**2, 1e-10 * trust.max(initial=1))
        system = np.diag(trust.sum(axis=1) + ridge) - trust
        logs = np.linalg.solve(system, (trust * skew).sum(axis=1) + ridge * even)
        return np.exp(logs - logs.mean())

    tilted = blocks * np.outer(1 / (tilt := solved(noise)), tilt)
    return solved(max(noise, np.abs(tilted - tilted.T).max()))


def _mask_side(vectors: np.ndarray, block: Block, side: int) -> np.ndarray:
    return np.ascontiguousarray(block.by_side(vectors.T)[side].T)


def _interleave_sides(vectors: np.ndarray, block: Block) -> np.ndarray:
    rows = np.zeros((*vectors.shape, 2), vectors.dtype)
    rows[np.arange(len(rows)), :, block.sides] = vectors
    return rows.reshape(len(rows), -1)
