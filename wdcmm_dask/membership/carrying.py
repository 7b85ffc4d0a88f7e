"""A previous result's shares, carried over to tonight's communities."""

from collections.abc import Sequence

import numpy as np

from wdcmm_dask.graph.block import Block
from wdcmm_dask.membership.shares import Shares


def pair_counts(previous: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pair of an old and a new label, as one number, and how many nodes have it."""
    both = (previous >= 0) & (labels >= 0)
    return np.unique(previous[both].astype(np.int64) << 32 | labels[both], return_counts=True)


def successors(parts: Sequence[tuple[np.ndarray, np.ndarray]], old_k: int) -> np.ndarray:
    """For each old community, the new one that has most of its nodes. It is −1 if another old one
    gave that more."""
    return _commonest(parts, old_k, (32, 0))


def majorities(parts: Sequence[tuple[np.ndarray, np.ndarray]], k: int) -> np.ndarray:
    """For each first label of the pairs, the second that goes with it most often; or −1."""
    return _commonest(parts, k, (32,))


def _commonest(
    parts: Sequence[tuple[np.ndarray, np.ndarray]], k: int, shifts: Sequence[int]
) -> np.ndarray:
    pairs, counts = map(np.concatenate, zip(*parts, strict=True))
    pairs, places = np.unique(pairs, return_inverse=True)
    pairs = pairs[np.argsort(-np.bincount(places, counts), kind="stable")]
    for shift in shifts:
        pairs = pairs[np.sort(np.unique(pairs >> shift & 0xFFFFFFFF, return_index=True)[1])]
    numbers = np.full(k, -1, np.int32)
    numbers[pairs >> 32] = pairs & 0xFFFFFFFF
    return numbers


def is_unchanged(distances: np.ndarray, block: Block) -> np.ndarray:
    """From the L1 distance of each node's new shares from its previous ones. One edge that changed
    its community would make that 2 / edges, and under half of this is no reason to change."""
    return distances * np.diff(block.indptr) < 1


def held(shares: Shares, previous: Shares, block: Block) -> Shares:
    """`shares`, but the previous ones of each node whose edges ask for no change."""
    k = 1 + max(each.cover.communities.max(initial=0) for each in (shares, previous))
    distances = abs(shares.as_csr(k) - previous.as_csr(k)).sum(axis=1)
    return previous.where(is_unchanged(distances, block) & previous.assigned, shares)
