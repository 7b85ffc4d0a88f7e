"""The values of k that a graph allows, and one decomposition that serves them all."""

from dataclasses import dataclass

from wdcmm_dask.errors import InputError
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.spec.options import FitOptions
from wdcmm_dask.spectral.embedding import Embedding, Problem

#: `--k auto` looks at this many eigenpairs first, and at more if all are above the noise.
FIRST_LOOK = 16
_SECOND_LOOK_SMALL, _SECOND_LOOK_LARGE, _SMALL_NODES = 64, 32, 100_000
#: Where the signals go on even then, no k is the true one, and these are tried.
_LADDER = (2, 3, 4, 6, 8, 12, 16, 24, 32)


@dataclass(frozen=True, eq=False)
class Decomposition:
    embedding: Embedding
    #: The values of k that remain to be tried.
    ks: tuple[int, ...]
    #: The factor from its eigenvalues to those that users expect, and the major components.
    unit: float
    pieces: int


def asked_ks(matrix: Matrix, options: FitOptions) -> tuple[int, ...]:
    linked, ks = matrix.linked_nodes, options.k or tuple(range(2, FIRST_LOOK + 1))
    return _up_to(linked - 1, ks, f"{linked:,} nodes with edges allow")


def decompose(problem: Problem, options: FitOptions) -> Decomposition:
    """Enough eigenpairs for every k that was asked for."""
    ks = asked_ks(problem.operator.matrix, options)
    return within_rank(problem, problem.embed(ks[-1]), ks)


def decompose_to_noise(problem: Problem, options: FitOptions) -> Decomposition:
    """The eigenpairs above the noise, and the values of k that they leave open."""
    matrix = problem.operator.matrix
    embedding = problem.embed(asked_ks(matrix, options)[-1])
    further = _SECOND_LOOK_SMALL if matrix.nodes <= _SMALL_NODES else _SECOND_LOOK_LARGE
    further = min(further, matrix.linked_nodes - 1)
    if max(embedding.signals.count, problem.pieces) >= FIRST_LOOK and further > FIRST_LOOK:
        embedding = problem.embed(further)
    signals = embedding.signals
    if signals.more:
        return within_rank(problem, embedding, _LADDER)
    least, most = (
        (signals.strong,) * 2 if signals.gap and signals.strong > 1 else (2, signals.count)
    )
    # Where negative edges cancel the positive ones, k communities show k − 1 eigenvalues.
    most += matrix.negative_weight > 0
    # With no signal, modularity is the only evidence left.
    most = max(FIRST_LOOK if signals.count < 2 else most, problem.pieces)
    most = min(most, len(embedding.spectrum.values))
    least = max(least, min(problem.pieces, most))
    return within_rank(problem, embedding, tuple(range(least, max(most, least) + 1)))


def within_rank(problem: Problem, embedding: Embedding, ks: tuple[int, ...]) -> Decomposition:
    small = "" if problem.operator.scale is None else ", without any small components,"
    ks = _up_to(embedding.spectrum.rank, ks, f"the rank of the matrix{small} allows")
    return Decomposition(embedding, ks, problem.unit, problem.pieces)


def _up_to(most: int, ks: tuple[int, ...], reason: str) -> tuple[int, ...]:
    if ks[0] > most:
        remedy = "Lower --k" if most >= 2 else "The graph cannot be split; check the input"
        raise InputError(f"k={ks[0]} is too many communities: {reason} at most {most}. {remedy}.")
    return tuple(k for k in ks if k <= most)
