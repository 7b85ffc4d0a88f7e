"""The noise edge, measured on a copy of the graph whose edges have random signs.

Random signs destroy the communities and keep the noise: the degrees, the weights, and the trees
that a sparse graph is made of. The formula in `noise` costs no pass over the edges, but it is for
dense graphs, and at a mean degree of 4 it is 14% too high.
"""

from dataclasses import replace

import numpy as np

from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.kernels.hashing import uniform_rows
from wdcmm_dask.spectral.eigenpairs import Request, Spectrum
from wdcmm_dask.spectral.embedding import Embedding, normalised_problem
from wdcmm_dask.spectral.noise import Sample, Signals

#: Chance moves an eigenvalue at the edge by the order of n^(−2/3). A signal must be this many
#: times that above the edge, and this part at least, which covers the solver's error.
_DEVIATIONS, _LEAST_MARGIN = 3.5, 0.025
_TOLERANCE = 0.01


def embed_with_measured_noise(matrix: Matrix, count: int, seed: int) -> tuple[Embedding, int]:
    """Return accurate eigenpairs, and the number of communities that those above the edge show."""
    runner, request = matrix.runner, Request(0, seed, _TOLERANCE, rough=True)
    problem = normalised_problem(matrix, seed, prefer_positive=False)
    problem = replace(problem, request=replace(request, signed=matrix.is_two_sided))
    keys = matrix.neighbour_values(runner.map(_keys, matrix.blocks, seed=seed))
    flipped = replace(matrix, blocks=runner.map(_flip_signs, matrix.blocks, keys))
    noise = replace(problem, operator=replace(problem.operator, matrix=flipped)).embed(1).spectrum
    del flipped, keys
    found = problem.embed(count)
    call = _count_signals, found.spectrum, found.sample, abs(noise.values[0]), matrix.is_dense
    signals, k = runner.gather(runner.call(*call))
    return replace(found, signals=signals), k


def _keys(block: Block, seed: int) -> np.ndarray:
    return (uniform_rows(block.nodes, 1, seed)[:, 0] * 2**24).astype(np.uint32) | 1


def _flip_signs(block: Block, keys: np.ndarray) -> Block:
    """Give each edge a sign from the product of its ends' keys, which is the same at both ends."""
    is_kept = keys[block.sources] * keys[block.indices] >> 31
    return replace(block, values=np.where(is_kept, block.weights, -block.weights), codes=None)


def _count_signals(
    spectrum: Spectrum, sample: Sample, flipped: float, is_dense: bool
) -> tuple[Signals, int]:
    values, nodes = spectrum.values[: spectrum.rank], sample.population
    # The copy has turned the signals into noise too, so their part of the edge is taken out.
    edges = np.array([sample.noise_edge(values[:at]) for at in range(len(values) + 1)])
    edges = np.maximum(edges * (flipped / edges[0]), 1e-9)
    # The diagonal is empty, so the noise of a graph with one side is centred a little below zero.
    heights = np.abs(values + values[0] / nodes * (sample.sides is None)) / edges[1:] - 1
    margin = max(_DEVIATIONS * nodes ** (-2 / 3), _LEAST_MARGIN)
    clear, count = (int(np.cumprod(heights > least).sum()) for least in (margin, margin / 2))
    # One eigenvector only repeats the degrees, unless negative edges cancel it.
    vectors = sample.vectors[:, :clear]
    is_cancelled = clear > 0 and all(2 * abs(vectors.sum(axis=0)) < abs(vectors).sum(axis=0))
    if clear + is_cancelled < 2:
        count = clear
    # Chance correlations pass the edge too, since they are not independent. But they leave no gap.
    sizes = np.abs(np.append(spectrum.values, spectrum.next_value))
    if is_dense and sizes[count - 1] < (1 + margin) * sizes[count]:
        count, is_cancelled = 0, False
    more = count == len(spectrum.values)
    return Signals(count, count, not more, more, float(edges[count])), count + is_cancelled
