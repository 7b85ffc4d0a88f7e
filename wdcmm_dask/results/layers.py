"""Statistics of the layers: their weight inside each community, and their lift."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.arrow import as_lists
from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.layers import against_chance, community_sums, with_neighbours
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.methods.weighting import LayerWeight

#: A layer agrees with the communities if it has this part of the modularity of the best layer, or
#: too few edges to tell.
_AGREES, _LEAST_EDGES = 0.5, 20


def layer_weights(whole: Matrix, layers: Sequence[Matrix], labels: Parts, k: int) -> pa.Array:
    """Return the column of `communities`, which leaves out the nodes with one neighbour."""
    runner = whole.runner
    labels = runner.map(np.bitwise_or, labels, with_neighbours(whole, 2, np.inf))
    inside = [runner.call(_internal_weights, community_sums(m, labels, k), m.unit) for m in layers]
    values = np.column_stack(runner.gather(inside)).ravel()
    return as_lists(np.arange(k + 1) * len(inside), values)


def layer_records(
    layers: Sequence[Matrix], weights: Sequence[LayerWeight], labels: Parts, k: int
) -> list[dict[str, Any]]:
    """Return the `layers` of run.json, from the layers' transformed matrices."""
    runner = layers[0].runner
    found = [runner.call(against_chance, community_sums(each, labels, k)) for each in layers]
    inside, chance, totals = np.transpose(runner.gather(found), (1, 0, 2))
    lifts = inside.sum(axis=1) / np.maximum(chance.sum(axis=1), 1e-300)
    modularities = (inside - chance) @ [1, -1] / np.maximum(totals.sum(axis=1), 1e-300)
    # The edges of a hostile layer, like negative ones, should run between the communities.
    is_hostile = np.array([own.weight < 0 for own in weights]) ^ (totals[:, 1] > totals[:, 0])
    agrees = np.where(is_hostile, lifts <= 1, modularities >= _AGREES * modularities.max())
    return [
        {
            "name": own.name,
            "edges": own.edges,
            "weight": own.weight,
            "lift": float(f"{lift:.6g}"),
            "learned": own.is_learned,
            "agrees": bool(agreement or own.edges < _LEAST_EDGES),
            **own.transform.record(),
        }
        for own, lift, agreement in zip(weights, lifts, agrees, strict=True)
    ]


def _internal_weights(sums: np.ndarray, unit: float) -> np.ndarray:
    """Return each community's weight, rounded to the six digits that no layout changes."""
    positive, negative = sums[0, :, :, 1:].sum(axis=1)
    weights = (positive - negative) * unit / 2  # Each edge was counted from both ends.
    digits = 10.0 ** (5 - np.floor(np.log10(np.abs(weights) + 1e-300))).clip(-300, 300)
    return np.round(weights * digits) / digits
