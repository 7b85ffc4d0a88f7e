"""What each layer counts for, where the user does not say.

A layer's weight is the logarithm of its rate inside the communities over its rate between them
(Pamfil, Howison, Lambiotte and Porter, 2019). Communities are fitted to noise too, so the rates are
measured on pairs of nodes that were held out of the fit.
"""

import os
from collections.abc import Sequence

import numpy as np

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.labels import count_labels
from wdcmm_dask.graph.layers import against_chance, among, community_sums, only, weighted_sum
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.graph.routing import BuiltBlock, as_matrix
from wdcmm_dask.partition.objective import Objective
from wdcmm_dask.partition.optimiser import partition

#: One pair in so many is held out.
_FOLDS = 5
_ROUNDS = int(os.environ.get("ROUNDS", 3))
#: A rate is moved this many standard deviations towards that of chance.
_DEVIATIONS = 2


def learned_weights(
    layers: Sequence[Matrix], given: Sequence[float | None], seed: int
) -> list[float]:
    sizes = np.array(
        [max(each.positive_weight + each.negative_weight, 1e-300) * each.unit for each in layers]
    )
    typical = sizes / [max(each.nonzeros, 1) for each in layers]
    fitted, held = ([_fold(each, is_held, seed) for each in layers] for is_held in (False, True))
    weights, resolution = 1 / sizes, 1.0
    for _ in range(_ROUNDS):
        mix = weighted_sum(fitted, weights)[0]
        labels = partition(
            mix,
            Objective(resolution, 1.0) if os.environ.get("OBJ") != "map" else Objective(),
            seed,
            passes=1,
        )
        labels = mix.runner.map(_of_the_linked, labels, mix.degrees)
        k = count_labels(mix.runner, labels)
        figures = (
            np.array([_figures(among(each, labels), labels, k) * each.unit for each in held])
            / 2
            / typical[:, None, None]
        )
        ratios = np.array([_log_ratio(*each) for each in figures])
        inside, chance, total = np.tensordot(np.maximum(weights * typical, 0), figures[:, :, 0], 1)
        a, b = inside / chance, max(total - inside, 1e-4 * total) / (total - chance)
        if os.environ.get("OBJ") != "one":
            resolution = max((a - b) / np.log(a / b), 1)
        P = float(os.environ.get("P", 1))
        share = (figures[:, 0, 0] - figures[:, 1, 0]) / np.maximum(
            figures[:, 2, 0] - figures[:, 1, 0], 1e-9
        )
        weights = ratios / typical
        if os.environ.get("SHARE"):
            weights = weights * np.where(share > 0, share / share.max(), 1) ** P
        print(
            k,
            round(resolution, 1),
            ratios.round(2),
            share.round(2),
            (weights / weights.max()).round(2),
        )
    return (weights / weights.max()).tolist()


def _figures(matrix: Matrix, labels: Parts, k: int) -> np.ndarray:
    runner = matrix.runner
    return runner.gather(runner.call(against_chance, community_sums(matrix, labels, k)))


def _log_ratio(inside: np.ndarray, chance: np.ndarray, total: np.ndarray) -> float:
    """Each argument counts the positive edges and the negative ones."""
    doubt = _DEVIATIONS * np.sqrt(np.maximum(chance, 1) * (1 - chance / np.maximum(total, 1e-9)))
    inside = np.clip(chance, inside - doubt, inside + doubt)
    ratios = np.log((inside + 1) / (chance + 1) * (total - chance + 1) / (total - inside + 1))
    return float(ratios @ (total * [1, -1]) / max(total.sum(), 1e-9))


def _fold(matrix: Matrix, is_held: bool, seed: int) -> Matrix:
    built = matrix.runner.map(_in_fold, matrix.blocks, is_held=is_held, seed=seed)
    return as_matrix(matrix.runner, built, matrix.starts, matrix.unit)[0]


def _in_fold(block: Block, is_held: bool, seed: int) -> BuiltBlock:
    """A pair is in the same fold in every layer, and from both of its ends."""
    rows, columns = block.sources, block.indices
    keys = (np.minimum(rows, columns) ^ np.uint32(seed)) * np.uint32(0x9E3779B1)
    keys = (keys ^ keys >> 15) + np.maximum(rows, columns) * np.uint32(0x85EBCA6B)
    keys = (keys ^ keys >> 13) * np.uint32(0xC2B2AE35)
    return only(block, (keys < 2**32 // _FOLDS) == is_held)


def _of_the_linked(labels: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    return np.where(degrees[0] > 0, labels, np.int32(-1))
