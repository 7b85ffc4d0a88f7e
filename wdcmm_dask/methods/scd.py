"""ScD and KScD, as in Qing's "Overlapping community detection in weighted networks"."""

import numpy as np

from wdcmm_dask.membership.bipartite import rows_for_fits
from wdcmm_dask.membership.cone import Corners
from wdcmm_dask.membership.corners import margin_option, svm_cone, two_cones
from wdcmm_dask.membership.dense_fit import DenseFit
from wdcmm_dask.membership.solution import Solution
from wdcmm_dask.methods.method import Job, Method
from wdcmm_dask.progress.stage import Stage
from wdcmm_dask.selection.decomposition import Decomposition, decompose
from wdcmm_dask.selection.sweep import Sweep
from wdcmm_dask.spectral.embedding import raw_problem


def find_eigenpairs(job: Job) -> Decomposition:
    """1. U Λ U′: the k eigenpairs of A with the largest magnitude, for the largest k."""
    return decompose(raw_problem(job.matrix, job.options.seed), job.options)


def fit_cones(job: Job, found: Decomposition) -> Sweep:
    """2. For each k, scale the rows of U to length 1. 3. Find their k corners Y with SVM-cone."""
    embedding, margin = found.embedding, job.options.own["margin"]
    if job.matrix.is_two_sided:
        rows = rows_for_fits(job.matrix, embedding)
        paired = two_cones(job.matrix, embedding, found.ks, margin, job.options.seed)
        return Sweep(found, [(fit, rows) for fit in paired])
    cones = svm_cone(job.matrix, embedding, found.ks, margin, job.options.seed)
    values = embedding.spectrum.values
    return Sweep(found, [(fit_shares(corners, values), embedding.vectors) for corners in cones])


def fit_shares(corners: Corners, values: np.ndarray) -> DenseFit:
    """4. Z = max(0, U Y⁻¹ √diag(Y Λ Y′)). Π is Z with each row scaled to sum 1."""
    blocks = corners.blocks(values)
    scales = np.sqrt(np.maximum(blocks.diagonal(), 1e-12))
    mixing = np.linalg.pinv(corners.units) * scales
    return DenseFit(mixing, blocks / np.outer(scales, scales), corners.nodes)


def choose_k(job: Job, sweep: Sweep) -> Solution:
    """5. KScD: the k whose communities have the largest overlapping weighted modularity."""
    return sweep.best(job.matrix, job.options)


METHOD = Method(
    [
        Stage("solve", "Finding the leading eigenpairs", find_eigenpairs, kept_as="solve"),
        Stage("corners", "Finding the corners", fit_cones),
        Stage("modularity", "Scoring the communities", choose_k, kept_as="fit"),
    ],
    {"margin": margin_option("all")},
    # No table of the paper's binds two sides to the biased margin.
    two_sided={"margin": margin_option("auto")},
)
