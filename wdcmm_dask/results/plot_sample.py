"""Draw the few nodes and edges that are stored with a result for its plots."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from wdcmm_dask.arrow import as_arrow, as_flags, as_lists, as_numpy
from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.kernels.hashing import uniform_rows
from wdcmm_dask.membership.cone_sample import Cone
from wdcmm_dask.report.layout import flattened_cone

NETWORK_NODES, NETWORK_EDGES = 400, 3000
#: The network of a large graph grows from a few nodes, by this many rounds.
_ROUNDS = 2
_DRAWN = ("strength", "random", "bridge", "network", "cone", "neighbours", "weights")


@dataclass(frozen=True, eq=False)
class _BlockSample:
    """One block's sampled nodes and their edges."""

    table: pa.Table
    strengths: np.ndarray
    #: (2, edges) positions among the network's nodes, and the weights.
    ends: np.ndarray
    weights: np.ndarray


def sample_table(
    matrix: Matrix,
    tables: Parts,
    bridges: np.ndarray,
    cone: Cone | None,
    order: np.ndarray,
    with_network: bool,
) -> pa.Table:
    """Return the table of the sample. Community c is the cone's corner `order[c]`."""
    random = cone.nodes if cone else np.arange(0, matrix.nodes, -(-matrix.nodes // NETWORK_NODES))
    matrix = matrix.unplaced() if with_network else matrix
    network = _snowball(matrix, tables, bridges, random) if with_network else random[:0]
    nodes = np.unique(np.concatenate([bridges, random, network]))
    parts = matrix.runner.collect(
        _sample_block, tables, matrix.blocks, matrix.degrees, nodes=nodes, network=network
    )
    ends, weights = np.hstack([p.ends for p in parts]), np.concatenate([p.weights for p in parts])
    kept = np.sort(_heaviest(weights, NETWORK_EDGES))
    placed, points = np.zeros(len(nodes), bool), np.empty(0)
    if cone:
        coordinates = cone.coordinates[:, order] * (order >= 0)
        is_inside = (coordinates > 0).any(axis=1)
        placed, points = np.isin(nodes, random[is_inside]), flattened_cone(coordinates[is_inside])
    neighbours = np.searchsorted(network[ends[0, kept]], np.append(nodes, matrix.nodes))
    known = pa.concat_tables(part.table for part in parts)
    columns = [
        *known.columns,
        as_arrow(np.concatenate([part.strengths for part in parts]) * matrix.unit),
        *(as_flags(np.isin(nodes, role)) for role in (random, bridges, network)),
        as_lists(2 * np.append(0, placed.cumsum()), points.astype(np.float32).ravel()),
        as_lists(neighbours, ends[1, kept].astype(np.int32)),
        as_lists(neighbours, weights[kept].astype(np.float64) * matrix.unit),
    ]
    return pa.Table.from_arrays(columns, [*known.column_names, *_DRAWN])


def _snowball(matrix: Matrix, tables: Parts, bridges: np.ndarray, random: np.ndarray) -> np.ndarray:
    """Return the network plot's nodes. Random nodes share no edge, so neighbours are added."""
    if matrix.nodes <= NETWORK_NODES:
        return np.arange(matrix.nodes)
    labels = np.concatenate(matrix.runner.collect(_labels, tables, matrix.blocks, nodes=random))
    shown = np.unique(labels[labels >= 0])[: NETWORK_NODES // 4]
    # There are about as many seeds as nodes that each of them grows to.
    seeds = [random[labels == c][: math.ceil(NETWORK_NODES**0.5 / len(shown))] for c in shown]
    chosen = newest = np.unique(np.concatenate([bridges[:5], *seeds]))
    for rounds_left in range(_ROUNDS, 0, -1):
        room = NETWORK_NODES - len(chosen)
        each = int(np.ceil((room / max(len(newest), 1)) ** (1 / rounds_left)))
        found = matrix.runner.collect(_heaviest_neighbours, matrix.blocks, nodes=newest, each=each)
        newest = np.setdiff1d(np.concatenate(found), chosen)
        newest = newest[np.sort(_heaviest(np.ones(len(newest)), room))]
        chosen = np.union1d(chosen, newest)
    return chosen


def _labels(table: pa.Table, block: Block, nodes: np.ndarray) -> np.ndarray:
    return as_numpy(table["community"])[block.own(nodes)]


def _heaviest(weights: np.ndarray, count: int) -> np.ndarray:
    """Return the positions of the largest absolute weights, with a fixed random tie-break."""
    draws = uniform_rows(np.arange(len(weights)), 1, 0)[:, 0].astype(np.float64)
    keys = -np.abs(weights) * (1 + 1e-3 * draws)
    return np.argpartition(keys, count)[:count] if len(keys) > count else np.arange(len(keys))


def _row_slices(block: Block, nodes: np.ndarray) -> Sequence[tuple[int, slice]]:
    rows = block.own(nodes)
    return [(row + block.start, slice(*block.indptr[row : row + 2])) for row in rows.tolist()]


def _heaviest_neighbours(block: Block, nodes: np.ndarray, each: int) -> np.ndarray:
    found = (
        block.indices[row][_heaviest(block.weights_of(row), each)]
        for _, row in _row_slices(block, nodes)
    )
    return np.concatenate([np.empty(0, np.int64), *found])


def _sample_block(
    table: pa.Table, block: Block, degrees: np.ndarray, nodes: np.ndarray, network: np.ndarray
) -> _BlockSample:
    ends, weights = [np.empty((2, 0), np.int64)], [np.empty(0, np.float32)]
    for node, row in _row_slices(block, network):
        columns, first = block.indices[row], np.searchsorted(network, node)
        if not len(columns):
            continue
        later = network[first + 1 :].astype(np.uint32)
        places = np.minimum(np.searchsorted(columns, later), len(columns) - 1)
        linked = np.flatnonzero(columns[places] == later)
        ends.append(np.stack([np.full(len(linked), first), first + 1 + linked]))
        weights.append(block.weights_of(row)[places[linked]])
    rows = block.own(nodes)
    own = table.select([name for name in table.column_names if name != "path"]).take(as_arrow(rows))
    return _BlockSample(own, degrees[:, rows].sum(axis=0), np.hstack(ends), np.concatenate(weights))
