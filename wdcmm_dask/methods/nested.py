"""`--levels`: the levels above the communities of `--k many`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.labels import taken, totals_by_label
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.membership.carrying import commonest_pairs, majorities
from wdcmm_dask.membership.solution import labels_by
from wdcmm_dask.membership.sparse_fit import SparseFit
from wdcmm_dask.methods.method import Job
from wdcmm_dask.partition.contraction import contract
from wdcmm_dask.partition.description_length import DescriptionLength
from wdcmm_dask.partition.dispersion import dispersion_of
from wdcmm_dask.partition.ladder import Rung, followed, ladder
from wdcmm_dask.partition.objective import Objective
from wdcmm_dask.partition.warm_start import INERTIA
from wdcmm_dask.selection.initialisation import SMALL_NONZEROS
from wdcmm_dask.selection.levels import supported


@dataclass(frozen=True, eq=False)
class Levels:
    #: As in `SparseFit`.
    ancestors: np.ndarray
    #: Fields of run.json.
    run: dict[str, Any]


def levels_of(job: Job, fit: SparseFit, rows: Parts, has_evidence: bool) -> Levels:
    matrix, runner, warm = job.matrix, job.matrix.runner, job.warm_start
    labels, scorer = labels_by(fit, runner, rows), DescriptionLength.of(matrix)
    sizes = runner.gather(totals_by_label(runner, runner.map(_assigned, labels), None, fit.k))
    level, seed = contract(matrix, labels, fit.k).placed(), job.options.seed
    rungs: Sequence[Rung] = []
    if warm and warm.ancestors is not None:
        olds = runner.call(majorities, commonest_pairs(runner, labels, warm.labels, fit.k), fit.k)
        before = np.pad(warm.ancestors, [(0, 0), (0, 1)], constant_values=-1)[
            :, runner.gather(olds)
        ]
        resolutions = [entry["resolution"] for entry in warm.run["levels"]]
        rungs = list(map(Rung, before, resolutions))[-2::-1]
    elif has_evidence:
        rungs = supported(level, ladder(level, seed), sizes, scorer.dispersion)
    inertia = np.inf if job.is_repeat else INERTIA if warm and warm.ancestors is not None else 0
    ancestors = _settled(level, rungs, sizes, inertia, seed)
    levels: list[dict[str, Any]] = []
    resolutions = [*(rung.resolution for rung in rungs[::-1]), None]
    for own, resolution in zip(ancestors, resolutions, strict=True):
        score = scorer.score(runner.map(taken, labels, table=np.append(own, np.int32(-1))))
        levels.append({"evidence": score.evidence, "resolution": resolution})
    best = int(np.argmax([level["evidence"] for level in levels]))
    return Levels(np.array(ancestors)[:-1], {"levels": levels, "best_level": best})


def advice(job: Job, fit: SparseFit, rows: Parts, evidence: float) -> list[str]:
    """For a plain run of `--k many` on a graph so small that a look costs next to nothing."""
    matrix, is_plain = job.matrix, job.options.own == {"resolution": "auto"} and not job.warm_start
    if not (is_plain and evidence > 0 and matrix.nonzeros <= SMALL_NONZEROS):
        return []
    labels = labels_by(fit, matrix.runner, rows)
    if not matrix.runner.gather(matrix.in_one_task(_has_levels, labels, fit.k, job.options.seed)):
        return []
    return ["These communities lie within broader ones, and --levels finds every scale in one run."]


def _has_levels(whole: Matrix, parts: Parts, k: int, seed: int) -> bool:
    labels = np.concatenate(parts)
    level, sizes = contract(whole, [labels], k), np.bincount(_assigned(labels), minlength=k)
    return bool(supported(level, ladder(level, seed), sizes, dispersion_of(whole)[1]))


def _settled(
    level: Matrix, rungs: Sequence[Rung], sizes: np.ndarray, inertia: float, seed: int
) -> list[np.ndarray]:
    """The ancestors of the nodes of `level`, the coarsest first. From the bottom up, each community
    begins where the rung has most of its nodes, and may move."""
    ancestors = [np.arange(level.nodes, dtype=np.int32)]
    for rung in rungs:
        known = rung.labels >= 0
        pairs = ancestors[0][known].astype(np.int64) << 32 | rung.labels[known]
        parents = majorities([(pairs, sizes[known])], level.nodes)
        if inertia < np.inf:
            parents = followed(level, parents, Objective(rung.resolution, 1.0, inertia), seed)
        parents = np.unique(parents, return_inverse=True)[1].astype(np.int32)
        ancestors.insert(0, parents[ancestors[0]])
        level = contract(level, level.send(parents))
    return ancestors


def _assigned(labels: np.ndarray) -> np.ndarray:
    return labels[labels >= 0]
