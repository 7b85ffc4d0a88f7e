"""Run SVM-cone for every k of a sweep: on a sample, on one worker, or over all row parts."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.membership.bipartite import one_side, paired_fit
from wdcmm_dask.membership.cone import Corners, find_corners, find_corners_here
from wdcmm_dask.membership.dask_kmeans import kmeans_partitioned
from wdcmm_dask.membership.dense_fit import DenseFit, unit_diagonal
from wdcmm_dask.membership.margin import faction_corners, sampled_corners
from wdcmm_dask.spec.options import check_choice
from wdcmm_dask.spectral.embedding import Embedding
from wdcmm_dask.spectral.noise import Sample

#: The largest embedding that is gathered on one worker.
GATHER_BYTES = 256 * 2**20


def margin_option(default: str) -> Callable[[str | None], str]:
    def parse(given: str | None) -> str:
        check_choice("margin", given or default)
        return given or default

    return parse


def svm_cone(
    matrix: Matrix, embedding: Embedding, ks: Sequence[int], margin: str, seed: int
) -> list[Corners]:
    """Return the corners for each k, as the paper's tables were computed."""
    runner, vectors, values = matrix.runner, embedding.vectors, embedding.spectrum.values
    if margin == "auto":
        calls = [(embedding.sample, values[:k], margin, seed) for k in ks]
        return runner.collect(sampled_corners, *zip(*calls, strict=True))
    if 4 * matrix.nodes * len(values) <= GATHER_BYTES:
        whole = runner.call(np.concatenate, vectors)
        return runner.collect(find_corners_here, [whole] * len(ks), ks, margin=margin, seed=seed)
    starts = matrix.starts[:-1].tolist()
    return [find_corners(runner, vectors, starts, k, margin, seed, kmeans_partitioned) for k in ks]


def two_cones(
    matrix: Matrix, embedding: Embedding, ks: Sequence[int], margin: str, seed: int
) -> list[DenseFit]:
    """Run SVM-cone on each of two sides, and return for each k the fit that pairs their corners."""
    runner, values = matrix.runner, embedding.spectrum.values
    cones = (svm_cone(matrix, one_side(matrix, embedding, s), ks, margin, seed) for s in (0, 1))
    calls = [(*pair, embedding.sample, values) for pair in zip(*cones, strict=True)]
    return runner.collect(paired_fit, *zip(*calls, strict=True))


def starting_fits(
    matrix: Matrix, embedding: Embedding, ks: Sequence[int], margin: str, seed: int
) -> list[DenseFit]:
    """Return one fit for each k, from the sample alone, for EM to start from."""
    runner, values = matrix.runner, embedding.spectrum.values
    signals, sample = embedding.signals, embedding.sample
    factions = signals.strong + 1 if matrix.negative_weight and signals.gap else None
    calls = [(sample, values[:k], margin, seed, k == factions) for k in ks]
    return runner.collect(_starting_fit, *zip(*calls, strict=True))


def _starting_fit(
    sample: Sample, values: np.ndarray, margin: str, seed: int, may_cancel: bool
) -> DenseFit:
    if sample.sides is not None:
        sources, targets = (
            sampled_corners(sample.of_side(s), values, margin, seed) for s in (0, 1)
        )
        return replace(paired_fit(sources, targets, sample, values), of_largest=0.5)
    corners = faction_corners(sample, len(values), seed) if may_cancel else None
    corners = corners or sampled_corners(sample, values, margin, seed)
    scales, blocks = unit_diagonal(corners.blocks(values))
    mixing = np.linalg.pinv(corners.units, 1e-6) * scales
    return DenseFit(mixing, blocks, corners.nodes, of_largest=0.5)
