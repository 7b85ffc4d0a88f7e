"""The chance that a node belongs to its `community`, by the model and the table of communities.

It has two factors: whether the node's edges point to that community, and whether it is one at all.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from wdcmm_dask.arrow import as_numpy
from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.kernels.confidence import odds_of_belonging
from wdcmm_dask.membership.model import Model
from wdcmm_dask.membership.shares import PackedShares, Shares

#: No rate is taken to be under this part of chance's, nor mixed nodes to be rarer than this.
_LEAST = 0.02
#: How fast trust falls where a community saves less than it costs to name. Even in a random graph,
#: a search finds some that save two thirds of it.
_STEEPNESS = 3
#: Real edges are not independent, and neighbours may be wrong together, so none is ever certain.
_DOUBT = 0.1
_FULL_TRUST = np.empty(0, np.float32)


@dataclass(frozen=True, eq=False)
class Odds:
    #: The figures for each community and for the whole graph that `odds_of_belonging` takes.
    table: np.ndarray
    figures: np.ndarray
    #: For each community, the chance that it is more than noise.
    reality: np.ndarray
    #: The approximate part of the nodes that are in several communities.
    mixed: float

    @staticmethod
    def of(model: Model, communities: pa.Table) -> Odds:
        # Single precision hides the last bits of the sums, which depend on the layout.
        mass, members, *leaving = (
            as_numpy(communities[name]).astype(np.float32).astype(float)
            for name in ("mass", "members", "conductance", "negative_conductance")
        )
        priors = np.maximum(mass / mass.sum(), 1e-300)
        # (sides, signs, k): the part of a node's weight that chance would send to each community.
        volumes = model.volumes
        totals = np.maximum(volumes.sum(axis=2, keepdims=True), 1e-300)
        chance = (volumes / totals)[::-1].clip(1e-12, 1 - 1e-12)
        inside, outside = _rates(leaving[0], chance[:, 0])
        columns = np.log(inside / outside), np.log((1 + inside / outside) / 2), np.log(outside)
        table = np.stack(np.broadcast_arrays(*columns, priors, np.log(priors)), axis=-1)

        # Every edge is counted from both of its ends.
        edges = volumes.sum(axis=0) / np.array(model.edge_weights)[:, None] / 2
        chance = chance.mean(axis=0)
        # One edge more in each count keeps a few negative edges from saying much.
        found, expected = 1 + edges[1] @ (1 - leaving[1]), 1 + edges[1] @ chance[1]
        whole = 2 + edges[1].sum()
        against = np.log(found / expected * (whole - expected) / (whole - found))
        mixed = float(np.clip(members.sum() / mass.sum() - 1, _LEAST, 0.5))
        figures = (priors @ np.log(outside).mean(axis=0), against, np.log(2 * mixed / (1 - mixed)))

        inside, outside = _rates(np.array(leaving), chance)
        saved = edges * (np.log(inside) + np.array(leaving) * np.log(outside / inside))
        saved, naming = np.maximum(saved.sum(axis=0), 0), np.maximum(-mass * np.log(priors), 1e-9)
        reality = (np.minimum(saved / naming, 1) * min(saved.sum() / naming.sum(), 1)) ** _STEEPNESS
        # A run gives one community where it has found none.
        reality *= np.count_nonzero(mass) > 1
        return Odds(table, np.array([*figures, model.variance]), reality.astype(np.float32), mixed)


def confidences(
    matrix: Matrix, labels: Parts, shares: Parts, odds: Odds, trust: Parts | None = None
) -> Parts:
    """Return each label's confidence, from the neighbours' `shares` and any `trust` in those."""
    runner = matrix.runner
    around = matrix.neighbour_values(runner.map(Shares.packed, shares))
    trust = matrix.neighbour_values(trust) if trust else [_FULL_TRUST] * len(labels)
    return runner.map(_confidence, matrix.blocks, labels, around, trust, odds=odds)


def _rates(leaving: np.ndarray, chance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rates of a member's edges within its community and out of it, over chance's."""
    return np.maximum((1 - leaving) / chance, _LEAST), np.maximum(leaving / (1 - chance), _LEAST)


def _confidence(
    block: Block, labels: np.ndarray, around: PackedShares, trust: np.ndarray, odds: Odds
) -> np.ndarray:
    own = block.side_of_rows, labels
    nats, trust = odds_of_belonging(
        block.csr, *own, *around.arrays, trust, odds.table, odds.figures
    )
    return _damped_logistic(nats) * trust * odds.reality[labels]


def _damped_logistic(nats: np.ndarray) -> np.ndarray:
    """Return the logistic function of `nats`, mixed with a part `_DOUBT` of a much flatter one."""
    plain, damped = ((1 + np.tanh(each / 2)) / 2 for each in (nats, nats * _DOUBT))
    return plain + np.float32(_DOUBT) * (damped - plain)
