"""`--levels`: the levels above the communities of `--k many`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.graph.labels import taken
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.membership.label_transfer import majorities, majority_labels
from wdcmm_dask.membership.solution import labels_by
from wdcmm_dask.membership.sparse_fit import SparseFit
from wdcmm_dask.methods.method import Job, WarmStart
from wdcmm_dask.partition.contraction import contract
from wdcmm_dask.partition.description_length import DescriptionLength
from wdcmm_dask.partition.objective import Objective
from wdcmm_dask.partition.resolution_sweep import SweepStep, move_from, sweep_resolutions
from wdcmm_dask.partition.sizes import community_sizes
from wdcmm_dask.partition.warm_start import INERTIA
from wdcmm_dask.selection.levels import significant_levels
from wdcmm_dask.selection.refinement import FittedChoice


def add_levels(job: Job, found: FittedChoice) -> FittedChoice:
    """Add the levels above the communities, and name the one that is nearest to `--k auto`."""
    fit, rows = found.solution.fit, found.solution.rows
    assert isinstance(fit, SparseFit)
    matrix, runner = job.matrix, job.matrix.runner
    warm = job.warm_start if job.warm_start and job.warm_start.ancestors is not None else None
    labels, scorer = labels_by(fit, runner, rows), DescriptionLength.of(matrix)
    sizes = community_sizes(runner, labels, fit.k)
    level, seed = contract(matrix, labels, fit.k).placed(), job.options.seed
    steps: Sequence[SweepStep] = []
    if warm:
        steps = _previous_levels(runner, warm, labels, fit.k)
    elif found.is_significant:
        steps = significant_levels(level, sweep_resolutions(level, seed), sizes, scorer.dispersion)
    inertia = np.inf if job.is_repeat else INERTIA if warm else 0
    ancestors = _refine_levels(level, steps, sizes, inertia, seed)
    tables = (np.append(own, np.int32(-1)) for own in ancestors)
    scores = [scorer.score(runner.map(taken, labels, table=table)) for table in tables]
    resolutions = [*(step.resolution for step in steps[::-1]), None]
    levels = [
        {"evidence": score.evidence, "resolution": resolution}
        for score, resolution in zip(scores, resolutions, strict=True)
    ]
    if warm:
        best = warm.run["best_level"]
    elif (preferred := found.choice.preferred_entropy) is None:
        best = int(np.argmax([score.score for score in scores]))
    else:
        best = int(np.argmin([abs(score.entropy - preferred) for score in scores]))
    fit = replace(fit, ancestors=np.array(ancestors)[:-1])
    record = {"levels": levels, "best_level": best}
    return replace(found, solution=replace(found.solution, fit=fit, evidence=record))


def _previous_levels(runner: Runner, warm: WarmStart, labels: Parts, k: int) -> list[SweepStep]:
    """Return the previous run's levels, the finest first, as labels of the k new communities."""
    assert warm.ancestors is not None
    olds = runner.gather(majority_labels(runner, labels, warm.labels, k))
    ancestors = np.pad(warm.ancestors, [(0, 0), (0, 1)], constant_values=-1)[:, olds]
    resolutions = [entry["resolution"] for entry in warm.run["levels"]]
    return list(map(SweepStep, ancestors, resolutions))[-2::-1]


def _refine_levels(
    level: Matrix, steps: Sequence[SweepStep], sizes: np.ndarray, inertia: float, seed: int
) -> list[np.ndarray]:
    """Return the ancestors of the nodes of `level`, the coarsest first. From the bottom up, each
    community begins in the group that holds most of its nodes, and may then move."""
    ancestors = [np.arange(level.nodes, dtype=np.int32)]
    for step in steps:
        known = step.labels >= 0
        pairs = ancestors[0][known].astype(np.int64) << 32 | step.labels[known]
        parents = majorities([(pairs, sizes[known])], level.nodes)
        if inertia < np.inf:
            parents = move_from(level, parents, Objective(step.resolution, 1.0, inertia), seed)
        parents = np.unique(parents, return_inverse=True)[1].astype(np.int32)
        ancestors.insert(0, parents[ancestors[0]])
        level = contract(level, level.send(parents))
    return ancestors
