"""Match the communities of two labellings, and carry previous shares over to new ones."""

from collections.abc import Sequence

import numpy as np

from wdcmm_dask.engine.runner import Parts, Ref, Runner
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.labels import by_label_range
from wdcmm_dask.membership.shares import Shares

#: Pairs of labels, each as one number, and how many nodes have each.
Pairs = tuple[np.ndarray, np.ndarray]


def majority_labels(runner: Runner, firsts: Parts, seconds: Parts, k: int) -> Ref:
    """Return, for each of the k first labels, the second that most of its nodes have; or −1."""
    return runner.call(majorities, _commonest_pairs(runner, firsts, seconds, k), k)


def successor_labels(runner: Runner, old: Parts, new: Parts, old_k: int) -> Ref:
    """Return, for each old community, the new one that has most of its nodes; or −1 if another
    old community gave that one more."""
    return runner.call(_successors, _commonest_pairs(runner, old, new, old_k), old_k)


def _commonest_pairs(runner: Runner, firsts: Parts, seconds: Parts, k: int) -> Parts:
    # Each block takes a range of the first labels, for there may be nearly as many pairs as nodes.
    counts = runner.map(_pair_counts, firsts, seconds)
    return runner.map(_commonest, by_label_range(runner, counts, k, _in_range)[1], shifts=[32])


def _pair_counts(firsts: np.ndarray, seconds: np.ndarray) -> Pairs:
    both = (firsts >= 0) & (seconds >= 0)
    return np.unique(firsts[both].astype(np.int64) << 32 | seconds[both], return_counts=True)


def _in_range(pairs: Pairs, span: tuple[int, int]) -> Pairs:
    own = slice(*np.searchsorted(pairs[0], np.array(span, np.int64) << 32))
    return pairs[0][own], pairs[1][own]


def _successors(parts: Sequence[Pairs], old_k: int) -> np.ndarray:
    return _as_numbers(_commonest(parts, [32, 0]), old_k)


def majorities(parts: Sequence[Pairs], k: int) -> np.ndarray:
    """Return, for each first label of the pairs, the second that goes with it most; or −1."""
    return _as_numbers(_commonest(parts, [32]), k)


def _commonest(parts: Sequence[Pairs], shifts: Sequence[int]) -> Pairs:
    """Return the commonest pair for each first label (shift 32) or second label (shift 0)."""
    pairs, counts = map(np.concatenate, zip(*parts, strict=True))
    pairs, places = np.unique(pairs, return_inverse=True)
    counts = np.bincount(places, counts)
    kept = np.argsort(-counts, kind="stable")
    for shift in shifts:
        kept = kept[np.sort(np.unique(pairs[kept] >> shift & 0xFFFFFFFF, return_index=True)[1])]
    return pairs[kept], counts[kept]


def _as_numbers(pairs: Pairs, k: int) -> np.ndarray:
    numbers = np.full(k, -1, np.int32)
    numbers[pairs[0] >> 32] = pairs[0] & 0xFFFFFFFF
    return numbers


def is_unchanged(distances: np.ndarray, block: Block) -> np.ndarray:
    """Return which nodes' shares changed too little to count, from their L1 distances. One edge
    that changed its community would give 2 / edges, and the limit is half of that."""
    return distances * np.diff(block.indptr) < 1


def keep_unchanged(shares: Shares, previous: Shares, block: Block) -> Shares:
    """Return `shares`, with the previous ones for each node whose shares hardly changed."""
    k = 1 + max(each.cover.communities.max(initial=0) for each in (shares, previous))
    distances = abs(shares.as_csr(k) - previous.as_csr(k)).sum(axis=1)
    return previous.where(is_unchanged(distances, block) & previous.assigned, shares)
