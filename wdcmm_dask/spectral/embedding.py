"""The nodes' rows in the leading eigenvectors of a graph."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from wdcmm_dask.graph.components import component_labels
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.runner import Parts
from wdcmm_dask.spectral.eigenpairs import Request, Spectrum
from wdcmm_dask.spectral.exact import EXACT_NODES, dense_eigenpairs
from wdcmm_dask.spectral.krylov import block_krylov
from wdcmm_dask.spectral.operators import Adjacency

#: A component with less of the eigenvectors' mass than this holds only the solver's error.
_LEAST_MASS = 1e-3


@dataclass(frozen=True, eq=False)
class Embedding:
    spectrum: Spectrum
    #: Row parts of the eigenvectors. A node's first k entries are zero if they say nothing.
    vectors: Parts


def embed(operator: Adjacency, request: Request) -> Embedding:
    ((spectrum, vectors),) = operator.matrix.each(_solve, [(operator.scale, request)])
    return Embedding(spectrum, vectors)


def _solve(matrix: Matrix, scale: Parts | None, request: Request) -> tuple[Spectrum, Parts]:
    runner = matrix.runner
    spans = list(pairwise(matrix.starts.tolist()))
    if matrix.nodes <= max(EXACT_NODES, 8 * request.count):
        solved = runner.call(dense_eigenpairs, matrix.blocks, scale, request)
        (small,), (whole,) = runner.unzip([solved], 2)
        spectrum, vectors = runner.gather(small), runner.map(_rows, spans, whole=whole)
    else:
        spectrum, vectors = block_krylov(Adjacency(matrix, scale), request)

    labels = runner.map(_rows, spans, whole=component_labels(matrix))
    reach = runner.call(_first_reach, runner.map(_mass_by_component, vectors, labels))
    return spectrum, runner.map(_clear_unreached, vectors, labels, reach=reach)


def _rows(span: tuple[int, int], whole: np.ndarray) -> np.ndarray:
    return whole[span[0] : span[1]].copy()


def _sums_by_label(labels: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if labels.min() == labels.max():
        return labels[:1], np.einsum("ij->j", rows, dtype=np.float64)[None]
    distinct, group = np.unique(labels, return_inverse=True)
    return distinct, np.column_stack([np.bincount(group, column) for column in rows.T])


def _mass_by_component(vectors: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return _sums_by_label(labels, vectors**2)


def _first_reach(masses: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """Each component, and how many leading eigenvectors miss it."""
    labels, mass = _sums_by_label(*(np.concatenate(each) for each in zip(*masses, strict=True)))
    so_far = mass.cumsum(axis=1)
    reached = so_far >= np.minimum(_LEAST_MASS, so_far.max(axis=0) / 10)
    return labels, np.where(reached.any(axis=1), reached.argmax(axis=1), mass.shape[1])


def _clear_unreached(
    vectors: np.ndarray, labels: np.ndarray, reach: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    components, missed = reach
    if not missed.any():
        return vectors
    node_missed = missed[np.searchsorted(components, labels)]
    return np.where(np.arange(vectors.shape[1]) < node_missed[:, None], 0, vectors)
