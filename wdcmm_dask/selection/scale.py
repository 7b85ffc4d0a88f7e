"""Choosing among partitions at several scales. No one objective finds them all.

The map equation finds small communities, but shatters large sparse ones and lumps dense ones.
Modularity finds large ones, and finer ones at the resolution that a partition itself suggests.
"""

from collections.abc import Sequence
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
from wdcmm_dask.partition.overlap import LEAST_BACKGROUND
from wdcmm_dask.partition.subdivision import Subdivision
from wdcmm_dask.partition.subgraphs import MOST_UNASKED, divided, larger_than
from wdcmm_dask.selection import chooser

#: Below this resolution, a few communities hold much of the weight, and may be lumps.
_LUMPED = 16
#: Each estimate of the resolution costs a partition, so it must add this part to the evidence, and
#: there are at most this many.
_WORTH_ANOTHER, _MOST_ESTIMATES = 0.01, 5
#: At a given resolution, a small graph gets up to this many tries, which cost it next to nothing.
_MOST_TRIES = 60
#: If the overlap moves no more than this part of the nodes, the evidence still holds.
_FEW_MOVED = 0.1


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
    #: For `Overlap`.
    background: float = LEAST_BACKGROUND
    variance: float = 1.0

    @property
    def evidence(self) -> float:
        return next(scale.evidence for scale in self.scales if scale.chosen)


class _Candidate:
    def __init__(
        self,
        scorer: DescriptionLength,
        objective: Objective,
        labels: Parts,
        of_fine: Parts | None = None,
    ) -> None:
        """A union of the finest communities has their labels too."""
        self.objective, self.labels, self.of_fine = objective, labels, of_fine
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
    only = _Candidate(scorer := DescriptionLength.of(matrix), objective, labels)
    reason = f"The resolution {resolution:g} was asked for. --resolution auto would choose a scale."
    return _choice(scorer, only, [only], reason)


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
    only = _Candidate(scorer := DescriptionLength.of(matrix), objective, labels)
    reason = "The scale is that of the previous result. A run without --warm-start chooses anew."
    return _choice(scorer, only, [only], reason)


def evidence_after(matrix: Matrix, choice: ChosenScale, labels: Parts) -> float | None:
    """That of the labels which the overlap has left; None if they have lost what was found."""
    if matrix.runner.sum(_differing, choice.labels, labels) <= _FEW_MOVED * matrix.nodes:
        return choice.evidence
    evidence = DescriptionLength.of(matrix).score(labels).evidence
    return evidence if evidence >= chooser.CLOSE * choice.evidence else None


def _differing(one: np.ndarray, other: np.ndarray) -> int:
    return int(np.count_nonzero(one != other))


def by_evidence(matrix: Matrix, seed: int) -> ChosenScale:
    scorer = DescriptionLength.of(matrix)
    fine = _Candidate(scorer, Objective(), partition(matrix, Objective(), seed))
    objectives = Objective(fine.score.resolution, 1.0), Objective(1.0)
    if fine.evidence > 0 and fine.score.resolution >= _LUMPED:
        # Its communities are small and real, so coarser ones can be made of them.
        others = _unions(scorer, fine, objectives, seed)
        best = others[np.argmax([each.evidence for each in others])]
        if fine.evidence >= chooser.CLOSE * best.evidence:
            return _chosen(scorer, fine, best, others, seed)
    others, best = _estimates(scorer, seed)
    return _chosen(scorer, fine, best, others, seed)


def _unions(
    scorer: DescriptionLength, fine: _Candidate, objectives: Sequence[Objective], seed: int
) -> list[_Candidate]:
    runner, coarse = scorer.matrix.runner, contract(scorer.matrix, fine.labels)
    return [
        _Candidate(scorer, objective, looked_up(runner, merged, coarse.starts, fine.labels), merged)
        for objective, merged in zip(objectives, partitions(coarse, objectives, seed), strict=True)
    ]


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


def _chosen(
    scorer: DescriptionLength,
    fine: _Candidate,
    best: _Candidate,
    others: list[_Candidate],
    seed: int,
) -> ChosenScale:
    """The winner is then mended, by each community's own evidence."""
    is_fine, reason = chooser.choose_scale(fine.score, best.score)
    winner = first = fine if is_fine else best
    if winner.evidence > 0 and is_fine:
        winner = _better(scorer, winner, _without_crumbs(scorer, fine, others[0], seed))
    if winner.evidence > 0:
        winner = _without_lumps(scorer, winner, is_fine, seed)
    everyone = [winner if each is first else each for each in (fine, *others)]
    return _choice(scorer, winner, everyone, reason)


def _better(scorer: DescriptionLength, first: _Candidate, labels: Parts | None) -> _Candidate:
    if labels is None:
        return first
    other = _Candidate(scorer, first.objective, labels)
    # In a dense graph, each two communities have a rate of their own, which the evidence lacks.
    least = chooser.CLOSE if scorer.matrix.is_dense else 1
    return other if other.evidence > least * first.evidence else first


def _without_crumbs(
    scorer: DescriptionLength, fine: _Candidate, union: _Candidate, seed: int
) -> Parts | None:
    """Communities that modularity would merge do so, unless their own edges tell them apart."""
    if union.of_fine is None:
        (union,) = _unions(scorer, fine, [Objective(fine.score.resolution, 1.0)], seed)
    assert union.of_fine is not None
    matrix = scorer.matrix
    undo = Subdivision(seed, is_two_sided=matrix.is_two_sided).kept_apart
    chosen = larger_than(matrix.runner, union.of_fine, 1)
    labels, new = divided(matrix, union.labels, undo, chosen, fine.labels, MOST_UNASKED)
    return labels if union.score.k + new < fine.score.k else None


def _without_lumps(
    scorer: DescriptionLength, whole: _Candidate, is_fine: bool, seed: int
) -> _Candidate:
    """One dense clique can set a resolution at which all the rest is one community. And every
    objective joins two small ones that share a few nodes."""
    are_small = whole.score.resolution >= _LUMPED
    divide = Subdivision(seed, halves_only=is_fine and are_small)
    chosen = larger_than(scorer.matrix.runner, whole.labels, 2)
    labels, new = divided(scorer.matrix, whole.labels, divide, chosen, None, MOST_UNASKED)
    if new and are_small:
        # The whole graph's evidence knows of no overlap, and would join those two again.
        return _Candidate(scorer, whole.objective, labels)
    return _better(scorer, whole, labels if new else None)


def _choice(
    scorer: DescriptionLength, winner: _Candidate, everyone: list[_Candidate], reason: str
) -> ChosenScale:
    scales = [replace(each.scale, chosen=each is winner) for each in everyone]
    broad = next((each.labels for each in everyone if each.objective == Objective(1.0)), None)
    noise = winner.score.background, scorer.dispersion.variance
    return ChosenScale(winner.labels, scales, reason, broad, *noise)
