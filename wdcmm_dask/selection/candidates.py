"""The candidates that a run chooses among: fits of SVM-cone, and partitions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.errors import InputError
from wdcmm_dask.footprint import Footprint
from wdcmm_dask.graph.components import components_of, without_tiny
from wdcmm_dask.graph.labels import compacted, count_labels
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.membership.bipartite import rows_for_fits
from wdcmm_dask.membership.corners import starting_fits
from wdcmm_dask.membership.dense_fit import DenseFit
from wdcmm_dask.partition.bisection import bisect_all
from wdcmm_dask.partition.dendrogram import cut_dendrograms, first_shares
from wdcmm_dask.partition.description_length import DescriptionLength, Labelling, PartitionScore
from wdcmm_dask.partition.louvain import next_seed, partition
from wdcmm_dask.partition.objective import Objective
from wdcmm_dask.partition.warm_start import revise_few, run_where_quickest
from wdcmm_dask.selection.decomposition import Decomposition
from wdcmm_dask.spec.options import MAX_K, FitOptions

#: Up to this many nonzeros a partition costs next to nothing, so every candidate is made.
SMALL_NONZEROS = 500_000


@dataclass(frozen=True, eq=False)
class Candidate:
    """One community for each node, and how well that describes the edges."""

    k: int
    fit: PartitionScore
    #: Row parts, which `labelling` turns into labels. Without it, they are the labels.
    rows: Parts
    labelling: Labelling | None = None
    #: The objective that a partition optimises.
    objective: Objective | None = None
    #: Whether this is another partition with some communities split, and so has no objective.
    is_subdivided: bool = False
    #: For a fit of SVM-cone, the factor by which the eigengap favours this k.
    support: float = 1.0

    @staticmethod
    def of_labels(scorer: DescriptionLength, labels: Parts, objective: Objective) -> "Candidate":
        fit = scorer.score(labels)
        return Candidate(fit.k, fit, labels, None, objective)

    @property
    def score(self) -> float:
        return self.fit.score * self.support

    @property
    def structure(self) -> str:
        return "assortative" if self.fit.is_assortative else "disassortative"

    @property
    def is_cone(self) -> bool:
        return isinstance(self.labelling, DenseFit)

    @property
    def is_faint(self) -> bool:
        """Whether the evidence is under half of what it costs to name the communities."""
        return 2 * self.fit.evidence < self.fit.entropy

    @property
    def rank(self) -> int:
        """The rank of the cone's P: k, or k − 1 where factions cancel; 0 for a partition."""
        if not isinstance(self.labelling, DenseFit):
            return 0
        return int(np.linalg.matrix_rank(self.labelling.block_matrix, 1e-9))

    def as_fit(self, matrix: Matrix) -> tuple[DenseFit, Parts]:
        """Return k shares for each node, for EM to begin from."""
        if isinstance(self.labelling, DenseFit):
            return self.labelling, self.rows
        assert self.labelling is not None
        Footprint.solving(matrix.size, self.k, is_rough=True).admit(matrix.runner)
        return DenseFit.identity(self.k), first_shares(matrix, self.labelling, self.rows)


def cone_candidates(
    matrix: Matrix, found: Decomposition, ks: Sequence[int], options: FitOptions
) -> list[Candidate]:
    """Return a candidate for each k, from the corners of the nodes' rows in k eigenvectors."""
    margin = options.own.get("margin", "auto")
    fits = starting_fits(matrix, found.embedding, ks, margin, options.seed)
    rows = rows_for_fits(matrix, found.embedding)
    return [
        replace(each, support=found.gaps.support(each.rank, each.structure))
        for each in score_all(matrix, [(fit, rows) for fit in fits])
    ]


def dendrogram_cuts(
    matrix: Matrix, partitions: Sequence[Parts], ks: Sequence[int]
) -> list[Candidate]:
    """Return the partitions merged down to each k that they reach, without tiny components."""
    components = components_of(matrix)
    kept = matrix.runner.map(without_tiny, components.labels, sizes=components.sizes)
    cuts = [cut for each in partitions for cut in cut_dendrograms(matrix, each, kept, ks)]
    return score_all(matrix, cuts)


def revised_cuts(matrix: Matrix, previous: Parts, ks: Sequence[int], seed: int) -> list[Candidate]:
    """Return the revised communities merged down to each k, after halving them if they are too few.

    Merges are left to the score, since modularity would join some that a cold run kept apart.
    """
    runner, objective = matrix.runner, Objective(1.0)
    if (k := count_labels(runner, previous)) > MAX_K:
        known = runner.map(np.add, previous, [np.int32(1)] * len(previous))
        known, _ = compacted(runner, known, k + 1)
        previous = partition(matrix, objective, seed, known, passes=1)
    labels = run_where_quickest(revise_few, matrix, previous, objective, seed)
    for halving in range(MAX_K.bit_length()):
        if starts := dendrogram_cuts(matrix, [labels], ks):
            return starts
        labels = bisect_all(matrix, labels, count_labels(runner, labels), next_seed(seed, halving))
    raise InputError(
        f"The --previous communities cannot be made into {ks[0]}. Leave --warm-start out."
    )


def score_all(matrix: Matrix, labellings: Sequence[tuple[Labelling, Parts]]) -> list[Candidate]:
    pairs = zip(labellings, DescriptionLength.of(matrix).score_each(labellings), strict=True)
    return [Candidate(labelling.k, fit, rows, labelling) for (labelling, rows), fit in pairs]
