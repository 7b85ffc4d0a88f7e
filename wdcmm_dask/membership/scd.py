"""ScD: the corners of the cone turn the eigenvectors into shares."""

from collections.abc import Sequence

import numpy as np

from wdcmm_dask.engine.runner import InlineRunner
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.membership.cone import Corners, find_corners, polish_gathered
from wdcmm_dask.membership.factions import faction_corners
from wdcmm_dask.membership.fit import Fit, unit_diagonal
from wdcmm_dask.membership.margin import sampled_corners
from wdcmm_dask.membership.partitioned import polish_partitioned
from wdcmm_dask.spectral.embedding import Embedding
from wdcmm_dask.spectral.noise import Sample

#: The largest embedding that is gathered on one worker.
GATHER_BYTES = 256 * 2**20


def paper_fits(
    matrix: Matrix, embedding: Embedding, ks: Sequence[int], margin: str, seed: int
) -> list[Fit]:
    """One fit for each k, as the paper's tables were computed."""
    runner, vectors, values = matrix.runner, embedding.vectors, embedding.spectrum.values
    if margin == "auto":
        sample = embedding.sample
        found = runner.gather(
            [runner.call(sampled_corners, sample, values[:k], margin, seed) for k in ks]
        )
    elif 4 * matrix.nodes * len(values) <= GATHER_BYTES:
        whole = runner.call(np.concatenate, vectors)
        found = runner.gather([runner.call(_gathered_corners, whole, k, margin, seed) for k in ks])
    else:
        starts = matrix.starts[:-1].tolist()
        found = [
            find_corners(runner, vectors, starts, k, margin, seed, polish_partitioned) for k in ks
        ]
    return [_paper_fit(corners, values) for corners in found]


def starting_fits(
    matrix: Matrix, embedding: Embedding, ks: Sequence[int], margin: str, seed: int
) -> list[Fit]:
    """One fit for each k, from the sample alone, for refinement to start from."""
    runner, values = matrix.runner, embedding.spectrum.values
    signals, sample = embedding.signals, embedding.sample
    factions = signals.strong + 1 if matrix.negative_weight and signals.gap else None
    return runner.gather(
        [runner.call(_starting_fit, sample, values[:k], margin, seed, k == factions) for k in ks]
    )


def _gathered_corners(vectors: np.ndarray, k: int, margin: str, seed: int) -> Corners:
    return find_corners(InlineRunner(), [vectors], [0], k, margin, seed, polish_gathered)


def _corner_blocks(corners: Corners, values: np.ndarray) -> np.ndarray:
    """Y Λ Y′, where Y holds the corners: P, but for the scale of each row and column."""
    units = corners.units
    return (units * values[: len(units)]) @ units.T / np.abs(values).max()


def _paper_fit(corners: Corners, values: np.ndarray) -> Fit:
    """Z = U Y⁻¹ diag(g), where g² is the diagonal of Y Λ Y′."""
    blocks = _corner_blocks(corners, values)
    scales = np.sqrt(np.maximum(blocks.diagonal(), 1e-12))
    mixing = np.linalg.pinv(corners.units) * scales
    return Fit(mixing, blocks / np.outer(scales, scales), corners.nodes)


def _starting_fit(
    sample: Sample, values: np.ndarray, margin: str, seed: int, may_cancel: bool
) -> Fit:
    corners = faction_corners(sample, len(values), seed) if may_cancel else None
    corners = corners or sampled_corners(sample, values, margin, seed)
    scales, blocks = unit_diagonal(_corner_blocks(corners, values))
    return Fit(np.linalg.pinv(corners.units, 1e-6) * scales, blocks, corners.nodes, of_largest=0.5)
