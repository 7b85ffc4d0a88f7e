"""The nodes' rows in the leading eigenvectors of a graph.

With two sides the eigenvalues are ± the singular values of B, and the positive ones are taken.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wdcmm_dask.engine.runner import Parts, Ref
from wdcmm_dask.footprint import Footprint
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.components import components_of
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.spectral.eigenpairs import Request, Spectrum
from wdcmm_dask.spectral.exact import dense_eigenpairs, is_small
from wdcmm_dask.spectral.krylov import block_krylov
from wdcmm_dask.spectral.noise import Sample, Signals, find_signals, sample_rows, squared_rows
from wdcmm_dask.spectral.operators import Adjacency
from wdcmm_dask.spectral.scaling import normalise

#: A component with less of the eigenvectors' mass than this holds only the solver's error.
_LEAST_MASS = 1e-3
#: The most, in noise edges, that a shift adds to the first eigenvalue.
_LARGEST_SHIFT = 500


@dataclass(frozen=True, eq=False)
class Embedding:
    spectrum: Spectrum
    #: Row parts of the eigenvectors. A node's entries are zero in those that miss its component.
    vectors: Parts
    #: A `Sample` of the rows, on a worker.
    sample: Ref
    signals: Signals


@dataclass(frozen=True, eq=False)
class Problem:
    """A matrix that is ready to be decomposed."""

    operator: Adjacency
    #: Row parts of Σ_j M(i, j)², and of the nodes' components.
    squares: Parts
    components: Parts
    request: Request
    #: The factor from the operator's eigenvalues to those that are reported.
    unit: float

    def embed(self, count: int) -> Embedding:
        operator, request = self.operator, replace(self.request, count=count)
        matrix = operator.matrix
        Footprint.solving(matrix.size, count, request.rough).admit(matrix.runner)
        call = operator.scale, operator.shift, request, self.components
        ((spectrum, vectors),) = matrix.each(_solve, [call])
        sample = sample_rows(operator, self.squares, vectors, request.seed)
        if operator.shift:
            # The sample's squares are those of A, and say nothing of the shifted eigenvalues.
            above = int(np.count_nonzero(np.abs(spectrum.values) > request.noise_edge))
            signals = Signals(above, above, gap=False, more=False, edge=request.noise_edge)
        else:
            signals = matrix.runner.gather(matrix.runner.call(find_signals, spectrum, sample))
        return Embedding(spectrum, vectors, sample, signals)


def raw_problem(matrix: Matrix, seed: int) -> Problem:
    """Return the problem of A's eigenpairs with the largest magnitude, as in the paper."""
    operator = Adjacency(matrix)
    squares = squared_rows(operator)
    semicircle = 2 * np.sqrt(matrix.runner.sum(np.sum, squares) / matrix.linked_nodes)
    # Hubs raise the noise edge, but their eigenvectors are part of the paper's answer.
    edge = min(_estimate_noise_edge(operator, squares, seed), 1.25 * semicircle)
    request = Request(0, seed, noise_edge=edge, signed=matrix.is_two_sided)
    return Problem(operator, squares, components_of(matrix).labels, request, matrix.unit)


def shifted_problem(matrix: Matrix, seed: int, signed: bool) -> Problem:
    """Return the problem for A, with a constant added if that is needed to make it non-negative."""
    problem = raw_problem(matrix, seed)
    # A larger shift would not move the eigenvectors, but would drown them in single precision.
    most = _LARGEST_SHIFT * problem.request.noise_edge / matrix.linked_nodes
    operator = Adjacency(matrix, shift=min(shift_of(matrix), most))
    return replace(problem, operator=operator, request=replace(problem.request, signed=signed))


def shift_of(matrix: Matrix) -> float:
    """Return twice the constant that would bring the least weight up to zero."""
    return -2 * min(0.0, *matrix.runner.collect(_least_weight, matrix.blocks))


def _least_weight(block: Block) -> float:
    return float(block.values.min(initial=0))


def normalised_problem(matrix: Matrix, seed: int, prefer_positive: bool) -> Problem:
    """Return the problem for S A S, whose eigenvectors are a start for EM."""
    components = components_of(matrix)
    operator, squares = normalise(matrix, components)
    # A sparse graph's noise moves its eigenvectors far more than this tolerance does.
    rough = matrix.density < 0.1
    edge = _estimate_noise_edge(operator, squares, seed)
    # In a dense graph the edge is overstated until the signals are known, and there are no leaves.
    prefer_positive &= matrix.density < 0.3
    request = Request(0, seed, 0.03 if rough else 1e-4, edge, prefer_positive, rough)
    request = replace(request, signed=matrix.is_two_sided)
    return Problem(operator, squares, components.labels, request, 1.0)


def _estimate_noise_edge(operator: Adjacency, squares: Parts, seed: int) -> float:
    sample = sample_rows(operator, squares, None, seed)
    return operator.runner.gather(operator.runner.call(Sample.noise_edge, sample, np.empty(0)))


def _solve(
    matrix: Matrix, scale: Parts | None, shift: float, request: Request, labels: Parts
) -> tuple[Spectrum, Parts]:
    runner = matrix.runner
    if is_small(matrix.nodes, request.count):
        solved = runner.call(dense_eigenpairs, matrix.unplaced().blocks, scale, shift, request)
        (small,), (whole,) = runner.unzip([solved], 2)
        spectrum, vectors = runner.gather(small), matrix.split(whole)
    else:
        spectrum, vectors = block_krylov(Adjacency(matrix, scale, shift), request)

    reach = runner.call(_first_reach, runner.map(_mass_by_component, vectors, labels))
    return spectrum, runner.map(_clear_unreached, vectors, labels, reach=reach)


def _sums_by_label(labels: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if labels.min() == labels.max():
        return labels[:1], np.einsum("ij->j", rows, dtype=np.float64)[None]
    distinct, group = np.unique(labels, return_inverse=True)
    return distinct, np.column_stack([np.bincount(group, column) for column in rows.T])


def _mass_by_component(vectors: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return _sums_by_label(labels, vectors**2)


def _first_reach(masses: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """Return each component, and how many leading eigenvectors miss it."""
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
