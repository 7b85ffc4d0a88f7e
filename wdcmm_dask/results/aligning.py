"""Numbering the communities as an earlier result did, and what has changed since."""

from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.graph import LoadedGraph
from wdcmm_dask.membership.solution import Fitted
from wdcmm_dask.results.joining import Joined
from wdcmm_dask.scoring.pairing import best_pairs
from wdcmm_dask.spec.options import MAX_K

#: Two communities are one and the same only if their nodes have this Jaccard index or more.
_LEAST_OVERLAP = 0.2
#: A community is a piece of another if it has this part of the other's nodes, and they are this
#: part of its own.
_OF_THE_WHOLE, _OF_THE_PIECE = 0.15, 0.6
_MOST_NAMED = 10


@dataclass(frozen=True, eq=False)
class Alignment:
    #: Community c is the fit's `order[c]`; −1 is a number that no community has.
    order: np.ndarray
    #: The `previous` of run.json.
    report: dict[str, Any]
    warnings: list[str]


def align(graph: LoadedGraph, rows: Parts, fit: Fitted, joined: Joined, gaps: bool) -> Alignment:
    """Pair the communities of `fit`, which come largest first, with the previous ones.

    With `gaps`, no community changes its number, and none takes one that has just been in use.
    """
    runner, k, previous = graph.matrix.runner, fit.k, joined.previous
    members = np.array(previous.communities["members"].to_pylist())
    old_k, in_use = len(members), set(np.flatnonzero(members).tolist())
    # Nodes of both results, by new and old community; the last row and column are unassigned.
    table = runner.gather(
        runner.call(sum, runner.map(_cross_count, rows, joined.tables, fit=fit, old_k=old_k))
    )
    common = table[:-1, :-1].tocoo()
    new_sizes, old_sizes = table.sum(axis=1)[common.row], table.sum(axis=0)[common.col]
    likeness = common.copy()
    likeness.data *= common.data >= _LEAST_OVERLAP * (new_sizes + old_sizes - common.data)
    news, olds = best_pairs(likeness)
    old_of = dict(zip(news.tolist(), olds.tolist(), strict=True))
    stayed = table[np.append(news, k), np.append(olds, old_k)].sum()

    numbers = _numbers(k, old_of, in_use if gaps else None)
    if fit.block_matrix is not None and numbers.max() >= MAX_K:
        numbers = _numbers(k, old_of, None)
    renumbered = sorted(
        [old, int(numbers[new])] for new, old in old_of.items() if numbers[new] != old
    )
    order = np.full(numbers.max() + 1, -1)
    order[numbers] = np.arange(k)
    shared = int(table.sum())
    report = {
        "warm_start": joined.earlier is not None,
        "shared_nodes": shared,
        "new_nodes": graph.matrix.nodes - shared,
        "lost_nodes": previous.run["nodes"] - shared,
        "moved_nodes": shared - int(stayed),
        "appeared": sorted(int(numbers[new]) for new in range(k) if new not in old_of),
        "vanished": sorted(in_use - set(old_of.values())),
        "renumbered": renumbered,
        "split": _pieces(common.col, numbers[common.row], common.data, old_sizes, new_sizes),
        "merged": _pieces(numbers[common.row], common.col, common.data, new_sizes, old_sizes),
        "unused": np.flatnonzero(order < 0).tolist(),
    }
    return Alignment(order, report, [*joined.warnings] or _warnings(renumbered, k, bool(old_of)))


def _numbers(k: int, old_of: dict[int, int], in_use: set[int] | None) -> np.ndarray:
    """Without `in_use`, the numbers run from 0 to k − 1."""
    kept = {new: old for new, old in old_of.items() if in_use is not None or old < k}
    taken = set(kept.values()) | (in_use or set())
    free = (number for number in count() if number not in taken)
    return np.array([kept[new] if new in kept else next(free) for new in range(k)])


def _pieces(
    wholes: np.ndarray,
    pieces: np.ndarray,
    common: np.ndarray,
    whole_sizes: np.ndarray,
    piece_sizes: np.ndarray,
) -> list[list[Any]]:
    """[whole, its pieces] for each community of one result that is several of the other."""
    real = (common >= _OF_THE_WHOLE * whole_sizes) & (common >= _OF_THE_PIECE * piece_sizes)
    found: dict[int, list[int]] = {}
    for whole, piece in sorted(zip(wholes[real].tolist(), pieces[real].tolist(), strict=True)):
        found.setdefault(whole, []).append(piece)
    return [[whole, own] for whole, own in found.items() if len(own) > 1]


def _warnings(renumbered: list[list[int]], k: int, has_match: bool) -> list[str]:
    if not has_match:
        return ["No community matches one of the --previous result. Is it of this graph?"]
    if len(renumbered) > _MOST_NAMED:
        return [
            f"{len(renumbered):,} communities have new numbers, since only {k:,} are left. "
            "`renumbered` in run.json lists them."
        ]
    return [f"Community {old} is now {new}, since only {k} are left." for old, new in renumbered]


def _cross_count(rows: np.ndarray, old: pa.Table, fit: Fitted, old_k: int) -> Any:
    import scipy.sparse as sp

    old = old.filter(old["row"].is_valid())
    homes = fit.memberships(rows).homes[old["row"].to_numpy()] % (fit.k + 1)
    cells = homes, old["community"].fill_null(old_k).to_numpy()
    return sp.csr_array((np.ones(len(homes), np.int64), cells), (fit.k + 1, old_k + 1))
