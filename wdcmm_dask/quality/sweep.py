"""KScD: one decomposition, a fit for each k, and the largest modularity wins."""

from dataclasses import dataclass

import numpy as np

from wdcmm_dask.errors import InputError
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.membership.fit import Cover, Fit
from wdcmm_dask.membership.scd import fit_scd
from wdcmm_dask.options import FitOptions
from wdcmm_dask.progress import Progress
from wdcmm_dask.quality.modularity import modularities
from wdcmm_dask.runner import Parts
from wdcmm_dask.spectral.eigenpairs import Request, Spectrum
from wdcmm_dask.spectral.embedding import embed
from wdcmm_dask.spectral.noise import noise_edge, row_variances
from wdcmm_dask.spectral.operators import Adjacency

AUTO_KS = tuple(range(2, 17))


@dataclass(frozen=True, eq=False)
class Solution:
    fit: Fit
    #: The row parts that `fit` turns into memberships.
    rows: Parts
    structure: str
    #: The modularity of each k that was tried.
    sweep: dict[int, float]
    #: The spectrum and its noise edge, in the units of the decomposed matrix times `unit`.
    spectrum: Spectrum
    noise_edge: float
    unit: float
    warnings: list[str]


def solve(matrix: Matrix, options: FitOptions, progress: Progress) -> Solution:
    asked = options.k or AUTO_KS
    linked = matrix.linked_nodes
    ks = _up_to(linked - 1, asked, f"{linked:,} nodes with edges allow")

    with progress.stage("solve", f"Finding {ks[-1]} eigenpairs"):
        operator = Adjacency(matrix)
        edge = noise_edge(operator, row_variances(operator))
        embedding = embed(operator, Request(ks[-1], options.seed, noise_edge=edge))
    ks = _up_to(embedding.spectrum.rank, ks, "the rank of the matrix allows")

    with progress.stage("corners", "Finding the corners"):
        fits = fit_scd(matrix, embedding, ks, options.margin, options.seed)

    with progress.stage("modularity", "Scoring the communities"):
        covers = [matrix.runner.map(_cover, embedding.vectors, fit=fit) for fit in fits]
        scores = modularities(matrix, covers, ks)
    structure = options.structure
    if structure == "auto":
        structure = "assortative" if scores.max() >= -scores.min() else "disassortative"
    scores = scores if structure == "assortative" else -scores
    # Of scores that tie but for rounding, the smallest k wins.
    best = int(np.argmax(scores >= scores.max() - 1e-7))

    warnings = []
    if len(ks) > 1 and ks[best] == asked[-1]:
        warnings.append(
            f"The best k, {ks[best]}, is the largest that was tried, so there may be more "
            f"communities. Try --k {ks[best]}:{2 * ks[best]}."
        )
    sweep = dict(zip(ks, scores.tolist(), strict=True))
    return Solution(
        fits[best],
        embedding.vectors,
        structure,
        sweep,
        embedding.spectrum,
        edge,
        matrix.unit,
        warnings,
    )


def _up_to(most: int, ks: tuple[int, ...], reason: str) -> tuple[int, ...]:
    if ks[0] > most:
        remedy = "Lower --k" if most >= 2 else "The graph cannot be split; check the input"
        raise InputError(f"k={ks[0]} is too many communities: {reason} at most {most}. {remedy}.")
    return tuple(k for k in ks if k <= most)


def _cover(rows: np.ndarray, fit: Fit) -> Cover:
    return fit.memberships(rows)[1]
