"""`--warm-start`: the previous communities, revised, take the place of the candidates."""

from dataclasses import replace

import numpy as np

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.block import Block
from wdcmm_dask.membership.cone_sample import cone_of_shares
from wdcmm_dask.membership.dense_fit import DenseFit
from wdcmm_dask.membership.em import Steps, refine
from wdcmm_dask.membership.label_transfer import is_unchanged, successor_labels
from wdcmm_dask.membership.shares import Cover, Shares
from wdcmm_dask.membership.solution import Solution
from wdcmm_dask.methods.method import Job, WarmStart
from wdcmm_dask.methods.sparse_shares import size_limits
from wdcmm_dask.partition.dendrogram import DendrogramCut
from wdcmm_dask.partition.description_length import DescriptionLength
from wdcmm_dask.partition.objective import Objective
from wdcmm_dask.partition.warm_start import INERTIA, revise_many, run_where_quickest
from wdcmm_dask.selection.candidates import Candidate, revised_cuts, score_all
from wdcmm_dask.selection.chooser import MOST_UNASSIGNED, Choice
from wdcmm_dask.selection.decomposition import asked_ks, largest_k
from wdcmm_dask.selection.null_model import beats_rewiring
from wdcmm_dask.selection.refinement import FittedChoice
from wdcmm_dask.selection.sweep import modularities_of

_RUN_COLD = "Run once without --warm-start, which chooses anew."


def follow(job: Job) -> Choice:
    """Return the previous communities, after the moves, splits and merges that the edges demand."""
    warm, options = job.warm_start, job.options
    assert warm is not None
    is_many = options.is_many or (warm.is_sparse and options.is_auto)
    found, most = [] if is_many else _revise_few(job, warm), _largest_k(job, warm)
    if not found or (options.is_auto and found[0].fit.unassigned > MOST_UNASSIGNED):
        found = [_revise_partition(job, warm, warm.is_sparse)]
    elif options.is_auto and not job.is_repeat and 2 * max(each.k for each in found) > most:
        # So many communities may have outgrown the full model, as a cold run would find.
        whole = _revise_partition(job, warm, True)
        if whole.k > most and whole.score > _choose(found, warm).score:
            found = [whole]
    winner = max(found, key=lambda each: each.fit.modularity) if options.k else _choose(found, warm)
    reason = None if options.k else "The communities follow those of the previous result."
    return Choice.among(found, "assortative", winner, reason=reason)


def fit(job: Job, warm: WarmStart, choice: Choice) -> FittedChoice:
    """Fit the full model, from the previous shares."""
    matrix, (winner,) = job.matrix, choice.winners
    dense, rows = _resume_em(job, warm, winner)
    sweep = {winner.k: modularities_of(matrix, [(dense, rows)])[0]}
    cone, record = cone_of_shares(matrix, dense, rows), {"refined_k": [winner.k]}
    solution = Solution(dense, rows, "assortative", sweep, record, cone=cone)
    return FittedChoice(choice, winner, solution, winner.fit.is_significant)


def diagnose(job: Job, warm: WarmStart, found: FittedChoice) -> list[str]:
    (winner,) = found.choice.winners
    if winner.fit.evidence <= 0 and not beats_rewiring(job.matrix, job.options.seed):
        return [f"These communities describe the edges no better than chance does. {_RUN_COLD}"]
    if winner.labelling and not job.options.k and warm.k < winner.k == _largest_k(job, warm):
        return [f"The communities have grown to {winner.k}, and there may be more. {_RUN_COLD}"]
    return []


def _revise_partition(job: Job, warm: WarmStart, are_many: bool) -> Candidate:
    # A subdivision has no resolution of its own, so the best of the other scales is taken.
    scales = [each for each in warm.run.get("scales", ()) if each["objective"] != "subdivision"]
    scale = max(scales, key=lambda each: (each["chosen"], each.get("score", 0)), default=None)
    objective = Objective(scale["resolution"] if scale and are_many else 1.0, 1.0)
    if (resolution := job.options.own.get("resolution", "auto")) != "auto":
        objective = Objective(resolution)
    labels, undo = warm.labels, size_limits(job).undo_merges
    if not job.is_repeat:
        seed = job.options.seed
        labels = run_where_quickest(revise_many, job.matrix, labels, objective, seed, undo)
    return Candidate.of_labels(DescriptionLength.of(job.matrix), labels, objective)


