"""`--levels`: the levels above the communities of `--k many`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.labels import taken, totals_by_label
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.membership.carrying import majorities, pair_counts
from wdcmm_dask.membership.solution import labels_by
from wdcmm_dask.membership.sparse_fit import SparseFit
from wdcmm_dask.methods.method import Job
from wdcmm_dask.partition.contraction import contract
from wdcmm_dask.partition.description_length import DescriptionLength
from wdcmm_dask.partition.ladder import Rung, followed, ladder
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
    rungs: Sequence[Rung] = []
    if warm and warm.ancestors is not None:
        rungs = list(_as_before(job, contract(matrix, labels, fit.k), labels, sizes))
    elif has_evidence:
        level = contract(matrix, labels, fit.k).placed()
        rungs = supported(level, ladder(level, job.options.seed), sizes, scorer.dispersion)

    ancestors = [np.arange(fit.k, dtype=np.int32)]
    for rung in rungs:
        ancestors.insert(0, rung.parents[ancestors[0]])
    levels: list[dict[str, Any]] = []
    resolutions = [*(rung.resolution for rung in rungs[::-1]), None]
    for own, resolution in zip(ancestors, resolutions, strict=True):
        score = scorer.score(runner.map(taken, labels, table=np.append(own, np.int32(-1))))
        levels.append({"evidence": score.evidence, "resolution": resolution})
    best = int(np.argmax([level["evidence"] for level in levels]))
    return Levels(np.array(ancestors)[:-1], {"levels": levels, "best_level": best})


def _as_before(job: Job, level: Matrix, labels: Parts, sizes: np.ndarray) -> Iterator[Rung]:
    """Each community begins in the previous parent of most of its nodes."""
    runner, warm = level.runner, job.warm_start
    assert warm is not None
    assert warm.ancestors is not None
    counts = runner.map(pair_counts, labels, warm.labels)
    olds = runner.gather(runner.call(majorities, counts, level.nodes))
    current = np.arange(level.nodes, dtype=np.int32)
    for ancestors, entry in list(zip(warm.ancestors, warm.run["levels"], strict=True))[-2::-1]:
        theirs = np.append(ancestors, -1)[olds]
        pairs = current.astype(np.int64) << 32 | np.maximum(theirs, 0)
        previous = majorities([(pairs[theirs >= 0], sizes[theirs >= 0])], level.nodes)
        if job.is_repeat:
            parents = np.unique(previous, return_inverse=True)[1].astype(np.int32)
        else:
            parents = followed(level, previous, entry["resolution"], job.options.seed)
        yield (rung := Rung(parents, entry["resolution"]))
        current = rung.parents[current]
        level = contract(level, level.send(rung.parents), rung.k)


def _assigned(labels: np.ndarray) -> np.ndarray:
    return labels[labels >= 0]
