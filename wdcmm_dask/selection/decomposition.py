"""The values of k that a graph allows, and one decomposition that serves them all."""

from dataclasses import dataclass

from wdcmm_dask.errors import InputError
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.selection.eigengap import Eigengaps
from wdcmm_dask.spec.options import MAX_FEW, FitOptions
from wdcmm_dask.spectral.embedding import Embedding, Problem

#: `--k auto` looks at this many eigenpairs first.
DEFAULT_EIGENPAIRS = 16
#: Above this many nodes, `--k auto` fits the full model to half as many communities: every 16 of
#: them cost EM a further pass.
_LARGE_NODES = 100_000


@dataclass(frozen=True, eq=False)
class Decomposition:
    embedding: Embedding
    #: The values of k that remain to be tried.
    ks: tuple[int, ...]
    #: The factor from the embedding's eigenvalues to those that are reported.
    unit: float

    @property
    def gaps(self) -> Eigengaps:
        return Eigengaps.of(self.embedding)


def asked_ks(matrix: Matrix, options: FitOptions) -> tuple[int, ...]:
    most, ks = _size_limit(matrix), options.k or tuple(range(2, DEFAULT_EIGENPAIRS + 1))
    if matrix.is_two_sided:
        return _limit_ks(most, ks, f"the {most:,} nodes of the smaller side allow")
    return _limit_ks(most, ks, f"{most + 1:,} nodes with edges allow")


def default_eigenpairs(matrix: Matrix) -> int:
    return min(DEFAULT_EIGENPAIRS, _size_limit(matrix))


def _size_limit(matrix: Matrix) -> int:
    if matrix.is_two_sided:
        return min(matrix.linked_sources, matrix.linked_nodes - matrix.linked_sources)
    return matrix.linked_nodes - 1


def largest_k(matrix: Matrix, options: FitOptions) -> int:
    if options.k:
        return options.k[-1]
    return MAX_FEW // 2 if matrix.nodes > _LARGE_NODES and not options.is_few else MAX_FEW


def decompose(problem: Problem, options: FitOptions) -> Decomposition:
    """Return enough eigenpairs for every k that was asked for."""
    ks = asked_ks(problem.operator.matrix, options)
    return limit_to_rank(problem, problem.embed(ks[-1]), ks)


def decompose_if_possible(problem: Problem, options: FitOptions) -> Decomposition | None:
    """Return the decomposition, or None if the graph's size or rank allows under two eigenpairs."""
    if _size_limit(problem.operator.matrix) < 2:
        return None
    ks = asked_ks(problem.operator.matrix, options)
    embedding = problem.embed(ks[-1])
    return limit_to_rank(problem, embedding, ks) if embedding.spectrum.rank >= 2 else None


def limit_to_rank(problem: Problem, embedding: Embedding, ks: tuple[int, ...]) -> Decomposition:
    small = "" if problem.operator.scale is None else ", without any small components,"
    ks = _limit_ks(embedding.spectrum.rank, ks, f"the rank of the matrix{small} allows")
    return Decomposition(embedding, ks, problem.unit)


def _limit_ks(most: int, ks: tuple[int, ...], reason: str) -> tuple[int, ...]:
    if ks[0] > most:
        remedy = "Lower --k" if most >= 2 else "The graph cannot be split; check the input"
        raise InputError(f"k={ks[0]} is too many communities: {reason} at most {most}. {remedy}.")
    return tuple(k for k in ks if k <= most)
