"""`refined` with `--warm-start`: last night's communities take the place of the eigenvectors."""

from dataclasses import dataclass, replace

import numpy as np

from wdcmm_dask.engine.stage import Stage
from wdcmm_dask.errors import InputError
from wdcmm_dask.membership.cone_sample import cone_of_shares
from wdcmm_dask.membership.em import Steps, refine
from wdcmm_dask.membership.fit import DenseFit
from wdcmm_dask.membership.solution import Solution
from wdcmm_dask.methods.method import Job
from wdcmm_dask.selection.decomposition import asked_ks, most_k
from wdcmm_dask.selection.initialisation import Start
from wdcmm_dask.selection.survey import paying
from wdcmm_dask.selection.sweep import may_be_more, modularities_of
from wdcmm_dask.selection.warm_start import starts_from

#: A node's community of last night ties with the leading one if it has this part of its share.
_TIED = 0.7


@dataclass(frozen=True, eq=False)
class _Followed:
    start: Start
    starts: dict[int, Start]


def follow(job: Job) -> _Followed:
    """1. Move, split, merge and found communities where the edges plainly ask for it."""
    assert job.warm_start is not None
    matrix, options, labels = job.matrix, job.options, job.warm_start.labels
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
    best = paying(starts.values(), matrix.linked_nodes)
    # Without any evidence there is no reason to change.
    return _Followed(best if best.evidence > 0 else starts.get(job.warm_start.k, best), starts)


def settle(job: Job, found: _Followed) -> Solution:
    """2. A few steps of EM give the shares. A node that is torn keeps its community."""
    matrix, start, k = job.matrix, found.start, found.start.k
    first, first_rows = start.as_fit(matrix)
    fit, rows = refine(matrix, first_rows, first, Steps(exploring=0, polishing=4))
    rows = matrix.runner.map(_with_ties_kept, rows, first_rows, fit=fit, first=first)
    fit = replace(fit, mixing=np.eye(k))
    sweep = {each: own.score.modularity for each, own in found.starts.items()}
    (sweep[k],) = modularities_of(matrix, [(fit, rows)])
    evidence = {
        **{"eigenvalues": [], "residuals": [], "noise_edge": 0.0},
        **{"refined_k": [k], "start": "previous"},
        "evidence": [[each, own.evidence] for each, own in found.starts.items()],
    }
    warnings = [may_be_more(k)] * (not job.options.k and k == _most(job))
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


def _with_ties_kept(
    rows: np.ndarray, first_rows: np.ndarray, fit: DenseFit, first: DenseFit
) -> np.ndarray:
    """The shares, of which two that tie are evened out, with the first community just ahead."""
    (shares, assigned), labels = fit.shares(rows), first.labels(first_rows)
    nodes, leaders = np.arange(len(shares)), shares.argmax(axis=1)
    own, top = shares[nodes, labels], shares[nodes, leaders]
    torn = np.flatnonzero((labels >= 0) & (labels != leaders) & (own >= _TIED * top))
    middle = (own + top)[torn] / 2
    shares[torn, labels[torn]], shares[torn, leaders[torn]] = 1.002 * middle, 0.998 * middle
    return shares * assigned[:, None]
