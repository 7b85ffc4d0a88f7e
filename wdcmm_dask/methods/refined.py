"""Our own estimator of the model: ScD on a normalised matrix, as a start for EM."""

from dataclasses import replace

from wdcmm_dask.engine.stage import Stage
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.membership.corners import margin_option, starting_fits
from wdcmm_dask.membership.solution import Solution
from wdcmm_dask.methods.method import Job, Method
from wdcmm_dask.selection.candidates import Decomposition, decompose, decompose_to_noise
from wdcmm_dask.selection.sweep import Sweep, may_be_more
from wdcmm_dask.spectral.embedding import normalised_problem

#: `--k auto` takes fewer communities if they lose less than this part of the modularity.
_PARSIMONY = 0.03


def eigenpairs(job: Job) -> Decomposition:
    """1. Decompose S A S, in which no hub stands out. Without a k, the noise bounds it."""
    options = job.options
    problem = normalised_problem(job.matrix, options.seed, options.structure != "disassortative")
    return (decompose if options.k else decompose_to_noise)(problem, options)


def starts(job: Job, found: Decomposition) -> Sweep:
    """2. For each k, find the cone's corners in a band as wide as the noise."""
    embedding, margin = found.embedding, job.options.own["margin"]
    fits = starting_fits(job.matrix, embedding, found.ks, margin, job.options.seed)
    return Sweep(job.matrix, found, [(fit, embedding.vectors) for fit in fits], job.options)


def refine(job: Job, sweep: Sweep) -> Sweep:
    """3. Run EM for the Poisson model from the starts that could win."""
    sweep.refine(_slack(job))
    return sweep


def best_k(job: Job, sweep: Sweep) -> Solution:
    """4. Choose k by modularity, and say where the eigenvalues do not bear it out."""
    k = sweep.best(_slack(job))
    solution, found = sweep.solution(k, bool(job.options.k)), sweep.decomposition
    warnings = solution.warnings
    if not job.options.k and found.embedding.signals.more:
        warnings = [may_be_more(found.ks[-1]), *warnings]
    return replace(solution, warnings=_doubts(job.matrix, found, k) + warnings)


METHOD = Method(
    [
        Stage("solve", "Finding the leading eigenpairs", eigenpairs, kept_as="solve"),
        Stage("corners", "Finding the corners", starts),
        Stage("refine", "Refining the shares", refine),
        Stage("modularity", "Scoring the communities", best_k, kept_as="fit"),
    ],
    {"margin": margin_option("auto")},
)


def _slack(job: Job) -> float:
    return 0.0 if job.options.k else _PARSIMONY


def _doubts(matrix: Matrix, found: Decomposition, k: int) -> list[str]:
    signals, pieces = found.embedding.signals, found.pieces
    # One eigenvalue only tells of the degrees, unless the weights' signs are fairly balanced.
    lighter, heavier = sorted([matrix.positive_weight, matrix.negative_weight])
    if max(signals.count + (lighter > heavier / 3), pieces) < 2:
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
