"""Choosing among partitions at several scales. No one objective finds them all.

The map equation finds small communities, but shatters large sparse ones and lumps dense ones.
Modularity finds large ones, and finer ones at the resolution that a partition itself suggests.
"""

from dataclasses import dataclass, replace

import numpy as np

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.labels import looked_up
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.partition import optimiser
from wdcmm_dask.partition.connected import connected_parts
from wdcmm_dask.partition.contraction import contract
from wdcmm_dask.partition.description_length import DescriptionLength
from wdcmm_dask.partition.objective import Objective
from wdcmm_dask.partition.optimiser import labels_in_one_task, next_seed, partition, partitions
from wdcmm_dask.selection import chooser

#: Below this resolution, a few communities hold much of the weight, and may be lumps.
_LUMPED = 16
#: Each estimate of the resolution costs a partition, so it must add this part to the evidence, and
#: there are at most this many.
_WORTH_ANOTHER, _MOST_ESTIMATES = 0.01, 5
#: At a given resolution, a small graph gets up to this many tries, which cost it next to nothing.
_MOST_TRIES = 60


@dataclass(frozen=True)
class Scale:
    """An entry of `scales` in run.json."""

    objective: str
    resolution: float | None
    k: int
    modularity: float
    evidence: float
    chosen: bool = False


@dataclass(frozen=True, eq=False)
class ChosenScale:
    labels: Parts
    scales: list[Scale]
    reason: str
    #: The partition at resolution 1, if one was made on the way.
    broad: Parts | None = None

    @property
    def evidence(self) -> float:
        return next(scale.evidence for scale in self.scales if scale.chosen)


class _Candidate:
    def __init__(self, scorer: DescriptionLength, objective: Objective, labels: Parts) -> None:
        self.objective, self.labels = objective, labels
        self.score = scorer.score(labels)
        self.evidence = self.score.evidence

    @property
    def scale(self) -> Scale:
        resolution, score = self.objective.resolution, self.score
        name = "map equation" if resolution is None else "modularity"
        return Scale(name, resolution, score.k, score.modularity, score.evidence)


def at_resolution(matrix: Matrix, resolution: float, seed: int) -> ChosenScale:
    objective = Objective(resolution)
    if (tries := min(optimiser.ONE_TASK_NONZEROS // matrix.nonzeros, _MOST_TRIES)) > 1:
        labels = labels_in_one_task(matrix, _best_of, None, resolution, seed, tries)
    else:
        labels = connected_parts(matrix, partition(matrix, objective, seed))[0]
    only = _Candidate(DescriptionLength.of(matrix), objective, labels)
    reason = f"The resolution {resolution:g} was asked for. --resolution auto would choose a scale."
    return _choice(only, [only], reason)


def _best_of(matrix: Matrix, best: Parts | None, resolution: float, seed: int, tries: int) -> Parts:
    scorer, objective = DescriptionLength.of(matrix), Objective(resolution)

    def modularity(labels: Parts) -> float:
        score = scorer.score(labels)
        return round(score.modularity + (1 - resolution) * score.chance, 7)

    for number in range(tries):
        # The last third start from the best so far.
        start = best if 3 * number >= 2 * tries else None
        found, _ = connected_parts(
            matrix, partition(matrix, objective, next_seed(seed, number), start)
        )
        best = found if best is None else max(best, found, key=modularity)
    assert best is not None
    return best


def from_previous(matrix: Matrix, labels: Parts, objective: Objective) -> ChosenScale:
    only = _Candidate(DescriptionLength.of(matrix), objective, labels)
    reason = "The scale is that of the previous result. A run without --warm-start chooses anew."
    return _choice(only, [only], reason)


def by_evidence(matrix: Matrix, seed: int) -> ChosenScale:
    scorer = DescriptionLength.of(matrix)
    fine = _Candidate(scorer, Objective(), partition(matrix, Objective(), seed))
    if fine.evidence > 0 and fine.score.resolution >= _LUMPED:
        # Its communities are small and real, so coarser ones can be made of them.
        others = _unions(scorer, fine, seed)
        if fine.evidence >= chooser.FINEST * max(other.evidence for other in others):
            return _chosen(fine, others[np.argmax([each.evidence for each in others])], others)
    others, best = _estimates(scorer, seed)
    return _chosen(fine, best, others)


def _unions(scorer: DescriptionLength, fine: _Candidate, seed: int) -> list[_Candidate]:
    runner, coarse = scorer.matrix.runner, contract(scorer.matrix, fine.labels)
    objectives = Objective(fine.score.resolution, 1.0), Objective(1.0)
    merged = [
        looked_up(runner, each, coarse.starts, fine.labels)
        for each in partitions(coarse, objectives, seed)
    ]
    return [_Candidate(scorer, *pair) for pair in zip(objectives, merged, strict=True)]


def _estimates(scorer: DescriptionLength, seed: int) -> tuple[list[_Candidate], _Candidate]:
    """Modularity at resolution 1, then at the one that each result suggests; and the best."""
    matrix, objective = scorer.matrix, Objective(1.0)
    tried = [best := _Candidate(scorer, objective, partition(matrix, objective, seed))]
    for _ in range(_MOST_ESTIMATES):
        objective = Objective(best.score.resolution, 1.0)
        tried.append(_Candidate(scorer, objective, partition(matrix, objective, seed, best.labels)))
        if tried[-1].evidence <= best.evidence + _WORTH_ANOTHER * abs(best.evidence):
            break
        best = tried[-1]
    return tried, best


def _chosen(fine: _Candidate, best: _Candidate, others: list[_Candidate]) -> ChosenScale:
    is_fine, reason = chooser.choose_scale(fine.score, best.score)
    return _choice(fine if is_fine else best, [fine, *others], reason)


def _choice(winner: _Candidate, everyone: list[_Candidate], reason: str) -> ChosenScale:
    scales = [replace(each.scale, chosen=each is winner) for each in everyone]
    broad = (each.labels for each in everyone if each.objective == Objective(1.0))
    return ChosenScale(winner.labels, scales, reason, next(broad, None))
