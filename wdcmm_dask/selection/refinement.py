"""Refining the starts that could win, and the modularity of each k."""

from dataclasses import dataclass

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.membership.cone_sample import Cone, sampled_cone
from wdcmm_dask.membership.em import SETTLE, Steps, refine
from wdcmm_dask.membership.fit import DenseFit
from wdcmm_dask.membership.margin import NOISE_FREE, noise_radius
from wdcmm_dask.partition import optimiser
from wdcmm_dask.selection.chooser import Choice
from wdcmm_dask.selection.initialisation import Search, Start
from wdcmm_dask.selection.sweep import highest, modularities_of

#: Under very unequal weights, a refinement must keep this part of its start's evidence: EM follows
#: the heaviest edges, which the eigenvectors' scaling has damped.
_KEPT = 0.97


@dataclass(frozen=True, eq=False)
class Refinement:
    search: Search
    choice: Choice[Start]
    #: The winner, once refined.
    fit: DenseFit
    rows: Parts
    cone: Cone
    #: The modularity of each k, and the k that were refined.
    scores: dict[int, float]
    refined: list[int]

    @property
    def start(self) -> Start:
        return self.choice.starts[self.fit.k]


def refine_chosen(search: Search, choice: Choice[Start]) -> Refinement:
    """Of several k, that with the largest modularity wins."""
    matrix, embedding, starts = search.scorer.matrix, search.decomposition.embedding, choice.starts
    sign = 1 if choice.structure == "assortative" else -1
    scores: dict[int, float] = {}
    leaders: dict[int, tuple[DenseFit, Parts, Cone]] = {}
    refined: list[int] = []

    def score(fits: dict[int, tuple[DenseFit, Parts]]) -> None:
        unsigned = modularities_of(matrix, list(fits.values()))
        scores.update((k, sign * each) for k, each in zip(fits, unsigned, strict=True))

    def advance(ks: list[int]) -> None:
        firsts = {k: starts[k].as_fit(matrix) for k in ks}
        better = _refined(search, choice, firsts)
        score(fits := firsts | better)
        refined.extend(better)
        # Only the rows of the best so far are held.
        k = highest({k: scores[k] for k in [*leaders, *ks]})
        drawn = firsts if starts[k].origin == "eigenvectors" else fits
        leader = leaders.get(k) or (*fits[k], sampled_cone(matrix, embedding, *drawn[k]))
        leaders.clear()
        leaders[k] = leader

    if len(starts) == 1 or matrix.nonzeros * len(starts) <= optimiser.ONE_TASK_NONZEROS:
        advance(list(starts))
    elif any(map(search.table.fits_the_model, starts.values())):
        score({k: start.as_fit(matrix) for k, start in starts.items()})
        waiting = set(starts)
        while (k := highest(scores)) in waiting:
            waiting.remove(k)
            advance([k])
    else:
        for k in starts:
            advance([k])
    (winner,) = leaders.values()
    return Refinement(search, choice, *winner, dict(sorted(scores.items())), refined)


def _refined(
    search: Search, choice: Choice[Start], firsts: dict[int, tuple[DenseFit, Parts]]
) -> dict[int, tuple[DenseFit, Parts]]:
    """Those of the fits that EM improves."""
    calls = {
        k: (rows, fit, steps)
        for k, (fit, rows) in firsts.items()
        if (steps := _steps(search, choice.starts[k], choice.structure))
    }
    found = zip(calls, search.scorer.matrix.each(refine, list(calls.values())), strict=True)
    return {k: fit for k, fit in found if not _is_misled(search, choice.starts[k], fit)}


def _steps(search: Search, start: Start, structure: str) -> Steps | None:
    matrix, embedding = search.scorer.matrix, search.decomposition.embedding
    if start.origin == "partition":
        return SETTLE
    if matrix.is_dense:
        return None
    if matrix.is_two_sided and embedding.signals.more and start.is_faint:
        # Common words and best-sellers fit no community, and EM would fit their noise.
        return None
    if embedding.signals.match(start.k):
        radius = matrix.runner.call(
            noise_radius, embedding.sample, embedding.spectrum.values[: start.k]
        )
        if matrix.runner.gather(radius) < NOISE_FREE:
            return None
    explores = structure == "assortative" and not search.table.fits_the_model(start)
    return Steps.from_eigenvectors(matrix, explores)


def _is_misled(search: Search, start: Start, refined: tuple[DenseFit, Parts]) -> bool:
    scorer = search.scorer
    if start.origin == "partition" or not scorer.dispersion.is_skewed or start.evidence <= 0:
        return False
    return scorer.score_each([refined])[0].evidence < _KEPT * start.evidence
