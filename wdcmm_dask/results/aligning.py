"""Numbering the communities as an earlier result did."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.graph.graph import LoadedGraph
from wdcmm_dask.membership.solution import Fitted
from wdcmm_dask.results.folder import Contents
from wdcmm_dask.results.parts import read_part
from wdcmm_dask.storage.place import Place

#: Two communities are one and the same only if their nodes have this Jaccard index or more.
_LEAST_OVERLAP = 0.2


@dataclass(frozen=True, eq=False)
class Alignment:
    #: Community c is the fit's `order[c]`.
    order: np.ndarray
    #: The `previous` of run.json.
    report: dict[str, Any]
    warnings: list[str]


def align(graph: LoadedGraph, rows: Parts, fit: Fitted, previous: Contents) -> Alignment:
    """Pair the communities of `fit`, which come largest first, with the previous ones."""
    from scipy.optimize import linear_sum_assignment

    runner, k, old_k = graph.matrix.runner, fit.k, previous.run["k"]
    matched = graph.nodes.match(runner, _old_homes(runner, previous), "the --previous result")
    # Nodes of both results, by new and old community; the last row and column are unassigned.
    table = runner.sum(_cross_count, rows, matched, fit=fit, old_k=old_k)
    overlap = table[:-1, :-1]
    union = table.sum(axis=1)[:-1, None] + table.sum(axis=0)[:-1] - overlap
    likeness = np.where(overlap >= _LEAST_OVERLAP * union, overlap, 0)
    pairs = zip(
        *(side.tolist() for side in linear_sum_assignment(likeness, maximize=True)), strict=True
    )
    old_of = {new: old for new, old in pairs if likeness[new, old]}

    # Numbers index the shares, so they run from 0 to k − 1 without gaps.
    free = iter(sorted(set(range(k)) - set(old_of.values())))
    numbers = [old_of[new] if old_of.get(new, k) < k else next(free) for new in range(k)]
    renumbered = sorted([old, numbers[new]] for new, old in old_of.items() if old >= k)
    shared = int(table.sum())
    report = {
        "shared_nodes": shared,
        "new_nodes": graph.matrix.nodes - shared,
        "lost_nodes": previous.run["nodes"] - shared,
        "moved_nodes": shared - int(table[-1, -1] + sum(overlap[pair] for pair in old_of.items())),
        "appeared": sorted(numbers[new] for new in range(k) if new not in old_of),
        "vanished": sorted(set(range(old_k)) - set(old_of.values())),
        "renumbered": renumbered,
    }
    warnings = [
        f"Community {old} is now {new}, since only {k} are left." for old, new in renumbered
    ]
    if not old_of:
        warnings.append("No community matches one of the --previous result. Is it of this graph?")
    return Alignment(np.argsort(numbers), report, warnings)


def _old_homes(runner: Runner, previous: Contents) -> Parts:
    columns = ["node", "community"]
    holder, parts = previous.memberships.open()
    if isinstance(parts[0], Place) and runner.all_workers_see(parts[0]):
        return runner.map(read_part, parts, columns=columns)
    return holder.collect(read_part, parts, columns=columns)


def _cross_count(rows: np.ndarray, old: pa.Table, fit: Fitted, old_k: int) -> np.ndarray:
    old = old.filter(old["row"].is_valid())
    homes = fit.memberships(rows).homes[old["row"].to_numpy()] % (fit.k + 1)
    cells = homes * (old_k + 1) + old["community"].fill_null(old_k).to_numpy()
    return np.bincount(cells, minlength=(fit.k + 1) * (old_k + 1)).reshape(fit.k + 1, old_k + 1)
