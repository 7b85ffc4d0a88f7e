"""The stages that the comparison methods share. Corners from a sample serve every node."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wdcmm_dask.errors import InputError
from wdcmm_dask.graph.block import Block
from wdcmm_dask.membership.solution import Solution
from wdcmm_dask.methods.comparison.sketch import Sketch
from wdcmm_dask.methods.method import Job, Method
from wdcmm_dask.progress.stage import Stage
from wdcmm_dask.selection.decomposition import Decomposition, asked_ks, limit_to_rank
from wdcmm_dask.selection.sweep import Sweep
from wdcmm_dask.spectral.embedding import raw_problem, shift_of, shifted_problem
from wdcmm_dask.spectral.noise import Sample

_TOO_FEW_POSITIVE = "{} needs {} positive eigenvalues, and this graph has fewer."


@dataclass(frozen=True)
class Comparison:
    #: Turns a `Sketch` into a `DenseFit`; with `rows`, into the fit and the `vertices` for `rows`.
    fit: Callable[[Sketch], Any]
    #: Whether the method needs weights that are not negative, and so a constant added to them.
    shifted: bool = True
    #: Whether the method takes the largest eigenvalues, and not the largest in magnitude.
    positive: bool = False
    #: Turns a block's eigenvectors into the rows that the fit applies to, where those differ.
    rows: Callable[..., np.ndarray] | None = None

    def as_method(self) -> Method:
        stages = [
            Stage("solve", "Finding the leading eigenpairs", self._eigenpairs, kept_as="solve"),
            Stage("corners", "Finding the corners", self._memberships),
            Stage("modularity", "Scoring the communities", self._best_k, kept_as="fit"),
        ]
        return Method(stages, {"margin": _no_margin})

    def _eigenpairs(self, job: Job) -> Decomposition:
        matrix, seed, ks = job.matrix, job.options.seed, asked_ks(job.matrix, job.options)
        if self.shifted:
            problem = shifted_problem(matrix, seed, self.positive)
        else:
            problem = raw_problem(matrix, seed)
        embedding = problem.embed(ks[-1])
        if self.positive and embedding.spectrum.rank < ks[0]:
            message = _TOO_FEW_POSITIVE.format(job.options.method, ks[0])
            raise InputError(f"{message} Use another --method.")
        return limit_to_rank(problem, embedding, ks)

    def _memberships(self, job: Job, found: Decomposition) -> Sweep:
        matrix, embedding, vectors = job.matrix, found.embedding, found.embedding.vectors
        runner, sample, values = matrix.runner, embedding.sample, embedding.spectrum.values
        degrees = runner.map(_degrees_in, matrix.blocks, matrix.degrees, sample=sample)
        added = shift_of(matrix) * matrix.linked_nodes if self.shifted else 0.0
        # GeoNMF's and OCCAM's constants are meant for edges of weight 1.
        unit = matrix.nonzeros / (matrix.positive_weight + matrix.negative_weight)
        calls = [(sample, degrees, values[:k], added, unit, job.options.seed) for k in found.ks]
        fitted = runner.collect(self.fit, runner.map(_sketch, *zip(*calls, strict=True)))
        if self.rows is None:
            return Sweep(found, [(fit, vectors) for fit in fitted])
        fits = [(fit, runner.map(self.rows, vectors, vertices=x)) for fit, x in fitted]
        return Sweep(found, fits)

    def _best_k(self, job: Job, sweep: Sweep) -> Solution:
        solution = sweep.best(job.matrix, job.options)
        k = solution.fit.k
        if self.positive and sweep.decomposition.embedding.spectrum.values[k - 1] <= 0:
            warning = _TOO_FEW_POSITIVE.format(job.options.method, k)
            warnings = [f"{warning} Do not rely on these communities.", *solution.warnings]
            return replace(solution, warnings=warnings)
        return solution


def _no_margin(given: Any) -> str:
    if given and given != "all":
        raise InputError("--margin is for SVM-cone, which this method does not use. Leave it out.")
    return "all"


def _degrees_in(block: Block, degrees: np.ndarray, sample: Sample) -> np.ndarray:
    rows = block.own(sample.nodes)
    return degrees[0, rows] - degrees[1, rows]


def _sketch(
    sample: Sample,
    degrees: Sequence[np.ndarray],
    values: np.ndarray,
    added: float,
    unit: float,
    seed: int,
) -> Sketch:
    vectors = sample.vectors[:, : len(values)].astype(np.float64)
    shifted = np.concatenate(degrees) + added
    return Sketch(sample.nodes, vectors, values * unit, shifted * unit, sample.population, seed)
