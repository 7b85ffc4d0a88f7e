"""Match communities with those of a previous result, number them alike, and list changes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.arrow import as_arrow, as_numpy
from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.graph import LoadedGraph
from wdcmm_dask.membership.solution import Fitted
from wdcmm_dask.report.findings import name_of, typical_names
from wdcmm_dask.results.join import Joined
from wdcmm_dask.results.lineage import Inherited, lineages_in
from wdcmm_dask.scoring.matching import best_pairs
from wdcmm_dask.spec.results import MOST_CHANGES

#: Two communities are one and the same only if their nodes have this Jaccard index or more.
_LEAST_JACCARD = 0.2
#: A community is a piece of another if it has this part of the other's nodes, and they are this
#: part of its own.
_OF_THE_WHOLE, _OF_THE_PIECE = 0.15, 0.6


@dataclass(frozen=True, eq=False)
class Alignment:
    #: Community c is the fit's `order[c]`; −1 is a number that no community has.
    order: np.ndarray
    #: The `previous` of run.json.
    report: dict[str, Any]
    warnings: list[str]
    heritage: Inherited
    #: How alike the two results group their shared nodes: 0 as by chance, and 1 if they nest.
    agreement: float


def align(graph: LoadedGraph, rows: Parts, fit: Fitted, joined: Joined, most: float) -> Alignment:
    """Pair the communities of `fit`, which come largest first, with the previous ones.

    If all numbers can stay below `most`, no community changes its number, and none takes one that
    has just been in use. Otherwise they run from 0 to k − 1.
    """
    runner, previous = graph.matrix.runner, joined.previous
    was_used = as_numpy(previous.communities["members"]) > 0
    runner.meter.announce("counting the nodes in common")
    counts = runner.map(_contingency_table, rows, joined.tables, fit=fit, old_k=len(was_used))
    runner.meter.announce("pairing the communities")
    ((order, olds, shared, changes, agreement),) = runner.collect(
        _match_communities, [counts], was_used=was_used, most=most
    )
    # An index of −1, for a new community, finds the last entry.
    lineages = np.append(lineages_in(previous.communities), -1)
    report = {
        "warm_start": joined.warm_start is not None,
        "shared_nodes": shared,
        "new_nodes": graph.matrix.nodes - shared,
        "lost_nodes": previous.run["nodes"] - shared,
        **changes,
    }
    if former := _describe_former(changes, previous.communities):
        report["former"] = former
    has_match = len(changes["appeared"]) < fit.k
    warnings = [*joined.warnings, *_renumbering_warnings(changes["renumbered"], fit.k, has_match)]
    heritage = Inherited(lineages[olds], _parent_lineages(changes, lineages))
    return Alignment(order, report, warnings, heritage, agreement)


def _describe_former(changes: dict[str, Any], communities: pa.Table) -> list[list[Any]]:
    """Return [number, members, typical names] of the largest that dissolved, split or merged."""
    members = as_numpy(communities["members"])
    merged = {old for _, olds in changes["merged"] for old in olds}
    kinds = {*changes["vanished"]} - merged, {old for old, _ in changes["split"]}, merged
    largest = (sorted(olds, key=lambda old: (-members[old], old))[:MOST_CHANGES] for olds in kinds)
    rows = communities.take(as_arrow(np.array(sorted(set().union(*largest)), np.int64)))
    return [
        [row["community"], row["members"], [name_of(name) for name in typical_names(row)[:3]]]
        for row in rows.to_pylist()
    ]


def _match_communities(
    counts: Sequence[Any], was_used: np.ndarray, most: float
) -> tuple[np.ndarray, np.ndarray, int, dict[str, Any], float]:
    """Return the order, each community's old number or −1, the number of shared nodes, the changes,
    and the agreement. If keeping the old numbers takes one of `most` or more, they run from 0
    to k − 1 instead."""
    # The shared nodes by new and old community; the last row and column are the unassigned.
    table: Any = sum(counts)
    common = table[:-1, :-1].tocoo()
    k, old_k = common.shape
    new_sizes, old_sizes = table.sum(axis=1)[common.row], table.sum(axis=0)[common.col]
    likeness = common.copy()
    likeness.data *= common.data >= _LEAST_JACCARD * (new_sizes + old_sizes - common.data)
    news, olds = best_pairs(likeness)
    old_of, vanished = np.full(k, -1), was_used.copy()
    old_of[news], vanished[olds] = olds, False
    stayed = table[np.append(news, k), np.append(olds, old_k)].sum()

    numbers = _assign_numbers(old_of, was_used)
    if numbers.max() >= most:
        numbers = _assign_numbers(old_of, None)
    pairs = np.column_stack([olds, numbers[news]])[np.argsort(olds)]
    order = np.full(numbers.max() + 1, -1)
    order[numbers] = np.arange(k)
    shared = int(table.sum())
    changes = {
        "moved_nodes": shared - int(stayed),
        "appeared": np.sort(numbers[old_of < 0]).tolist(),
        "vanished": np.flatnonzero(vanished).tolist(),
        "renumbered": pairs[pairs[:, 0] != pairs[:, 1]].tolist(),
        "split": _find_splits(common.col, numbers[common.row], common.data, old_sizes, new_sizes),
        "merged": _find_splits(numbers[common.row], common.col, common.data, new_sizes, old_sizes),
        "unused": np.flatnonzero(order < 0).tolist(),
    }
    return order, np.append(old_of, -1)[order], shared, changes, _adjusted_wallace(common)


def _adjusted_wallace(common: Any) -> float:
    """Return the part of the pairs that the finer result puts together, and the other does too,
    corrected for chance. It is 1 where that is undefined."""
    both, new, old, every = (
        float(np.sum(counts * (counts - 1.0)))
        for counts in (common.data, common.sum(axis=1), common.sum(axis=0), common.sum())
    )
    chance = new * (old / every) if every else 0
    return (both - chance) / room if (room := min(new, old) - chance) >= 1 else 1.0


def _parent_lineages(changes: dict[str, Any], lineages: np.ndarray) -> dict[int, np.ndarray]:
    olds = {piece: {whole} for whole, pieces in changes["split"] for piece in pieces}
    for whole, pieces in changes["merged"]:
        olds.setdefault(whole, set()).update(pieces)
    found = ((new, lineages[sorted(olds[new])]) for new in sorted(olds))
    return {new: own for new, own in found if own.min() >= 0}


def _assign_numbers(old_of: np.ndarray, was_used: np.ndarray | None) -> np.ndarray:
    """Return new numbers, given the old ones or −1. Without `was_used`, they are 0 to k − 1."""
    k = len(old_of)
    if was_used is None:
        numbers, taken = np.where(old_of < k, old_of, -1), np.zeros(k, bool)
    else:
        numbers, taken = old_of.copy(), np.pad(was_used, (0, k))
    taken[numbers[numbers >= 0]] = True
    numbers[numbers < 0] = np.flatnonzero(~taken)[: np.count_nonzero(numbers < 0)]
    return numbers


def _find_splits(
    wholes: np.ndarray,
    pieces: np.ndarray,
    common: np.ndarray,
    whole_sizes: np.ndarray,
    piece_sizes: np.ndarray,
) -> list[list[Any]]:
    """Return [whole, its pieces] for each community of one result that is several of the other."""
    real = (common >= _OF_THE_WHOLE * whole_sizes) & (common >= _OF_THE_PIECE * piece_sizes)
    real &= np.bincount(wholes, real)[wholes] > 1
    found: dict[int, list[int]] = {}
    for whole, piece in sorted(zip(wholes[real].tolist(), pieces[real].tolist(), strict=True)):
        found.setdefault(whole, []).append(piece)
    return [[whole, own] for whole, own in found.items()]


def _renumbering_warnings(renumbered: list[list[int]], k: int, has_match: bool) -> list[str]:
    if not has_match:
        return ["No community matches one of the --previous result, so all lineages are new."]
    if not renumbered:
        return []
    (old, new), *others = renumbered
    more = f" `renumbered` in run.json lists {len(others):,} more." if others else ""
    return [f"Community {old} is now {new}, since only {k:,} are left.{more}"]


def _contingency_table(rows: np.ndarray, old: pa.Table, fit: Fitted, old_k: int) -> Any:
    import scipy.sparse as sp

    old = old.filter(old["row"].is_valid())
    # The unassigned, −1, become row k.
    labels = fit.memberships(rows).labels[old["row"].to_numpy()] % (fit.k + 1)
    cells = labels, old["community"].fill_null(old_k).to_numpy()
    return sp.csr_array((np.ones(len(labels), np.int64), cells), (fit.k + 1, old_k + 1))
