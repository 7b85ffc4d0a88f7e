"""Candidates with few communities, from those of a previous result."""

from collections.abc import Sequence

import numpy as np

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.errors import InputError
from wdcmm_dask.graph.labels import compacted, count_labels
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.partition.bisection import bisected
from wdcmm_dask.partition.louvain import next_seed, partition
from wdcmm_dask.partition.objective import Objective
from wdcmm_dask.partition.warm_start import revise_few, run_where_quickest
from wdcmm_dask.selection.candidates import Candidate, dendrogram_cuts
from wdcmm_dask.spec.options import MAX_K


def starts_from(matrix: Matrix, previous: Parts, ks: Sequence[int], seed: int) -> list[Candidate]:
    """Return the revised communities merged down to each k, after halving them if they are too few.

    Merges are left to the score, since modularity would join some that a cold run kept apart.
    """
    runner, objective = matrix.runner, Objective(1.0)
    if (k := count_labels(runner, previous)) > MAX_K:
        shifted = runner.map(np.add, previous, [np.int32(1)] * len(previous))
        known, _ = compacted(runner, shifted, k + 1)
        previous = partition(matrix, objective, seed, known, passes=1)
    labels = run_where_quickest(revise_few, matrix, previous, objective, seed)
    for halving in range(MAX_K.bit_length()):
        if starts := dendrogram_cuts(matrix, [labels], ks):
            return starts
        labels = bisected(matrix, labels, count_labels(runner, labels), next_seed(seed, halving))
    raise InputError(
        f"The --previous communities cannot be made into {ks[0]}. Leave --warm-start out."
    )
