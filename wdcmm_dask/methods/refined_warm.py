"""`refined` with `--warm-start`: last night's communities take the place of the eigenvectors."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.engine.stage import Stage
from wdcmm_dask.errors import InputError
from wdcmm_dask.graph.block import Block
from wdcmm_dask.membership.carrying import commonest_pairs, is_unchanged, successors
from wdcmm_dask.membership.cone_sample import cone_of_shares
from wdcmm_dask.membership.em import Steps, refine
from wdcmm_dask.membership.fit import DenseFit
from wdcmm_dask.membership.shares import Cover, Shares
from wdcmm_dask.membership.solution import Solution
from wdcmm_dask.methods.method import Job
from wdcmm_dask.partition.dendrogram import DendrogramCut
from wdcmm_dask.partition.description_length import DescriptionLength
from wdcmm_dask.selection.chooser import likeliest
from wdcmm_dask.selection.decomposition import asked_ks, most_k
from wdcmm_dask.selection.initialisation import Start
from wdcmm_dask.selection.sweep import may_be_more, modularities_of
from wdcmm_dask.selection.warm_start import starts_from


@dataclass(frozen=True, eq=False)
class _Followed:
    start: Start
    starts: dict[int, Start]


def follow(job: Job) -> _Followed:
    """1. Move, split, merge and found communities where the edges plainly ask for it."""
    assert job.warm_start is not None
    matrix, options, labels = job.matrix, job.options, job.warm_start.labels
    if job.is_repeat:
        warm = job.warm_start
        cut, rows = DendrogramCut(warm.k, np.append(warm.numbers, -1)), labels
        start = Start.of(cut, rows, *DescriptionLength.of(matrix).score_each([(cut, rows)]))
        return _Followed(start, {start.k: start})
    # One that is asked for may be any k. Otherwise it may stay above what a cold run would try.
    ks = asked_ks(matrix, options) if options.k else range(2, _most(job) + 1)
    starts = starts_from(matrix, labels, ks[0], ks[-1], options.seed)
    starts = {k: start for k, start in starts.items() if k in ks}
    if not starts:
        raise InputError(
            f"The --previous communities cannot be made into {ks[0]}. Leave --warm-start out."
        )
    if options.k:
        return _Followed(max(starts.values(), key=lambda start: start.score.modularity), starts)
    best = likeliest(starts.values(), matrix.linked_nodes)
    # Without any evidence there is no reason to change.
    return _Followed(best if best.evidence > 0 else starts.get(job.warm_start.k, best), starts)


def settle(job: Job, found: _Followed) -> Solution:
    """2. The shares, and what the evidence says of them."""
    matrix, start, k = job.matrix, found.start, found.start.k
    fit, rows = _shares(job, start)
    sweep = {each: own.score.modularity for each, own in found.starts.items()}
    (sweep[k],) = modularities_of(matrix, [(fit, rows)])
    evidence: dict[str, Any] = {
        "refined_k": [k],
        "start": "previous",
        "evidence": [[each, own.evidence] for each, own in found.starts.items()],
    }
    if not job.options.k:
        evidence["why_k"] = f"From the previous communities, k = {k} has the most evidence."
    warnings = [may_be_more(k)] if not job.options.k and k == _most(job) else []
    if start.evidence <= 0:
        warnings = [
            f"These {k} communities describe the edges no better than chance does. Run once "
            "without --warm-start, to see whether others do."
        ]
    cone = cone_of_shares(matrix, fit, rows)
    return Solution(fit, rows, "assortative", sweep, evidence, warnings, cone)


STAGES = [
    Stage("partition", "Following the previous communities", follow),
    Stage("refine", "Refining the shares", settle, kept_as="fit"),
]


def _most(job: Job) -> int:
    assert job.warm_start is not None
    most = most_k(job.matrix, job.options)
    return most if job.warm_start.run["block_matrix"] is None else max(most, job.warm_start.k)


def _shares(job: Job, start: Start) -> tuple[DenseFit, Parts]:
    """A few steps of EM from the previous shares. A node keeps those if they hardly change."""
    assert job.warm_start is not None
    matrix, runner, warm, k = job.matrix, job.matrix.runner, job.warm_start, start.k
    labels, numbers = runner.map(start.labelling.labels, start.rows), warm.numbers
    if not job.is_repeat:
        counts = commonest_pairs(runner, warm.labels, labels, warm.run["k"])
        numbers = runner.gather(runner.call(successors, counts, warm.run["k"]))
    carried = runner.map(_as_rows, warm.shares, numbers=numbers, k=k)
    fit, weights = DenseFit(np.eye(k), np.eye(k), None, of_largest=0.5), np.ones((2, k))
    if warm.model and warm.model.rates is not None and np.count_nonzero(numbers >= 0) == k:
        olds = np.argsort(numbers)[-k:]
        positive, negative = warm.model.rates[:, olds][:, :, olds]
        fit = replace(fit, block_matrix=positive - negative, negative_rates=negative)
        weights = warm.model.weight_per_share()[:, olds]
    if job.is_repeat:
        return fit, carried
    rows = start.as_fit(matrix)[1]
    rows = runner.map(_resumed, rows, carried, labels, matrix.blocks, weights=weights)
    fit, rows = refine(matrix, rows, fit, Steps(exploring=0, polishing=4))
    return replace(fit, mixing=np.eye(k)), runner.map(_held, rows, carried, matrix.blocks, fit=fit)


def _as_rows(previous: Shares, numbers: np.ndarray, k: int) -> np.ndarray:
    cover = Cover(previous.cover.offsets, numbers[previous.cover.communities])
    return Shares(cover, previous.values).as_rows(k)


def _resumed(
    first: np.ndarray, carried: np.ndarray, labels: np.ndarray, block: Block, weights: np.ndarray
) -> np.ndarray:
    """EM's rows are parts of a node's weight. One that has moved begins from its neighbours."""
    stays = (carried.argmax(axis=1) == labels) & carried.any(axis=1)
    parts = carried * weights.astype(np.float32)[block.side_of_rows]
    return np.where(stays[:, None], parts, first[:, : carried.shape[1]])


def _held(rows: np.ndarray, carried: np.ndarray, block: Block, fit: DenseFit) -> np.ndarray:
    shares, assigned = fit.shares(rows)
    kept = is_unchanged(np.einsum("ij->i", np.abs(shares - carried)), block)
    return np.where(kept[:, None], carried, shares) * assigned[:, None]
