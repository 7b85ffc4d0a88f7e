"""`--seeds`: change a fit no more than it takes to give each label a community of its own."""

from dataclasses import replace
from typing import Any

import numpy as np

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.errors import InputError
from wdcmm_dask.footprint import Footprint
from wdcmm_dask.graph.labels import count_labels
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.graph.seeds import Pinned, Seeds
from wdcmm_dask.membership.cone_sample import cone_of_shares
from wdcmm_dask.membership.dense_fit import DenseFit
from wdcmm_dask.membership.em import FROM_PARTITION, refine
from wdcmm_dask.membership.shares import Shares
from wdcmm_dask.membership.solution import Fitted, Solution, labels_by
from wdcmm_dask.membership.sparse_fit import SparseFit, as_sparse_fit, number_labels
from wdcmm_dask.methods.method import Job
from wdcmm_dask.partition.dendrogram import DendrogramCut, first_shares
from wdcmm_dask.partition.description_length import DescriptionLength
from wdcmm_dask.partition.louvain import ROUNDS_DOWN
from wdcmm_dask.partition.objective import Objective
from wdcmm_dask.partition.parallel_moves import move_together
from wdcmm_dask.partition.seeding import apply_claims, find_claims
from wdcmm_dask.partition.sparse_em import SparseEM
from wdcmm_dask.selection.refinement import FittedChoice
from wdcmm_dask.selection.sweep import modularities_of
from wdcmm_dask.spec.options import MAX_FEW


def fit_to_seeds(job: Job, found: FittedChoice) -> FittedChoice:
    """Return the fit in which the seeds of each label have one `community` to themselves."""
    matrix, seeds, solution, k = job.matrix, job.seeds, found.solution, found.solution.fit.k
    assert seeds is not None
    if not len(seeds.labels):
        return found
    labels = labels_by(solution.fit, matrix.runner, solution.rows)
    least, most = job.options.k_bounds
    claims = find_claims(matrix, labels, k, seeds, least)
    if claims.is_one_to_one(len(seeds.labels)):
        communities = claims.communities[np.argsort(claims.groups)][seeds.groups]
        if np.array_equal(communities, seeds.values_at(matrix, labels)):
            return found
        return replace(found, solution=_pin_seeds(matrix, solution, seeds, communities))

    if solution.structure == "disassortative":
        raise InputError(
            f"The edges run between {k} groups, and not within them. Seeds can name such groups, "
            "but not join or divide them. Give each label the seeds of one group, or give "
            "--structure assortative."
        )
    # Among many communities, modularity would undo small ones that another objective has found.
    claimants = np.bincount(claims.communities, minlength=k)
    is_open = np.append(claimants > (1 if solution.fit.is_many else -1), False)
    movable = matrix.runner.map(_is_movable, labels, seeds.by_block(matrix), is_open=is_open)
    labels, new_k = apply_claims(matrix, labels, k, seeds, claims, most)
    scorer = DescriptionLength.of(matrix)
    score = scorer.score(labels)
    labels, new_k = _move_free_nodes(job, movable, labels, new_k, Objective(score.resolution, 1.0))
    if solution.fit.is_many or new_k > max(MAX_FEW, *job.options.k or [0]):
        em = SparseEM(matrix, score.background, scorer.dispersion.variance)
        solution = _fit_sparse(matrix, labels, new_k, em)
    else:
        solution = _fit_dense(matrix, labels, new_k)
    solution = _pin_seeds(matrix, solution, seeds, seeds.groups)
    reason = f"The edges alone give {k:,}. Those were joined and divided to suit the seeds."
    choice = replace(found.choice, reason=reason, weighed=[])
    is_significant = found.is_significant or score.is_significant
    return FittedChoice(choice, found.winner, solution, is_significant, is_changed_by_seeds=True)


def _move_free_nodes(
    job: Job, movable: Parts, labels: Parts, k: int, objective: Objective
) -> tuple[Parts, int]:
    """Return the labels after rounds of moves, and how many. The seeds' labels stay as they are."""
    matrix, runner, seed = job.matrix, job.matrix.runner, job.options.seed
    # The unassigned nodes are a last community, which they cannot leave and none can join.
    start = runner.map(np.mod, labels, [np.int32(k + 1)] * len(labels))
    moved, _ = move_together(matrix, objective, start, k + 1, ROUNDS_DOWN, seed, movable=movable)
    moved = runner.map(_keep_unassigned, moved, labels)
    count = count_labels(runner, moved)
    return (moved, count) if count >= job.options.k_bounds[0] else (labels, k)


def _is_movable(labels: np.ndarray, pinned: Pinned, is_open: np.ndarray) -> np.ndarray:
    return is_open[labels] & (np.bincount(pinned.rows, minlength=len(labels)) == 0)


def _keep_unassigned(moved: np.ndarray, before: np.ndarray) -> np.ndarray:
    return np.where(before < 0, before, moved)


def _fit_sparse(matrix: Matrix, labels: Parts, k: int, em: SparseEM) -> Solution:
    """Return shares that keep these labels. The fit's communities are the labels themselves."""
    labels = matrix.runner.map(np.mod, labels, [np.int32(k + 1)] * len(labels))
    _, rows = as_sparse_fit(matrix, em.fit_with_fixed_labels(labels))
    fit = SparseFit(k + 1, np.arange(k + 1, dtype=np.int32))
    return Solution(fit, rows, "assortative", {}, background=em.background)


def _fit_dense(matrix: Matrix, labels: Parts, k: int) -> Solution:
    Footprint.solving(matrix.size, k, is_rough=True).admit(matrix.runner)
    rows = first_shares(matrix, DendrogramCut(k, np.append(np.arange(k), -1)), labels)
    fit, rows = refine(matrix, rows, DenseFit.identity(k), FROM_PARTITION)
    cone = cone_of_shares(matrix, fit, rows)
    return Solution(fit, rows, "assortative", {}, {"refined_k": [k]}, cone=cone)


def _pin_seeds(
    matrix: Matrix, solution: Solution, seeds: Seeds, communities: np.ndarray
) -> Solution:
    """Return the solution in which each seed that lay elsewhere is wholly in its community."""
    runner, fit = matrix.runner, solution.fit
    rows = runner.map(_pin_rows, solution.rows, seeds.by_block(matrix, communities), fit=fit)
    if isinstance(fit, DenseFit):
        fit = replace(fit, mixing=np.eye(fit.k))
    else:
        fit, rows = number_labels(runner, rows)
    sign = 1 if solution.structure == "assortative" else -1
    sweep = solution.sweep | {fit.k: sign * modularities_of(matrix, [(fit, rows)])[0]}
    return replace(solution, fit=fit, rows=rows, sweep=sweep)


def _pin_rows(rows: Any, pinned: Pinned, fit: Fitted) -> np.ndarray | Shares:
    shares = fit.memberships(rows)
    labels = shares.labels.copy()
    labels[pinned.rows] = pinned.values
    is_moved = labels != shares.labels
    if shares.every is None:
        return Shares.pure(labels).where(is_moved, shares)
    every = shares.every * shares.assigned[:, None]
    every[is_moved] = np.arange(fit.k) == labels[is_moved, None]
    return every
