"""What `refined` may start from: k eigenvectors, or a partition merged down to k communities."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wdcmm_dask.engine.memory import Footprint
from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.components import components_of, is_kept, without_tiny
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.graph.transform import Transform
from wdcmm_dask.membership.corners import starting_fits
from wdcmm_dask.membership.fit import DenseFit
from wdcmm_dask.membership.sides import rows_for_fits
from wdcmm_dask.partition.dendrogram import DendrogramCut, first_shares, merged_down
from wdcmm_dask.partition.description_length import DescriptionLength, PartitionScore
from wdcmm_dask.partition.objective import Objective
from wdcmm_dask.partition.optimiser import partition
from wdcmm_dask.selection.chooser import Candidate, Table
from wdcmm_dask.selection.decomposition import Decomposition
from wdcmm_dask.spec.options import FitOptions
from wdcmm_dask.spectral.embedding import Embedding

#: Up to this many nonzeros a partition costs next to nothing, so every start is tried.
SMALL_NONZEROS = 500_000


@dataclass(frozen=True, eq=False)
class Start(Candidate):
    """A candidate, with its communities."""

    labelling: DenseFit | DendrogramCut
    rows: Parts

    @staticmethod
    def of(labelling: DenseFit | DendrogramCut, rows: Parts, score: PartitionScore) -> "Start":
        if isinstance(labelling, DendrogramCut):
            return Start(labelling.k, "partition", score, 0, labelling, rows)
        rank = int(np.linalg.matrix_rank(labelling.block_matrix, 1e-9))
        return Start(labelling.k, "eigenvectors", score, rank, labelling, rows)

    def as_fit(self, matrix: Matrix) -> tuple[DenseFit, Parts]:
        if isinstance(self.labelling, DenseFit):
            return self.labelling, self.rows
        Footprint.solving(matrix.size, self.k, is_rough=True).admit(matrix.runner)
        apart = DenseFit(np.eye(self.k), np.eye(self.k), None, of_largest=0.5)
        return apart, first_shares(matrix, self.labelling, self.rows)


@dataclass(frozen=True, eq=False)
class Search:
    """The starts that have been scored so far."""

    scorer: DescriptionLength
    decomposition: Decomposition
    starts: Sequence[Start]
    components: int = 1
    #: That of the partition which was merged down.
    finest: PartitionScore | None = None

    @property
    def table(self) -> Table[Start]:
        matrix, gaps = self.scorer.matrix, self.decomposition.gaps
        is_signed = matrix.negative_weight > 0
        return Table(self.starts, gaps, matrix.linked_nodes, is_signed, self.components)


#: A few starts for each k, the number of components, and the score before any merge.
Merged = tuple[list[Start], int, PartitionScore]


def from_eigenvectors(
    scorer: DescriptionLength, embedding: Embedding, ks: Sequence[int], options: FitOptions
) -> list[Start]:
    fits = starting_fits(scorer.matrix, embedding, ks, options.own["margin"], options.seed)
    rows = rows_for_fits(scorer.matrix, embedding)
    return _scored(scorer, [(fit, rows) for fit in fits])


def from_partitions(
    scorer: DescriptionLength, ks: Sequence[int], seed: int, unweighted: bool = False
) -> Merged:
    """A few for each k that a partition reaches, of the graph or of its bare edges."""
    matrix, runner = scorer.matrix, scorer.matrix.runner
    if matrix.nonzeros > SMALL_NONZEROS:
        Footprint.partitioning(matrix.size).admit(runner)
        return _from_partitions(scorer, ks, seed, unweighted)
    # The trips to the scheduler would take longer than the work.
    made = matrix.in_one_task(_from_one_task, ks, seed, unweighted)
    (small,), *places = runner.unzip([made], 3)
    (starts, components, finest), rows = (
        runner.gather(small),
        [matrix.split(whole) for (whole,) in places],
    )
    return [Start.of(cut, rows[at], score) for cut, at, score in starts], components, finest


def _from_one_task(matrix: Matrix, ks: Sequence[int], seed: int, unweighted: bool) -> tuple:
    """The starts without their rows, and the rows of the first and of the last partition."""
    starts, *rest = _from_partitions(DescriptionLength.of(matrix), ks, seed, unweighted)
    first, last = (starts[at].rows if starts else [np.empty(0)] for at in (0, -1))
    small = [(start.labelling, start.rows is not first, start.score) for start in starts]
    return (small, *rest), first[0], last[0]


def _from_partitions(
    scorer: DescriptionLength, ks: Sequence[int], seed: int, unweighted: bool
) -> Merged:
    matrix = Transform("sign").applied(scorer.matrix) if unweighted else scorer.matrix
    is_small = matrix.nonzeros <= SMALL_NONZEROS
    partitions = [partition(matrix, Objective(1.0), seed, passes=1 + is_small)]
    score = scorer.score(partitions[0])
    if is_small:
        # At resolution 1, modularity lumps small communities together.
        finer = Objective(max(score.resolution, 2), 1.0)
        partitions.append(partition(matrix, finer, seed, partitions[0]))
        other = scorer.score(partitions[1])
        score = max(score, other, key=lambda each: each.evidence)
    return *merged_starts(scorer, matrix, partitions, ks), score


def merged_starts(
    scorer: DescriptionLength, matrix: Matrix, partitions: Sequence[Parts], ks: Sequence[int]
) -> tuple[list[Start], int]:
    """Also the number of components that are not strays."""
    runner, components = matrix.runner, components_of(matrix)
    kept = runner.map(without_tiny, components.labels, sizes=components.sizes)
    ways = [way for labels in partitions for way in merged_down(matrix, labels, kept, ks)]
    return _scored(scorer, ways), runner.gather(runner.call(_count_components, components.sizes))


def _scored(
    scorer: DescriptionLength, partitions: Sequence[tuple[DenseFit | DendrogramCut, Parts]]
) -> list[Start]:
    found = zip(partitions, scorer.score_each(partitions), strict=True)
    return [Start.of(*partition, score) for partition, score in found]


def _count_components(sizes: np.ndarray) -> int:
    return int(np.count_nonzero(is_kept(sizes)))
