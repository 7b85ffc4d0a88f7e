"""Fit the sparse model: a node is in a few communities, and P is diagonal plus a background."""

from dataclasses import replace

import numpy as np

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.components import alone, connected_parts
from wdcmm_dask.membership.label_transfer import majority_labels, successor_labels
from wdcmm_dask.membership.shares import Shares, labels_of
from wdcmm_dask.membership.solution import Solution, labels_by
from wdcmm_dask.membership.sparse_fit import as_sparse_fit
from wdcmm_dask.methods.method import Job
from wdcmm_dask.partition.description_length import DescriptionLength
from wdcmm_dask.partition.sizes import drop_small, merge_small
from wdcmm_dask.partition.sparse_em import SparseEM
from wdcmm_dask.partition.subdivision import Subdivision
from wdcmm_dask.partition.subgraphs import divided, larger_than
from wdcmm_dask.selection.candidates import Candidate
from wdcmm_dask.selection.chooser import Choice
from wdcmm_dask.selection.refinement import FittedChoice
from wdcmm_dask.selection.sweep import modularities_of
from wdcmm_dask.spec.options import MAX_NODES


def fit(job: Job, choice: Choice) -> FittedChoice:
    matrix, runner = job.matrix, job.matrix.runner
    winner = choice.winners[0] if choice.winners else None
    shares, background = _fit_shares(job, winner)
    sparse, rows = as_sparse_fit(matrix, shares)
    if choice.broad:
        broad = majority_labels(runner, labels_by(sparse, runner, rows), choice.broad, sparse.k)
        sparse = replace(sparse, broad_labels=runner.gather(broad))
    sweep = {sparse.k: modularities_of(matrix, [(sparse, rows)])[0]}
    solution = Solution(sparse, rows, "assortative", sweep, background=background)
    return FittedChoice(choice, winner, solution, bool(winner and winner.fit.is_significant))


def size_limits(job: Job) -> Subdivision:
    limits = job.options.own.get("min_size", 1), job.options.own.get("max_size", MAX_NODES)
    return Subdivision(job.options.seed, False, *limits)


def _fit_shares(job: Job, winner: Candidate | None) -> tuple[Parts, float]:
    """Return each block's `Shares`, and the part of the weight that ignores the communities."""
    matrix, runner, warm, own = job.matrix, job.matrix.runner, job.warm_start, job.options.own
    if winner is None:
        return runner.map(Shares.pure, runner.map(np.zeros_like, alone(matrix))), 0.0
    if warm and warm.model and job.is_repeat:
        return warm.shares, warm.model.background
    labels, has_evidence = winner.rows, winner.fit.is_significant
    scorer = DescriptionLength.of(matrix)
    if "levels" in own and has_evidence:
        # The finest level is as fine as each community's own edges support.
        divide = Subdivision(job.options.seed, is_warm=bool(warm))
        labels = divided(matrix, labels, divide, larger_than(runner, labels, divide.above))[0]
    em, shares = SparseEM(matrix, winner.fit.background, scorer.dispersion.variance), None
    # With fixed labels, EM cannot undo the previous run's splits.
    keeps_labels = warm and {"levels", "max_size"} & set(own)
    if own.get("resolution", "auto") == "auto" and has_evidence and not keeps_labels:
        shares = em.fit_with_relabelling(labels, _previous_shares(job, labels))
        # In a dense graph, EM may dissolve all communities into one.
        if scorer.score(moved := labels_of(runner, shares)).is_significant:
            labels = moved
        else:
            shares = None
    labels = labels if shares else connected_parts(matrix, labels)[0]
    if (finer := _enforce_size_limits(job, labels)) is not labels or not shares:
        shares = _previous_shares(job, finer) if keeps_labels else shares
        shares = em.fit_with_fixed_labels(finer, shares)
    if least := own.get("min_size"):
        shares = drop_small(runner, shares, least)
    return shares, em.background


def _enforce_size_limits(job: Job, labels: Parts) -> Parts:
    """Return labels that keep to the limits on size; `labels` itself if they already do."""
    matrix, subdivision = job.matrix, size_limits(job)
    if (least := subdivision.least) > 1:
        # Ignore --max-size here: a fragment is better off in a large community that is then split.
        labels = merge_small(matrix, labels, least, MAX_NODES)
    if subdivision.above >= matrix.nodes:
        return labels
    chosen = larger_than(matrix.runner, labels, subdivision.above)
    finer, new = divided(matrix, labels, subdivision, chosen)
    if new and least > 1:
        return merge_small(matrix, finer, least, subdivision.most)
    return finer if new else labels


def _previous_shares(job: Job, labels: Parts) -> Parts | None:
    """Return the previous shares, renumbered to match `labels`; None unless they are sparse."""
    runner, warm = job.matrix.runner, job.warm_start
    if warm is None or not warm.is_sparse:
        return None
    numbers = successor_labels(runner, warm.labels, labels, warm.run["k"])
    return runner.map(Shares.renumbered, warm.shares, numbers=numbers)