def _revise_few(job: Job, warm: WarmStart) -> list[Candidate]:
    if job.is_repeat:
        cut = DendrogramCut(warm.k, np.append(warm.numbers, -1))
        return score_all(job.matrix, [(cut, warm.labels)])
    ks = asked_ks(job.matrix, job.options) if job.options.k else range(2, _largest_k(job, warm) + 1)
    return revised_cuts(job.matrix, warm.labels, ks, job.options.seed)


def _choose(found: list[Candidate], warm: WarmStart) -> Candidate:
    """Return the candidate with the highest score. The previous k stays if no candidate has
    evidence, or if the previous run already rejected the better one."""
    same = min(found, key=lambda each: abs(each.k - warm.k))
    best = max(found, key=lambda each: (each.fit.evidence > 0) * each.fit.score)
    before = dict(warm.run.get("evidence", ()))
    lead = before.get(best.k, 0) / kept if (kept := before.get(warm.k, 0)) > 0 else 0
    # A k that had more evidence then, and was not chosen, must gain anew.
    is_passed_over = lead > 1 and best.fit.evidence < (1 + INERTIA) * lead * same.fit.evidence
    return same if is_passed_over or best.fit.evidence <= 0 or best.score <= same.score else best


def _largest_k(job: Job, warm: WarmStart) -> int:
    """Return the largest k, which may stay above what a cold run would try."""
    return max(largest_k(job.matrix, job.options), 0 if warm.is_sparse else warm.k)


def _resume_em(job: Job, warm: WarmStart, start: Candidate) -> tuple[DenseFit, Parts]:
    """Run a few steps of EM from the previous shares. A node keeps those if they hardly change."""
    assert start.labelling is not None
    matrix, runner, k = job.matrix, job.matrix.runner, start.k
    labels, numbers = runner.map(start.labelling.labels, start.rows), warm.numbers
    if not job.is_repeat:
        numbers = runner.gather(successor_labels(runner, warm.labels, labels, warm.run["k"]))
    carried = runner.map(_as_rows, warm.shares, numbers=numbers, k=k)
    fit, weights = DenseFit.identity(k), np.ones((2, k))
    if warm.model and warm.model.rates is not None and np.count_nonzero(numbers >= 0) == k:
        olds = np.argsort(numbers)[-k:]
        positive, negative = warm.model.rates[:, olds][:, :, olds]
        fit = replace(fit, block_matrix=positive - negative, negative_rates=negative)
        weights = warm.model.weight_per_share()[:, olds]
    if job.is_repeat:
        return fit, carried
    rows = start.as_fit(matrix)[1]
    rows = runner.map(_starting_rows, rows, carried, labels, matrix.blocks, weights=weights)
    fit, rows = refine(matrix, rows, fit, Steps(exploring=0, polishing=4))
    rows = runner.map(_final_rows, rows, carried, matrix.blocks, fit=fit)
    return replace(fit, mixing=np.eye(k)), rows


def _as_rows(previous: Shares, numbers: np.ndarray, k: int) -> np.ndarray:
    cover = Cover(previous.cover.offsets, numbers[previous.cover.communities])
    return Shares(cover, previous.values).as_rows(k)


def _starting_rows(
    first: np.ndarray, carried: np.ndarray, labels: np.ndarray, block: Block, weights: np.ndarray
) -> np.ndarray:
    """Return EM's starting rows, as parts of each node's weight. A node that moved gets `first`."""
    stays = (carried.argmax(axis=1) == labels) & carried.any(axis=1)
    parts = carried * weights.astype(np.float32)[block.side_of_rows]
    return np.where(stays[:, None], parts, first[:, : carried.shape[1]])


def _final_rows(rows: np.ndarray, carried: np.ndarray, block: Block, fit: DenseFit) -> np.ndarray:
    shares, assigned = fit.shares(rows)
    kept = is_unchanged(np.einsum("ij->i", np.abs(shares - carried)), block)
    return np.where(kept[:, None], carried, shares) * assigned[:, None]
