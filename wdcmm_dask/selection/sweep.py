"""The fits of several k, and their modularities."""

from collections.abc import Iterable, Sequence

import numpy as np

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.membership.fit import Fit
from wdcmm_dask.membership.margin import NOISE_FREE, noise_radius
from wdcmm_dask.membership.outline import sampled_cone
from wdcmm_dask.membership.refine import refine
from wdcmm_dask.membership.shares import Cover
from wdcmm_dask.membership.solution import Solution
from wdcmm_dask.scoring.modularity import modularities
from wdcmm_dask.selection.candidates import FIRST_LOOK, Decomposition
from wdcmm_dask.spec.options import MAX_K, FitOptions

#: Every k is refined while the nonzeros times the number of k are at most this.
_REFINE_ALL = 3_000_000
#: Where most pairs have an edge, which pairs do says nothing, and Poisson is the wrong noise.
_DENSE = 0.5
#: The ratio between the values of k that are refined in a large graph.
_RUNG = 0.7


class Sweep:
    """For each k, the best fit so far, the rows that it applies to, and its modularity."""

    def __init__(
        self,
        matrix: Matrix,
        decomposition: Decomposition,
        fits: Sequence[tuple[Fit, Parts]],
        options: FitOptions,
    ) -> None:
        embedding, structure = decomposition.embedding, options.structure
        self._matrix, self._embedding, self.decomposition = matrix, embedding, decomposition
        self._largest_asked = options.k[-1] if options.k else FIRST_LOOK
        self._starts = {fit.k: (fit, rows) for fit, rows in fits}
        self.fits = dict(self._starts)
        self.refined: set[int] = set()
        self._unsigned: dict[int, float] = {}
        # Positive eigenvalues settle the sign, which spares scoring a fit that will be refined.
        # Those in the noise have no say if there are clear signals.
        strong = embedding.signals.strong
        deciding = min(strong, max(self.fits)) if strong > 1 else max(self.fits)
        positive = (embedding.spectrum.values[:deciding] > 0).all()
        self._structure = "assortative" if structure == "auto" and positive else structure

    @property
    def structure(self) -> str:
        if self._structure == "auto":
            scores = self._scored().values()
            self._structure = "assortative" if max(scores) >= -min(scores) else "disassortative"
        return self._structure

    @property
    def scores(self) -> dict[int, float]:
        sign = 1 if self.structure == "assortative" else -1
        return {k: sign * score for k, score in self._scored().items()}

    def best(self, slack: float = 0.0) -> int:
        """The least k whose modularity is within the part `slack` of the largest."""
        scores = self.scores
        top = max(scores.values())
        return min(k for k, score in scores.items() if score >= top - slack * abs(top) - 1e-7)

    def solution(self, k: int, warn_at_top: bool = True) -> Solution:
        embedding = self._embedding
        evidence = embedding.spectrum.evidence(self.decomposition.unit, embedding.signals.edge)
        at_top = warn_at_top and len(self.fits) > 1 and k == self._largest_asked
        return Solution(
            *self.fits[k],
            self.structure,
            self.scores,
            evidence | {"refined_k": sorted(self.refined)},
            [may_be_more(k)] * at_top + embedding.spectrum.warnings,
            sampled_cone(self._matrix, embedding, *self._starts[k]),
        )

    def refine(self, slack: float) -> None:
        """Refine the fits that could win: all in a small graph, and a few in a large one."""
        ks, signals = sorted(self.fits), self._embedding.signals
        wanted = set(filter(self._gains_from_refinement, ks))
        if len(ks) == 1 or self._matrix.nonzeros * len(ks) <= _REFINE_ALL:
            self._refine(wanted)
            return
        if not signals.match(self.best()):
            # Unrefined scores say little here, so walk down from the most communities that the
            # spectrum supports, for as long as fewer do about as well.
            bound = float(ks[-1] if signals.more else max(signals.count, ks[0]))
            while bound >= ks[0]:
                k = max(each for each in ks if each <= bound)
                self._refine(wanted & {k})
                if k != self.best(slack):
                    break
                bound = k * _RUNG
        while (leader := self.best(slack)) in wanted - self.refined:
            self._refine({leader})

    def _gains_from_refinement(self, k: int) -> bool:
        embedding, runner = self._embedding, self._matrix.runner
        signals = embedding.signals
        if signals.more or signals.strong > k:
            return True
        if self._matrix.density > _DENSE:
            return False
        if not signals.match(k):
            return True
        values = embedding.spectrum.values[:k]
        return runner.gather(runner.call(noise_radius, embedding.sample, values)) >= NOISE_FREE

    def _needs_exploring(self, k: int) -> bool:
        # Factions have one eigenvalue fewer than their number, and a P of that rank.
        rank = int(np.linalg.matrix_rank(self.fits[k][0].block_matrix, 1e-9))
        return self.structure == "assortative" and not self._embedding.signals.match(rank)

    def _refine(self, ks: Iterable[int]) -> None:
        ks = sorted(ks)
        calls = [(self.fits[k][1], self.fits[k][0], self._needs_exploring(k)) for k in ks]
        for k, refined in zip(ks, self._matrix.each(refine, calls), strict=True):
            self.fits[k] = refined
            self.refined.add(k)
            self._unsigned.pop(k, None)

    def _scored(self) -> dict[int, float]:
        """Modularities at η = 1. Those that are missing share their passes over the edges."""
        runner = self._matrix.runner
        if ks := [k for k in self.fits if k not in self._unsigned]:
            covers = [runner.map(_cover, self.fits[k][1], fit=self.fits[k][0]) for k in ks]
            scores = modularities(self._matrix, covers, ks)
            self._unsigned.update(zip(ks, scores.tolist(), strict=True))
        return dict(sorted(self._unsigned.items()))


def may_be_more(largest: int) -> str:
    wider = f", or --k {largest}:{2 * largest}" * (largest < MAX_K)
    return (
        f"The largest k that was tried is {largest}, and there may be more communities. "
        f"Try --k many{wider}."
    )


def _cover(rows: np.ndarray, fit: Fit) -> Cover:
    return fit.memberships(rows).cover
