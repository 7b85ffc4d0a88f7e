"""Detect a matrix of low rank, such as chance correlations, whose nodes form no groups.

The evidence takes edges to be independent, so it finds communities in such a matrix too.
"""

import math

import numpy as np

from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.selection.decomposition import default_eigenpairs
from wdcmm_dask.spectral.embedding import Embedding, normalised_problem
from wdcmm_dask.spectral.noise import Sample

#: Two opposed camps show in one eigenvector, whose entries then vary in size by less than this.
_TWO_CAMPS = 0.4
#: Alignment is measured on this many rows: fewer say nothing, and more would only cost time.
_ROWS = range(40, 501)
#: Rows form groups if they point the same way this many times as often as random ones do.
_LEAST_ALIGNMENT = 1.15


def lacks_groups(matrix: Matrix, embedding: Embedding | None, seed: int) -> bool:
    if not (matrix.is_dense and matrix.negative_weight and matrix.linked_nodes >= _ROWS[0]):
        return False
    if embedding is None:
        embedding = normalised_problem(matrix, seed, True).embed(default_eigenpairs(matrix))
    if embedding.signals.strong < 2:
        return False
    alignment = matrix.runner.call(_row_alignment, embedding.sample, embedding.signals.strong)
    return matrix.runner.gather(alignment) < _LEAST_ALIGNMENT


def _row_alignment(sample: Sample, most: int) -> float:
    """Return how often two rows point the same way, over how often random ones do. The largest
    ratio for any number of leading eigenvectors counts, since the later ones may be noise."""
    rows = sample.vectors[:: -(-len(sample.nodes) // _ROWS[-1])].astype(np.float64)
    first = np.abs(rows[:, 0])
    if len(rows) not in _ROWS or first.std() < _TWO_CAMPS * first.mean():
        return math.inf

    def along(axes: int) -> float:
        units = rows[:, :axes] / np.maximum(np.linalg.norm(rows[:, :axes], axis=1), 1e-300)[:, None]
        cosines = (units @ units.T)[np.triu_indices(len(rows), 1)]
        return float((np.maximum(cosines, 0) ** 4).mean() * axes * (axes + 2) / 1.5)

    return max(map(along, range(2, most + 1)))
