"""Run a comparison method for each k: its corners come from a sample, and serve every node."""

from collections.abc import Sequence

import numpy as np

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.membership.comparison import geonmf, mixed_score, occam, spacl
from wdcmm_dask.membership.comparison.common import Sketch
from wdcmm_dask.membership.fit import Fit
from wdcmm_dask.spectral.embedding import Embedding, Problem, raw_problem, shift_of, shifted_problem
from wdcmm_dask.spectral.noise import Sample

_LINEAR = {"spacl": spacl.fit, "geonmf": geonmf.fit, "occam": occam.fit}
#: These two take the largest eigenvalues, and the others the largest in magnitude.
POSITIVE_METHODS = ("geonmf", "occam")


def comparison_problem(matrix: Matrix, method: str, seed: int) -> Problem:
    if method == "spacl":
        return raw_problem(matrix, seed)
    return shifted_problem(matrix, seed, signed=method in POSITIVE_METHODS)


def comparison_fits(
    matrix: Matrix, embedding: Embedding, ks: Sequence[int], method: str, seed: int
) -> list[tuple[Fit, Parts]]:
    """For each k, the fit and the rows that it applies to."""
    runner, sample = matrix.runner, embedding.sample
    degrees = runner.map(_degrees_in, matrix.blocks, matrix.degrees, sample=sample)
    added = 0.0 if method == "spacl" else shift_of(matrix) * matrix.linked_nodes
    values = embedding.spectrum.values
    # GeoNMF's and OCCAM's constants are meant for edges of weight 1.
    unit = matrix.nonzeros / (matrix.positive_weight + matrix.negative_weight)
    sketches = [runner.call(_sketch, sample, degrees, values[:k], added, unit, seed) for k in ks]
    if method in _LINEAR:
        fits = runner.gather([runner.call(_LINEAR[method], each) for each in sketches])
        return [(fit, embedding.vectors) for fit in fits]
    return [
        (fit, runner.map(mixed_score.weights, embedding.vectors, vertices=vertices))
        for fit, vertices in runner.gather(
            [runner.call(mixed_score.fit, each) for each in sketches]
        )
    ]


def _degrees_in(block: Block, degrees: np.ndarray, sample: Sample) -> np.ndarray:
    rows = block.own(sample.nodes)
    return degrees[0, rows] - degrees[1, rows]


def _sketch(
    sample: Sample,
    degrees: Sequence[np.ndarray],
    values: np.ndarray,
    added: float,
    unit: float,
    seed: int,
) -> Sketch:
    vectors = sample.vectors[:, : len(values)].astype(np.float64)
    shifted = np.concatenate(degrees) + added
    return Sketch(sample.nodes, vectors, values * unit, shifted * unit, sample.population, seed)
