"""Draw the few nodes and edges that are stored with a result for its plots."""

import math
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from wdcmm_dask.arrow import as_arrow, as_flags, as_lists, as_numpy
from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.kernels.hashing import uniform_rows
from wdcmm_dask.membership.cone_sample import Cone
from wdcmm_dask.report.layout import flattened_cone
from wdcmm_dask.results.parts import with_columns

NETWORK_NODES, NETWORK_EDGES = 400, 3000
#: The network of a large graph grows from a few nodes, by this many rounds.
_ROUNDS = 2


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
    edges = matrix.runner.collect(_edges_among, matrix.blocks, network=network)
    firsts, seconds, weights = np.hstack(edges)
    kept = np.sort(_heaviest(weights, NETWORK_EDGES))
    placed, points = np.zeros(len(nodes), bool), np.empty(0)
    if cone:
        coordinates = cone.coordinates[:, order] * (order >= 0)
        is_inside = (coordinates > 0).any(axis=1)
        placed, points = np.isin(nodes, random[is_inside]), flattened_cone(coordinates[is_inside])
    offsets = np.searchsorted(firsts[kept], np.append(nodes, matrix.nodes))
    parts = tables, matrix.blocks, matrix.degrees
    return with_columns(
        pa.concat_tables(matrix.runner.collect(_node_rows, *parts, nodes=nodes, unit=matrix.unit)),
        random=as_flags(np.isin(nodes, random)),
        bridge=as_flags(np.isin(nodes, bridges)),
        network=as_flags(np.isin(nodes, network)),
        cone=as_lists(2 * np.append(0, placed.cumsum()), points.astype(np.float32).ravel()),
        neighbours=as_lists(offsets, np.searchsorted(network, seconds[kept]).astype(np.int32)),
        weights=as_lists(offsets, weights[kept] * matrix.unit),
    )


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


def _edges_among(block: Block, network: np.ndarray) -> np.ndarray:
    """Return a block's edges to later nodes of the network, as rows of both ends and weights."""
    found = [np.empty((3, 0))]
    for node, row in _row_slices(block, network):
        columns, later = block.indices[row], network[network > node].astype(np.uint32)
        places = np.searchsorted(columns, later)
        places = places[np.searchsorted(columns, later, "right") > places]
        weights = block.weights_of(row.start + places)
        found.append(np.array([np.full(len(places), node), columns[places], weights]))
    return np.hstack(found)


def _node_rows(
    table: pa.Table, block: Block, degrees: np.ndarray, nodes: np.ndarray, unit: float
) -> pa.Table:
    rows = block.own(nodes)
    own = table.select([name for name in table.column_names if name != "path"]).take(as_arrow(rows))
    return own.append_column("strength", as_arrow(degrees[:, rows].sum(axis=0) * unit))
