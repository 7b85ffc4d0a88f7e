"""Dense eigenpairs in float64, for graphs so small that this is the quickest way."""

from collections.abc import Sequence

import numpy as np

from wdcmm_dask.graph.block import Block
from wdcmm_dask.kernels.hashing import uniform_rows
from wdcmm_dask.spectral.eigenpairs import Request, Spectrum

#: The most nodes that are solved densely; the matrix then takes 18 MB.
EXACT_NODES = 1500
#: Eigenvalues closer than this, relative to the first, are one repeated eigenvalue.
_TIED = 1e-10


def is_small(nodes: int, count: int) -> bool:
    return nodes <= max(EXACT_NODES, 8 * count)


def as_dense(blocks: Sequence[Block]) -> np.ndarray:
    size = sum(block.rows for block in blocks)
    dense = np.zeros((size, size))
    for block in blocks:
        dense[block.sources, block.indices] = block.weights
    return dense


def dense_eigenpairs(
    blocks: Sequence[Block], scales: Sequence[np.ndarray] | None, shift: float, request: Request
) -> tuple[Spectrum, np.ndarray]:
    dense = as_dense(blocks)
    if shift:
        linked = dense.any(axis=1)
        dense += shift * np.outer(linked, linked)
    if scales is not None:
        scale = np.concatenate(scales).astype(np.float64)
        dense *= np.outer(scale, scale)

    values, vectors = np.linalg.eigh(dense)
    order = request.order(values)
    values, vectors = values[order], vectors[:, order]
    _fix_repeated(values, vectors, request)
    next_value = float(values[request.count])
    values, vectors = values[: request.count], vectors[:, : request.count].copy()
    residuals = np.linalg.norm(dense @ vectors - vectors * values, axis=0)
    return Spectrum(values, residuals, next_value, passes=1, converged=True), vectors


def _fix_repeated(values: np.ndarray, vectors: np.ndarray, request: Request) -> None:
    """Let the seed, not LAPACK's rounding, choose the basis of a repeated eigenvalue."""
    breaks = np.flatnonzero(np.abs(np.diff(values)) > _TIED * np.abs(values).max()) + 1
    for tied in np.split(np.arange(len(values)), breaks):
        wanted = tied[tied < request.count]
        if not len(wanted):
            return
        if len(tied) > 1:
            space = vectors[:, tied]
            probes = uniform_rows(np.arange(len(wanted)), len(vectors), request.seed, low=-0.5).T
            vectors[:, wanted] = space @ np.linalg.qr(space.T @ probes).Q
