"""Refining the starts that could win, and the modularity of each k."""

from collections.abc import Sequence
from dataclasses import dataclass

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.membership.cone_sample import Cone, sampled_cone
from wdcmm_dask.membership.em import SETTLE, Steps, refine
from wdcmm_dask.membership.fit import DenseFit
from wdcmm_dask.membership.margin import NOISE_FREE, noise_radius
from wdcmm_dask.selection.eigengap import SHARP
from wdcmm_dask.selection.initialisation import Start
from wdcmm_dask.selection.survey import Survey, is_faint
from wdcmm_dask.selection.sweep import highest, modularities_of

#: Every k is refined at once while the nonzeros times the number of k are at most this.
_REFINE_ALL = 3_000_000
#: Where most pairs have an edge, which pairs do says nothing, and Poisson is the wrong noise.
DENSE = 0.5
#: A refinement that could mislead must keep this part of its start's evidence.
_KEPT = 0.97


@dataclass(frozen=True, eq=False)
class Polished:
    survey: Survey
    structure: str
    #: The winner: where it began, and where it ended.
    start: Start
    fit: DenseFit
    rows: Parts
    cone: Cone
    scores: dict[int, float]
    refined: list[int]


def polish(survey: Survey, ks: Sequence[int], structure: str) -> Polished:
    """Of several k, that with the largest modularity wins."""
    matrix, embedding = survey.scorer.matrix, survey.decomposition.embedding
    starts = {k: survey.start(k, structure) for k in ks}
    sign = 1 if structure == "assortative" else -1
    scores: dict[int, float] = {}
    leaders: dict[int, tuple[DenseFit, Parts, Cone]] = {}
    refined: list[int] = []
    tried: set[int] = set()

    def advance(some: list[int], refining: bool) -> None:
        firsts = {k: starts[k].as_fit(matrix) for k in some}
        wanted = [k for k in some if refining and _gains_from_refinement(survey, starts[k])]
        better = _refined(survey, [(starts[k], firsts[k]) for k in wanted], structure)
        fits = firsts | better
        unsigned = modularities_of(matrix, list(fits.values()))
        scores.update((k, sign * score) for k, score in zip(fits, unsigned, strict=True))
        refined.extend(better)
        tried.update(some * refining)
        if refining:
            # Only the rows of the best so far are held.
            k = highest({k: scores[k] for k in [*leaders, *some]})
            drawn = firsts if starts[k].origin == "eigenvectors" else fits
            leader = leaders.get(k) or (*fits[k], sampled_cone(matrix, embedding, *drawn[k]))
            leaders.clear()
            leaders[k] = leader

    if len(ks) == 1 or matrix.nonzeros * len(ks) <= _REFINE_ALL:
        advance(list(ks), refining=True)
    elif any(map(survey.witness.fits_the_model, starts.values())):
        advance(list(ks), refining=False)
        while (k := highest(scores)) not in tried:
            advance([k], refining=True)
    else:
        for k in ks:
            advance([k], refining=True)
    ((k, winner),) = leaders.items()
    return Polished(survey, structure, starts[k], *winner, dict(sorted(scores.items())), refined)


def _gains_from_refinement(survey: Survey, start: Start) -> bool:
    matrix, embedding, k = survey.scorer.matrix, survey.decomposition.embedding, start.k
    signals, runner = embedding.signals, matrix.runner
    if start.origin == "partition":
        return True
    if matrix.density > DENSE:
        is_sharp = survey.witness.drop_after(k, start.structure) >= SHARP
        return (signals.more or signals.strong > k) and not is_sharp
    if matrix.is_two_sided and signals.more and is_faint(start):
        # Common words and best-sellers fit no community, and EM would fit their noise.
        return False
    if not signals.match(k):
        return True
    values = embedding.spectrum.values[:k]
    return runner.gather(runner.call(noise_radius, embedding.sample, values)) >= NOISE_FREE


def _refined(
    survey: Survey, starts: Sequence[tuple[Start, tuple[DenseFit, Parts]]], structure: str
) -> dict[int, tuple[DenseFit, Parts]]:
    """By k. Where EM misleads, eigenvectors are left as they are, and a partition only settles."""
    matrix = survey.scorer.matrix
    calls = [(rows, fit, _steps(survey, start, structure)) for start, (fit, rows) in starts]
    kept, again = {}, {}
    for (start, (fit, rows)), found in zip(starts, matrix.each(refine, calls), strict=True):
        if not _is_misled(survey, start, found):
            kept[start.k] = found
        elif start.origin == "partition":
            again[start.k] = rows, fit, SETTLE
    return kept | dict(zip(again, matrix.each(refine, list(again.values())), strict=True))


def _is_misled(survey: Survey, start: Start, refined: tuple[DenseFit, Parts]) -> bool:
    scorer = survey.scorer
    if start.origin == "partition":
        # Over many steps it can drift away from a good start.
        is_at_risk = Steps.from_partition(scorer.matrix) != SETTLE
    else:
        # EM follows the heaviest edges, which the eigenvectors' scaling has damped.
        is_at_risk = scorer.dispersion.is_skewed
    if not is_at_risk or start.evidence <= 0:
        return False
    return scorer.score_each([refined])[0].evidence < _KEPT * start.evidence


def _steps(survey: Survey, start: Start, structure: str) -> Steps:
    matrix = survey.scorer.matrix
    if start.origin == "partition":
        return Steps.from_partition(matrix)
    if structure != "assortative" or survey.witness.fits_the_model(start):
        return Steps.polishing_only(matrix)
    return Steps.from_eigenvectors(matrix)
