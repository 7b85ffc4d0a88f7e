"""From a matrix to the winning fit: one decomposition, a fit for each k, and a choice."""

from dataclasses import dataclass

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.errors import InputError
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.membership.comparison.methods import (
    POSITIVE_METHODS,
    comparison_fits,
    comparison_problem,
)
from wdcmm_dask.membership.fit import Fit
from wdcmm_dask.membership.outline import Cone, sampled_cone
from wdcmm_dask.membership.scd import paper_fits, starting_fits
from wdcmm_dask.options import CONE_METHODS, FitOptions
from wdcmm_dask.progress import Progress
from wdcmm_dask.quality.sweep import Sweep
from wdcmm_dask.spectral.eigenpairs import Spectrum
from wdcmm_dask.spectral.embedding import Embedding, Problem, normalised_problem, raw_problem
from wdcmm_dask.spectral.signals import Signals

#: `--k auto` looks at this many eigenpairs first, and at more if all are above the noise.
_FIRST_LOOK = 16
_SECOND_LOOK_SMALL, _SECOND_LOOK_LARGE, _SMALL_NODES = 64, 32, 100_000
#: Where the signals go on even then, no k is the true one, and these are tried.
_LADDER = (2, 3, 4, 6, 8, 12, 16, 24, 32)
#: `--k auto` takes fewer communities if they lose less than this part of the modularity.
_PARSIMONY = 0.03
_TOO_FEW_POSITIVE = "{} needs {} positive eigenvalues, and this graph has fewer."


@dataclass(frozen=True, eq=False)
class Decomposition:
    embedding: Embedding
    #: The values of k that remain to be tried.
    ks: tuple[int, ...]
    unit: float
    pieces: int


@dataclass(frozen=True, eq=False)
class Solution:
    fit: Fit
    #: The row parts that `fit` turns into memberships.
    rows: Parts
    structure: str
    #: The modularity of each k that was tried, and the k that were refined.
    sweep: dict[int, float]
    refined: list[int]
    #: The spectrum and its noise edge; times `unit`, they are those of the decomposed matrix.
    spectrum: Spectrum
    noise_edge: float
    unit: float
    warnings: list[str]
    #: None if the solution comes from a checkpoint that has none.
    cone: Cone | None = None


def decompose(matrix: Matrix, options: FitOptions, progress: Progress) -> Decomposition:
    linked = matrix.linked_nodes
    ks = _up_to(linked - 1, _asked(options), f"{linked:,} nodes with edges allow")
    with progress.stage("solve", "Finding the leading eigenpairs"):
        if options.method == "refined":
            positive = options.structure != "disassortative"
            problem = normalised_problem(matrix, options.seed, prefer_positive=positive)
        elif options.method == "scd":
            problem = raw_problem(matrix, options.seed)
        else:
            problem = comparison_problem(matrix, options.method, options.seed)
        embedding = problem.embed(ks[-1])
        if _is_automatic(options):
            embedding, ks = _plausible_ks(problem, embedding)
    small = ", without any small components," if options.method == "refined" else ""
    if options.method in POSITIVE_METHODS and embedding.spectrum.rank < ks[0]:
        raise InputError(_TOO_FEW_POSITIVE.format(options.method, ks[0]) + " Use another --method.")
    ks = _up_to(embedding.spectrum.rank, ks, f"the rank of the matrix{small} allows")
    return Decomposition(embedding, ks, problem.unit, problem.pieces)


