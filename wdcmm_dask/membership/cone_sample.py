"""Sample some nodes' places in the cone, for the report to draw."""

from dataclasses import dataclass

import numpy as np

from wdcmm_dask.engine.runner import Parts, Ref
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.membership.dense_fit import DenseFit
from wdcmm_dask.spectral.embedding import Embedding
from wdcmm_dask.spectral.noise import Sample

#: A plot can show about this many points.
_NODES = 1000


@dataclass(frozen=True, eq=False)
class Cone:
    nodes: np.ndarray
    #: The nodes' rows in terms of the corners, before any clipping or refinement.
    coordinates: np.ndarray


def sample_cone(matrix: Matrix, embedding: Embedding, fit: DenseFit, rows: Parts) -> Cone:
    return _cone(matrix, matrix.runner.call(_thin_sample, embedding.sample), fit, rows)


def cone_of_shares(matrix: Matrix, fit: DenseFit, rows: Parts) -> Cone:
    """Return the cone of evenly spaced nodes, for a fit that has no eigenvectors to sample."""
    return _cone(matrix, np.arange(0, matrix.nodes, -(-matrix.nodes // _NODES)), fit, rows)


def _thin_sample(sample: Sample) -> np.ndarray:
    return sample.nodes[:: max(1, -(-len(sample.nodes) // _NODES))]


def _cone(matrix: Matrix, nodes: Ref, fit: DenseFit, rows: Parts) -> Cone:
    parts = matrix.runner.collect(_block_coordinates, matrix.blocks, rows, nodes=nodes, fit=fit)
    return Cone(*(np.concatenate(each) for each in zip(*parts, strict=True)))


def _block_coordinates(
    block: Block, rows: np.ndarray, nodes: np.ndarray, fit: DenseFit
) -> tuple[np.ndarray, np.ndarray]:
    own = block.own(nodes)
    return own + block.start, rows[own, : len(fit.mixing)] @ fit.mixing
