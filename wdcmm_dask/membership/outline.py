"""A small sample of the cone, kept to be drawn."""

from dataclasses import dataclass

import numpy as np

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.membership.fit import Fit
from wdcmm_dask.spectral.embedding import Embedding
from wdcmm_dask.spectral.noise import Sample

_NODES = 1000


@dataclass(frozen=True, eq=False)
class Cone:
    nodes: np.ndarray
    #: Their rows in terms of the corners, before any clipping or refinement.
    coordinates: np.ndarray


def sampled_cone(matrix: Matrix, embedding: Embedding, fit: Fit, rows: Parts) -> Cone:
    parts = matrix.runner.collect(_part, matrix.blocks, rows, sample=embedding.sample, fit=fit)
    return Cone(*(np.concatenate(each) for each in zip(*parts, strict=True)))


def _part(
    block: Block, rows: np.ndarray, sample: Sample, fit: Fit
) -> tuple[np.ndarray, np.ndarray]:
    own = block.own(sample.nodes[:: max(1, -(-len(sample.nodes) // _NODES))])
    return own + block.start, rows[own, : len(fit.mixing)] @ fit.mixing