def solve(
    matrix: Matrix, decomposition: Decomposition, options: FitOptions, progress: Progress
) -> Solution:
    embedding, ks = decomposition.embedding, decomposition.ks
    refined, automatic = options.method == "refined", _is_automatic(options)
    with progress.stage("corners", "Finding the corners"):
        if options.method in CONE_METHODS:
            find_fits = starting_fits if refined else paper_fits
            found = find_fits(matrix, embedding, ks, options.margin, options.seed)
            fits = [(fit, embedding.vectors) for fit in found]
        else:
            fits = comparison_fits(matrix, embedding, ks, options.method, options.seed)
    sweep = Sweep(matrix, embedding, fits, options.structure)
    slack = _PARSIMONY if automatic else 0.0
    if refined:
        with progress.stage("refine", "Refining the shares"):
            sweep.refine(slack)
    with progress.stage("modularity", "Scoring the communities"):
        k = sweep.best(slack)

    signals = embedding.signals
    warnings = _doubts(matrix, signals, decomposition.pieces, k) if refined else []
    if options.method in POSITIVE_METHODS and embedding.spectrum.values[k - 1] <= 0:
        warnings.append(
            _TOO_FEW_POSITIVE.format(options.method, k) + " Do not rely on these communities."
        )
    if signals.more if automatic else len(ks) > 1 and k == _asked(options)[-1]:
        warnings.append(
            f"The largest k that was tried is {ks[-1]}, and there may be more communities. "
            f"Try --k {ks[-1]}:{2 * ks[-1]}."
        )
    return Solution(
        *sweep.fits[k],
        sweep.structure,
        sweep.scores,
        sorted(sweep.refined),
        embedding.spectrum,
        signals.edge,
        decomposition.unit,
        warnings,
        sampled_cone(matrix, embedding, *fits[ks.index(k)]),
    )


def _asked(options: FitOptions) -> tuple[int, ...]:
    return options.k or tuple(range(2, _FIRST_LOOK + 1))


def _is_automatic(options: FitOptions) -> bool:
    # The paper's method knows of no other evidence for k than modularity.
    return options.k is None and options.method == "refined"


def _plausible_ks(problem: Problem, embedding: Embedding) -> tuple[Embedding, tuple[int, ...]]:
    """The values of k that the eigenvalues leave open, for modularity to choose among."""
    matrix = problem.operator.matrix
    further = _SECOND_LOOK_SMALL if matrix.nodes <= _SMALL_NODES else _SECOND_LOOK_LARGE
    further = min(further, matrix.linked_nodes - 1)
    if max(embedding.signals.count, problem.pieces) >= _FIRST_LOOK and further > _FIRST_LOOK:
        embedding = problem.embed(further)
    signals = embedding.signals
    if signals.more:
        return embedding, _LADDER
    least, most = (
        (signals.strong,) * 2 if signals.gap and signals.strong > 1 else (2, signals.count)
    )
    # Where negative edges cancel the positive ones, k communities show k − 1 eigenvalues.
    most += matrix.negative_weight > 0
    # With no signal, modularity is the only evidence left.
    most = max(_FIRST_LOOK if signals.count < 2 else most, problem.pieces)
    most = min(most, len(embedding.spectrum.values))
    least = max(least, min(problem.pieces, most))
    return embedding, tuple(range(least, max(most, least) + 1))


def _doubts(matrix: Matrix, signals: Signals, pieces: int, k: int) -> list[str]:
    # One eigenvalue only tells of the degrees, unless the weights' signs are fairly balanced.
    lighter, heavier = sorted([matrix.positive_weight, matrix.negative_weight])
    communities = signals.count + (lighter > heavier / 3)
    if max(communities, pieces) < 2:
        return [
            "No community structure stands above the noise: a random graph with these degrees "
            "and weights has eigenvalues as large. Do not rely on these communities."
        ]
    if k > max(signals.count + (lighter > 0), pieces):
        return [
            f"Only {signals.count} eigenvalues stand above the noise, so some of the {k} "
            "communities may be chance divisions. Try --k auto."
        ]
    return []


def _up_to(most: int, ks: tuple[int, ...], reason: str) -> tuple[int, ...]:
    if ks[0] > most:
        remedy = "Lower --k" if most >= 2 else "The graph cannot be split; check the input"
        raise InputError(f"k={ks[0]} is too many communities: {reason} at most {most}. {remedy}.")
    return tuple(k for k in ks if k <= most)
