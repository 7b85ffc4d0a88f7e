"""Numbering the communities as an earlier result did."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.graph.graph import LoadedGraph
from wdcmm_dask.graph.nodes import side_numbers
from wdcmm_dask.membership.solution import Fitted
from wdcmm_dask.results.folder import Contents
from wdcmm_dask.results.parts import read_part
from wdcmm_dask.scoring.pairing import best_pairs
from wdcmm_dask.storage.place import Place

#: Two communities are one and the same only if their nodes have this Jaccard index or more.
_LEAST_OVERLAP = 0.2
_MOST_NAMED = 10


@dataclass(frozen=True, eq=False)
class Alignment:
    #: Community c is the fit's `order[c]`.
    order: np.ndarray
    #: The `previous` of run.json.
    report: dict[str, Any]
    warnings: list[str]


def align(graph: LoadedGraph, rows: Parts, fit: Fitted, previous: Contents) -> Alignment:
    """Pair the communities of `fit`, which come largest first, with the previous ones."""
    runner, k, old_k = graph.matrix.runner, fit.k, previous.run["k"]
    matched = graph.nodes.match(runner, _old_homes(runner, previous), "the --previous result")
    # Nodes of both results, by new and old community; the last row and column are unassigned.
    table = runner.gather(
        runner.call(sum, runner.map(_cross_count, rows, matched, fit=fit, old_k=old_k))
    )
    likeness = table[:-1, :-1].tocoo(copy=True)
    union = table.sum(axis=1)[likeness.row] + table.sum(axis=0)[likeness.col] - likeness.data
    likeness.data *= likeness.data >= _LEAST_OVERLAP * union
    news, olds = best_pairs(likeness)
    old_of = dict(zip(news.tolist(), olds.tolist(), strict=True))
    stayed = table[np.append(news, k), np.append(olds, old_k)].sum()

    # Numbers index the shares, so they run from 0 to k − 1 without gaps.
    free = iter(sorted(set(range(k)) - set(old_of.values())))
    numbers = [old_of[new] if old_of.get(new, k) < k else next(free) for new in range(k)]
    renumbered = sorted([old, numbers[new]] for new, old in old_of.items() if old >= k)
    shared = int(table.sum())
    report = {
        "shared_nodes": shared,
        "new_nodes": graph.matrix.nodes - shared,
        "lost_nodes": previous.run["nodes"] - shared,
        "moved_nodes": shared - int(stayed),
        "appeared": sorted(numbers[new] for new in range(k) if new not in old_of),
        "vanished": sorted(set(range(old_k)) - set(old_of.values())),
        "renumbered": renumbered,
    }
    warnings = [
        f"Community {old} is now {new}, since only {k} are left." for old, new in renumbered
    ]
    if len(renumbered) > _MOST_NAMED:
        warnings = [
            f"{len(renumbered):,} communities have new numbers, since only {k:,} are left. "
            "`renumbered` in run.json lists them."
        ]
    if not old_of:
        warnings.append("No community matches one of the --previous result. Is it of this graph?")
    return Alignment(np.argsort(numbers), report, warnings)


def _old_homes(runner: Runner, previous: Contents) -> Parts:
    holder, parts = previous.memberships.open()
    if isinstance(parts[0], Place) and runner.all_workers_see(parts[0]):
        return runner.map(_homes_in, parts, is_sided=bool(previous.sides))
    return holder.collect(_homes_in, parts, is_sided=bool(previous.sides))


def _homes_in(part: Any, is_sided: bool) -> pa.Table:
    table = read_part(part, ["node", "community", *["side"] * is_sided])
    return (
        table.set_column(2, "side", side_numbers(table["side"], "the result"))
        if is_sided
        else table
    )


def _cross_count(rows: np.ndarray, old: pa.Table, fit: Fitted, old_k: int) -> Any:
    import scipy.sparse as sp

    old = old.filter(old["row"].is_valid())
    homes = fit.memberships(rows).homes[old["row"].to_numpy()] % (fit.k + 1)
    cells = homes, old["community"].fill_null(old_k).to_numpy()
    return sp.csr_array((np.ones(len(homes), np.int64), cells), (fit.k + 1, old_k + 1))
