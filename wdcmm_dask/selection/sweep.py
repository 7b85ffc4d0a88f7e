"""KScD: the fits of several k, of which that with the largest modularity wins."""

from collections.abc import Sequence

import numpy as np

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.membership.cone_sample import sampled_cone
from wdcmm_dask.membership.fit import DenseFit
from wdcmm_dask.membership.shares import Cover
from wdcmm_dask.membership.solution import Fitted, Solution
from wdcmm_dask.scoring.modularity import modularities
from wdcmm_dask.selection.decomposition import FIRST_LOOK, Decomposition
from wdcmm_dask.spec.options import MAX_K, FitOptions


class Sweep:
    def __init__(
        self,
        matrix: Matrix,
        decomposition: Decomposition,
        fits: Sequence[tuple[DenseFit, Parts]],
        options: FitOptions,
    ) -> None:
        self._matrix, self.decomposition = matrix, decomposition
        self._largest_asked = options.k[-1] if options.k else FIRST_LOOK
        self._fits = {fit.k: (fit, rows) for fit, rows in fits}
        unsigned = modularities_of(matrix, fits)
        self._structure = options.structure
        if self._structure == "auto":
            self._structure = decomposition.gaps.structure(decomposition.ks[-1], unsigned)
        sign = 1 if self._structure == "assortative" else -1
        self._scores = {k: sign * score for k, score in zip(self._fits, unsigned, strict=True)}

    def best(self) -> int:
        return highest(self._scores)

    def solution(self, k: int) -> Solution:
        found, embedding = self.decomposition, self.decomposition.embedding
        at_top = len(self._fits) > 1 and k == self._largest_asked
        return Solution(
            *self._fits[k],
            self._structure,
            self._scores,
            embedding.spectrum.evidence(found.unit, embedding.signals.edge),
            ([may_be_more(k)] if at_top else []) + embedding.spectrum.warnings,
            sampled_cone(self._matrix, embedding, *self._fits[k]),
        )


def modularities_of(matrix: Matrix, fits: Sequence[tuple[Fitted, Parts]]) -> list[float]:
    """Q_ovw at η = 1. The fits share their passes over the edges."""
    covers = [matrix.runner.map(_cover, rows, fit=fit) for fit, rows in fits]
    return modularities(matrix, covers, [fit.k for fit, _ in fits]).tolist()


def highest(scores: dict[int, float]) -> int:
    """The least k with the largest score."""
    return min(k for k, score in scores.items() if score >= max(scores.values()) - 1e-7)


def may_be_more(largest: int) -> str:
    wider = f"{largest}:{2 * largest}" if largest < MAX_K else "auto"
    return (
        f"The largest k that was tried is {largest}, and there may be more communities. "
        f"Try --k {wider}."
    )


def _cover(rows: np.ndarray, fit: Fitted) -> Cover:
    return fit.memberships(rows).cover
