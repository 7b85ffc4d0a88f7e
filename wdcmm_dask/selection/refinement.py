"""Fit the full model by EM from each winning candidate, and score each k by its modularity."""

from dataclasses import dataclass

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.membership.cone_sample import Cone, sample_cone
from wdcmm_dask.membership.dense_fit import DenseFit
from wdcmm_dask.membership.em import FROM_PARTITION, Steps, refine
from wdcmm_dask.membership.margin import NOISE_FREE, noise_radius
from wdcmm_dask.membership.solution import Solution
from wdcmm_dask.partition import louvain
from wdcmm_dask.partition.description_length import DescriptionLength
from wdcmm_dask.selection.candidates import Candidate
from wdcmm_dask.selection.chooser import Choice
from wdcmm_dask.selection.sweep import best_k, modularities_of
from wdcmm_dask.spectral.embedding import Embedding


@dataclass(frozen=True, eq=False)
class FittedChoice:
    """A choice, and the shares that were fitted to it."""

    choice: Choice
    #: None if the whole graph is one community.
    winner: Candidate | None
    solution: Solution
    #: Whether the evidence for the communities, before EM or after, rules chance out.
    is_significant: bool
    is_changed_by_seeds: bool = False


def refine_chosen(matrix: Matrix, choice: Choice) -> FittedChoice:
    """Return the refined fit; of several k, the one with the largest modularity."""
    search = _Refinement(matrix, choice)
    starts, scores, signals = search.starts, search.scores, search.embedding.signals
    if len(starts) == 1 or matrix.nonzeros * len(starts) <= louvain.ONE_TASK_NONZEROS:
        # A small graph can afford to refine every k, side by side.
        search.refine(list(starts))
    elif any(signals.match(start.rank) for start in starts.values()):
        # The starts are good, so only a k that leads is refined, until a refined one leads.
        search.score({k: start.as_fit(matrix) for k, start in starts.items()})
        waiting = set(starts)
        while (k := best_k(scores)) in waiting:
            waiting.remove(k)
            search.refine([k])
    else:
        for k in starts:
            search.refine([k])

    ((fit, rows, cone),) = search.leader.values()
    winner, record = starts[fit.k], {"refined_k": sorted(search.refined)}
    is_significant = winner.fit.is_significant
    if winner.structure != choice.structure and scores[fit.k] <= 0:
        is_significant = False
    elif fit.k in search.refined and not is_significant:
        is_significant = DescriptionLength.of(matrix).score_each([(fit, rows)])[0].is_significant
    solution = Solution(fit, rows, choice.structure, scores, record, cone=cone)
    return FittedChoice(choice, winner, solution, is_significant)


class _Refinement:
    """Runs EM for some values of k at a time, and keeps the rows of the best fit alone."""

    def __init__(self, matrix: Matrix, choice: Choice) -> None:
        assert choice.embedding is not None
        self.matrix, self.embedding, self.structure = matrix, choice.embedding, choice.structure
        self.starts = {each.k: each for each in choice.winners}
        self.scores: dict[int, float] = {}
        self.refined: list[int] = []
        #: The best k so far, with its fit.
        self.leader: dict[int, tuple[DenseFit, Parts, Cone]] = {}

    def score(self, fits: dict[int, tuple[DenseFit, Parts]]) -> None:
        sign = 1 if self.structure == "assortative" else -1
        unsigned = modularities_of(self.matrix, list(fits.values()))
        self.scores.update((k, sign * each) for k, each in zip(fits, unsigned, strict=True))

    def refine(self, ks: list[int]) -> None:
        """Score these k after EM. A start stays as it is if it needs no EM, or EM harms it."""
        matrix, embedding, starts = self.matrix, self.embedding, self.starts
        initial = {k: starts[k].as_fit(matrix) for k in ks}
        calls = {
            k: (rows, fit, steps)
            for k, (fit, rows) in initial.items()
            if (steps := _em_steps(matrix, embedding, starts[k], self.structure))
        }
        found = zip(calls, matrix.each(refine, list(calls.values())), strict=True)
        better = {k: fit for k, fit in found if not _lost_evidence(matrix, starts[k], fit)}
        self.refined += better
        self.score(fits := initial | better)
        if (k := best_k({k: self.scores[k] for k in [*self.leader, *ks]})) in ks:
            # The cone is drawn from the rows before EM, if those are eigenvectors.
            drawn = initial if starts[k].is_cone else fits
            self.leader = {k: (*fits[k], sample_cone(matrix, embedding, *drawn[k]))}


def _em_steps(
    matrix: Matrix, embedding: Embedding, start: Candidate, structure: str
) -> Steps | None:
    if not start.is_cone:
        return FROM_PARTITION
    if matrix.is_dense:
        return None
    if matrix.is_two_sided and embedding.signals.more and start.is_faint:
        # Common words and best-sellers fit no community, and EM would fit their noise.
        return None
    if embedding.signals.match(start.k):
        runner, values = matrix.runner, embedding.spectrum.values[: start.k]
        if runner.gather(runner.call(noise_radius, embedding.sample, values)) < NOISE_FREE:
            return None
    explores = structure == "assortative" and not embedding.signals.match(start.rank)
    return Steps.from_eigenvectors(matrix, explores)


def _lost_evidence(matrix: Matrix, start: Candidate, refined: tuple[DenseFit, Parts]) -> bool:
    """Return whether EM lost evidence, as it may by following the heaviest of unequal weights."""
    scorer, before = DescriptionLength.of(matrix), start.fit.evidence
    if not start.is_cone or not scorer.dispersion.is_skewed or before <= 0:
        return False
    return scorer.score_each([refined])[0].evidence < before
