"""Give the communities of each level their final numbers."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wdcmm_dask.graph.graph import LoadedGraph
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.membership.solution import Fitted, Solution
from wdcmm_dask.membership.sparse_fit import SparseFit, levels_above
from wdcmm_dask.methods.method import Job
from wdcmm_dask.results.alignment import Alignment, align
from wdcmm_dask.results.join import Joined, check_fits, nearest_level
from wdcmm_dask.results.lineage import Replaced
from wdcmm_dask.results.tables import Tally, tally
from wdcmm_dask.selection.sweep import modularities_of
from wdcmm_dask.spec.options import MAX_K
from wdcmm_dask.spec.results import FEW

#: A previous result that agrees less than this with the new one may be of another graph.
_USUAL_AGREEMENT = 0.5


@dataclass(frozen=True, eq=False)
class Numbered:
    solution: Solution
    totals: Tally
    #: Community c was the method's `order[c]`; −1 is a number that no community has.
    order: np.ndarray
    alignment: Alignment | None


def number_levels(
    graph: LoadedGraph, job: Job, solution: Solution, joined: Joined | None
) -> list[Numbered]:
    """Return the levels, coarsest first, numbered by size or else as in the previous result."""
    runner, has_levels = graph.matrix.runner, "levels" in solution.evidence
    own = nearest_level(runner, joined, solution.fit.k) if joined and has_levels else joined
    finest = _number_level(graph, job, solution, joined if job.warm_start else own)
    if joined and finest.alignment and finest.alignment.agreement < _USUAL_AGREEMENT:
        check_fits(job.matrix, joined)
    if not isinstance(fit := finest.solution.fit, SparseFit):
        return [finest]
    levels = []
    for at, coarse in enumerate(levels_above(fit)):
        own = joined and nearest_level(runner, joined, coarse.k, at if job.warm_start else None)
        levels.append(_number_level(graph, job, replace(solution, fit=coarse, sweep={}), own))
    return [*levels, finest]


def match_replaced(graph: LoadedGraph, levels: Sequence[Numbered], replaced: Joined) -> Replaced:
    """Match the communities of each level with those of the result that the run replaces."""
    lineages = []
    for level in levels:
        rows, fit = level.solution.rows, level.solution.fit
        found = align(graph, rows, fit, nearest_level(graph.matrix.runner, replaced, fit.k), 0)
        lineages.append(found.heritage.lineages[np.argsort(found.order)])
    return Replaced(replaced.previous.run["lineages"], lineages)


def _number_level(
    graph: LoadedGraph, job: Job, solution: Solution, joined: Joined | None
) -> Numbered:
    matrix, fit = job.matrix, solution.fit
    totals = _sum_tallies(matrix, solution)
    volumes = totals.volumes.sum(axis=(0, 1)).astype(np.float32)
    order = np.lexsort((-volumes, -totals.mass.round(3), -totals.members))
    most = _max_k(job, fit)
    alignment = align(graph, solution.rows, fit.renumbered(order), joined, most) if joined else None
    order = np.append(order, -1)[alignment.order] if alignment else order
    if len(order) == fit.k:
        solution, totals = replace(solution, fit=fit.renumbered(order)), totals.renumbered(order)
    else:
        solution = _renumber_with_gaps(matrix, solution, order)
        totals = _sum_tallies(matrix, solution)
    return Numbered(solution, totals, order, alignment)


def _max_k(job: Job, fit: Fitted) -> float:
    """Return how far k may grow, by unused numbers, so that communities can keep their own."""
    if not job.warm_start or len(job.options.k or ()) == 1:
        return 0
    if job.options.k:
        return MAX_K
    return np.inf if fit.block_matrix is None and job.options.k_as_given != "few" else FEW


def _sum_tallies(matrix: Matrix, solution: Solution) -> Tally:
    tallies = matrix.runner.map(
        tally, solution.rows, matrix.blocks, matrix.degrees, fit=solution.fit
    )
    return matrix.runner.gather(matrix.runner.reduce(operator.add, tallies))


def _renumber_with_gaps(matrix: Matrix, solution: Solution, order: np.ndarray) -> Solution:
    """Return the renumbered solution. Its k, and so the 1/k for membership, counts the gaps."""
    fit = solution.fit.renumbered(order)
    (modularity,) = modularities_of(matrix, [(fit, solution.rows)])
    refined = {"refined_k": [fit.k]} if solution.evidence.get("refined_k") else {}
    return replace(
        solution, fit=fit, sweep={fit.k: modularity}, evidence=solution.evidence | refined
    )
