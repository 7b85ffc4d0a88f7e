"""Assign new nodes under a stored model, while the known nodes stay where they are.

They are placed in waves: first those tied to a known node, then those tied to these. A node's
confidence rests on earlier waves alone, so that new nodes cannot vouch for each other.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.footprint import Footprint
from wdcmm_dask.graph.components import connected_parts
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.membership.confidence import Odds, confidences
from wdcmm_dask.membership.dense_fit import DenseFit
from wdcmm_dask.membership.em import FROM_PARTITION, infer_shares
from wdcmm_dask.membership.label_transfer import majority_labels
from wdcmm_dask.membership.model import Model
from wdcmm_dask.membership.shares import Shares
from wdcmm_dask.membership.solution import Fitted, labels_by, shares_by
from wdcmm_dask.membership.sparse_fit import SparseFit
from wdcmm_dask.partition.sparse_em import infer_sparse_shares

#: Each wave reads all edges, so there are few. Nodes that are farther away are placed in one go.
_MOST_WAVES = 32


@dataclass(frozen=True, eq=False)
class Placed:
    fit: Fitted
    #: The row parts that `fit` turns into memberships, and the confidence in those.
    rows: Parts
    confidence: Parts


def place(matrix: Matrix, known: Parts, model: Model, odds: Odds) -> Placed:
    """Return memberships for every node that has no `Shares` in `known`, and keep the others'."""
    runner, k = matrix.runner, model.volumes.shape[2]
    step: Callable[[Parts], Parts]
    fit: Fitted
    if model.rates is None:
        Footprint.partitioning(matrix.size).admit(runner)
        fit, rows = SparseFit(k, np.arange(k, dtype=np.int32)), known
        step = partial(infer_sparse_shares, matrix, model=model, mixed=odds.mixed)
    else:
        Footprint.solving(matrix.size, k).admit(runner)
        fit = DenseFit(np.eye(k), model.rates[0], None, model.of_largest)
        rows = runner.map(Shares.as_rows, known, k=k)
        step = partial(infer_shares, matrix, model=model)

    first_rows = rows
    labels = fixed = labels_by(fit, runner, rows)
    trust, waiting = runner.map(_initial_trust, labels), runner.sum(_count_unplaced, labels)
    for _ in range(_MOST_WAVES):
        runner.meter.announce(f"{waiting:,} nodes to place")
        shares = shares_by(fit, runner, rows)
        rows = runner.map(_fill_unlabelled, rows, step(rows), labels)
        before, labels = labels, labels_by(fit, runner, rows)
        found = confidences(matrix, runner.map(_new_labels, before, labels), shares, odds, trust)
        trust = runner.map(_fill_unlabelled, trust, found, before)
        if (left := runner.sum(_count_unplaced, labels)) in (0, waiting):
            break
        waiting = left
    else:
        far = _place_distant_nodes(matrix, before, labels)
        far = far if model.rates is None else runner.map(Shares.as_rows, far, k=k)
        rows = runner.map(_fill_unlabelled, rows, far, labels)
    # In the last steps, new nodes hear from all of their neighbours.
    for _ in range(FROM_PARTITION.polishing):
        rows = runner.map(_fill_unlabelled, rows, step(rows), fixed)
    # Where those steps have changed a label, its confidence rests on the known nodes alone.
    changed = runner.map(_new_labels, labels, labels_by(fit, runner, rows))
    found = confidences(matrix, changed, shares_by(fit, runner, first_rows), odds)
    return Placed(fit, rows, runner.map(_fill_unlabelled, found, trust, changed))


def _place_distant_nodes(matrix: Matrix, before: Parts, labels: Parts) -> Parts:
    """Return shares for the nodes beyond the last wave, which began from the labels `before`. Each
    connected group takes the commonest community of the nodes that the wave placed in it."""
    runner = matrix.runner
    groups, count = connected_parts(matrix, runner.map(np.minimum, before, [0] * len(before)))
    communities = majority_labels(runner, groups, labels, count)
    return runner.map(_group_shares, groups, communities=communities)


def _group_shares(groups: np.ndarray, communities: np.ndarray) -> Shares:
    return Shares.pure(labels := communities[groups]).only(labels >= 0)


def _initial_trust(labels: np.ndarray) -> np.ndarray:
    return (labels >= 0).astype(np.float32)


def _count_unplaced(labels: np.ndarray) -> int:
    return int(np.count_nonzero(labels < 0))


def _fill_unlabelled(old: Any, new: Any, labels: np.ndarray) -> Any:
    """Return the old rows of the nodes that have a label, and the new rows of the rest."""
    if isinstance(old, Shares):
        return old.where(labels >= 0, new)
    return np.where(labels >= 0, old.T, new.T).T


def _new_labels(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    return np.where(before != after, after, np.int32(-1))
