"""The fitted model, as a result stores it: all that is needed, with the shares, to place a node.

The mean weight between two nodes is θ(i) θ(j) Σ Π(i, c) P(c, d) Π(j, d). A node's shares are its
row of Π, and θ follows from its degree.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.arrow import as_arrow, as_numpy
from wdcmm_dask.graph.block import Block
from wdcmm_dask.membership.shares import Shares
from wdcmm_dask.spec.results import has_sparse_model

#: The columns of the table of communities that hold the volumes, for each side and sign.
_COLUMNS = (("volume", "negative_volume"), ("target_volume", "target_negative_volume"))


@dataclass(frozen=True, eq=False)
class Model:
    #: (sides, signs, k): the sum over the nodes of share × degree, in the weights' own unit.
    volumes: np.ndarray
    #: (signs, k, k): P for the positive weights and for the negative ones. None stands for a
    #: P that is diagonal, with 1 / volume, but for the background.
    rates: np.ndarray | None
    #: The part of a node's weight that ignores the communities.
    background: float
    #: The largest weight.
    unit: float
    #: The digest of the matrix that the model was fitted to.
    graph: str
    #: For each sign, the weight that says as much as one bare edge does.
    edge_weights: Sequence[float]
    #: The variance of a pair's weight, over that of a Poisson count.
    variance: float
    #: With `rates`, a node belongs where it has this part of its largest share.
    of_largest: float

    def columns(self) -> dict[str, pa.Array]:
        return {
            name: as_arrow(np.ascontiguousarray(layer))
            for names, side in zip(_COLUMNS, self.volumes, strict=False)
            for name, layer in zip(names, side, strict=True)
        }

    def record(self) -> dict[str, Any]:
        """Return the `model` of run.json. The positive P is `block_matrix` plus the negative P."""
        negative = np.zeros(0) if self.rates is None else self.rates[1]
        return {
            "sides": len(self.volumes),
            "unit": self.unit,
            "background": self.background,
            "graph": self.graph,
            "edge_weights": list(self.edge_weights),
            "variance": self.variance,
            "of_largest": self.of_largest,
            "negative_rates": negative.tolist() if negative.any() else None,
        }

    @staticmethod
    def stored(run: Mapping[str, Any], communities: pa.Table) -> Model | None:
        """Return a result's model, or None if it was written before models were stored."""
        if "variance" not in (record := run.get("model", {})):
            return None
        volumes = [
            [as_numpy(communities[name]) for name in names] for names in _COLUMNS[: record["sides"]]
        ]
        rates = None
        if not has_sparse_model(run):
            net = np.array(run["block_matrix"])
            negative = np.zeros_like(net) + np.array(record["negative_rates"] or 0)
            rates = np.array([net + negative, negative])
        return Model(np.array(volumes), rates, *(record[each.name] for each in fields(Model)[2:]))

    def weight_per_share(self) -> np.ndarray:
        """Return the (sides, k) edge weight that a unit of activity in each community brings."""
        volumes = self.volumes.sum(axis=1)
        if self.rates is None:
            return np.ones_like(volumes)
        volumes = np.maximum(volumes / volumes.max(), 1e-12)
        links = self.rates.sum(axis=0) + 1e-9
        links = np.array([links, links.T][: len(volumes)])
        # A community's volume is its activity times the weight for each unit of that.
        activity = np.sqrt(volumes)
        for _ in range(50):
            weights = np.einsum("scd,sd->sc", links, activity[::-1])
            activity = np.sqrt(activity * volumes / weights)
        return weights


def volumes_of(shares: Shares, block: Block, degrees: np.ndarray, k: int) -> np.ndarray:
    """Return one block's part of `Model.volumes`."""
    volumes = np.zeros((1 + (block.sides is not None), 2, k))
    for side, own in zip(volumes, block.by_side(degrees), strict=True):
        for sign, layer in enumerate(own):
            if layer.any():
                side[sign] = shares.mass(k, layer)
    return volumes
