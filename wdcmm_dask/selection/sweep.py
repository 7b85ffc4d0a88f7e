"""KScD: of the fits for several k, choose the one with the largest modularity."""

from collections.abc import Sequence
from dataclasses import dataclass

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.membership.cone_sample import sample_cone
from wdcmm_dask.membership.dense_fit import DenseFit
from wdcmm_dask.membership.solution import Fitted, Solution, covers_by
from wdcmm_dask.scoring.modularity import modularities
from wdcmm_dask.selection.decomposition import DEFAULT_EIGENPAIRS, Decomposition
from wdcmm_dask.spec.options import MAX_K, FitOptions


@dataclass(frozen=True, eq=False)
class Sweep:
    """A fit for each k, with its rows, all from one decomposition."""

    decomposition: Decomposition
    fits: Sequence[tuple[DenseFit, Parts]]

    def best(self, matrix: Matrix, options: FitOptions) -> Solution:
        """Return the solution for the k with the largest modularity."""
        found, embedding = self.decomposition, self.decomposition.embedding
        fits, structure = {fit.k: (fit, rows) for fit, rows in self.fits}, options.structure
        unsigned = modularities_of(matrix, self.fits)
        if structure == "auto":
            structure = found.gaps.structure(found.ks[-1], unsigned)
        sign = 1 if structure == "assortative" else -1
        scores = {k: sign * score for k, score in zip(fits, unsigned, strict=True)}
        k = best_k(scores)
        is_at_top = len(fits) > 1 and k == (options.k[-1] if options.k else DEFAULT_EIGENPAIRS)
        record = embedding.spectrum.evidence(found.unit, embedding.signals.edge)
        warnings = ([larger_k_warning(k)] if is_at_top else []) + embedding.spectrum.warnings
        cone = sample_cone(matrix, embedding, *fits[k])
        return Solution(*fits[k], structure, scores, record, warnings, cone)


def modularities_of(matrix: Matrix, fits: Sequence[tuple[Fitted, Parts]]) -> list[float]:
    """Return each fit's Q_ovw at η = 1. The fits share their passes over the edges."""
    covers = [covers_by(fit, matrix.runner, rows) for fit, rows in fits]
    return modularities(matrix, covers, [fit.k for fit, _ in fits]).tolist()


def best_k(scores: dict[int, float]) -> int:
    """Return the least k that has the largest score."""
    return min(k for k, score in scores.items() if score >= max(scores.values()) - 1e-7)


def larger_k_warning(largest: int) -> str:
    wider = f"{largest}:{2 * largest}" if largest < MAX_K else "auto"
    return (
        f"The largest k that was tried is {largest}, and there may be more communities. "
        f"Try --k {wider}."
    )
