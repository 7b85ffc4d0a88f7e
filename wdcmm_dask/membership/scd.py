"""ScD, as the paper's tables were computed."""

from collections.abc import Sequence

import numpy as np

from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.membership.cone import Corners, find_corners, polish_gathered
from wdcmm_dask.membership.fit import Fit
from wdcmm_dask.membership.partitioned import polish_partitioned
from wdcmm_dask.runner import InlineRunner
from wdcmm_dask.spectral.embedding import Embedding

#: The largest embedding that is gathered on one worker.
GATHER_BYTES = 256 * 2**20


def fit_scd(
    matrix: Matrix, embedding: Embedding, ks: Sequence[int], margin: str, seed: int
) -> list[Fit]:
    """One fit for each k, all from the same decomposition."""
    runner, vectors, values = matrix.runner, embedding.vectors, embedding.spectrum.values
    if 4 * matrix.nodes * len(values) <= GATHER_BYTES:
        whole = runner.call(np.concatenate, vectors)
        found = runner.gather([runner.call(_gathered_corners, whole, k, margin, seed) for k in ks])
    else:
        starts = matrix.starts[:-1].tolist()
        found = [
            find_corners(runner, vectors, starts, k, margin, seed, polish_partitioned) for k in ks
        ]
    return [cone_fit(corners, values) for corners in found]


def cone_fit(corners: Corners, values: np.ndarray) -> Fit:
    """Z = U Y⁻¹ diag(g), where Y holds the corners and g² is the diagonal of Y Λ Y′."""
    units = corners.units
    blocks = (units * values[: len(units)]) @ units.T / np.abs(values).max()
    scales = np.sqrt(np.maximum(blocks.diagonal(), 1e-12))
    return Fit(np.linalg.inv(units) * scales, blocks / np.outer(scales, scales), corners.nodes)


def _gathered_corners(vectors: np.ndarray, k: int, margin: str, seed: int) -> Corners:
    return find_corners(InlineRunner(), [vectors], [0], k, margin, seed, polish_gathered)
