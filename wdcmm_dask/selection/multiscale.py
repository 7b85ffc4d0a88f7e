"""Search for partitions at every scale, since no one objective finds them all.

The map equation finds small communities, but shatters large sparse ones and lumps dense ones.
Modularity finds large ones at resolution 1, and smaller ones at higher resolutions.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from operator import getitem
from typing import Any

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.footprint import Footprint
from wdcmm_dask.graph.components import connected_parts
from wdcmm_dask.graph.labels import looked_up
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.partition import louvain
from wdcmm_dask.partition.contraction import contract
from wdcmm_dask.partition.description_length import DescriptionLength
from wdcmm_dask.partition.louvain import labels_in_one_task, next_seed, partition, partitions
from wdcmm_dask.partition.objective import Objective
from wdcmm_dask.partition.subdivision import Subdivision
from wdcmm_dask.partition.subgraphs import MOST_UNASKED, divided, larger_than
from wdcmm_dask.selection.candidates import SMALL_NONZEROS, Candidate, dendrogram_cuts
from wdcmm_dask.selection.chooser import best

#: From this resolution on, communities are small: none holds much of the weight.
_FINE_RESOLUTION = 16
#: Each step of the resolution costs a partition, so it must add this part to the score.
_WORTH_ANOTHER = 0.01
#: At a given resolution, a small graph gets up to this many tries, which cost it next to nothing.
_MOST_TRIES = 60
BROAD = Objective(1.0)


def search(matrix: Matrix, routine: Callable[..., list[Candidate]], *args: Any) -> list[Candidate]:
    """Return `routine(matrix, *args)`. A small graph is searched in one task, since the trips to
    the scheduler would take longer than the work."""
    runner = matrix.runner
    if matrix.nonzeros > min(SMALL_NONZEROS, louvain.ONE_TASK_NONZEROS):
        Footprint.partitioning(matrix.size).admit(runner)
        return routine(matrix, *args)
    (small,), (arrays,) = runner.unzip([matrix.in_one_task(_search_and_pack, routine, *args)], 2)
    found = runner.gather(small)
    rows = {at: matrix.split(runner.call(getitem, arrays, at)) for at in {at for _, at in found}}
    return [replace(each, rows=rows[at]) for each, at in found]


def _search_and_pack(
    whole: Matrix, routine: Callable[..., list[Candidate]], *args: Any
) -> tuple[list, list]:
    """Return each candidate with the place of its rows, which many share; and those rows."""
    found = routine(whole, *args)
    arrays = {id(each.rows): each.rows[0] for each in found}
    places = {key: at for at, key in enumerate(arrays)}
    return [(replace(each, rows=[]), places[id(each.rows)]) for each in found], [*arrays.values()]


def few(matrix: Matrix, ks: Sequence[int], seed: int) -> list[Candidate]:
    """Return dendrogram cuts for these k."""
    if matrix.nonzeros > SMALL_NONZEROS:
        return dendrogram_cuts(matrix, [partition(matrix, BROAD, seed, passes=1)], ks)
    # At resolution 1 alone, modularity lumps small communities together.
    found = [each.rows for each in islice(_sweep_upwards(DescriptionLength.of(matrix), seed), 2)]
    return dendrogram_cuts(matrix, found, ks)


def many(matrix: Matrix, seed: int, ignores_borders: bool = False) -> list[Candidate]:
    """Return the map equation's partition, and modularity's at the resolutions that gain."""
    scorer = replace(DescriptionLength.of(matrix), ignores_borders=ignores_borders)
    fine = Candidate.of_labels(scorer, partition(matrix, Objective(), seed), Objective())
    found, unions = [fine], _Unions(scorer, fine, seed)
    if has_small_ones := fine.fit.evidence > 0 and fine.fit.resolution >= _FINE_RESOLUTION:
        found += unions.at_falling_resolutions()
    # On a large graph, unions of real communities stand in for partitions of all its nodes.
    if matrix.nonzeros <= SMALL_NONZEROS or not has_small_ones:
        found = [each for each in found if each.objective != BROAD]
        found += _at_rising_resolutions(scorer, seed)
    if (winner := best(found)) and not _improves(winner, fine):
        found = unions.merge_fragments() + found
    if (winner := best(found)) and (finer := _subdivide(scorer, winner, seed)):
        if winner.fit.resolution >= _FINE_RESOLUTION:
            # The score ignores overlap, and would join two small communities that share nodes.
            # So the split gets the winner's score, and wins as the first of equals.
            finer = replace(finer, fit=replace(finer.fit, score=winner.fit.score))
        found.insert(0, finer)
    return found


def at_every_scale(matrix: Matrix, ks: Sequence[int], seed: int) -> list[Candidate]:
    """Return partitions, and dendrogram cuts for these k unless small communities clearly win."""
    winner = best(found := many(matrix, seed))
    if small_ones_win(found, ks):
        return found
    merged = [each.rows for each in found if each.objective == BROAD or each is winner]
    cuts = dendrogram_cuts(matrix, merged, ks)
    if winner and winner.k > ks[-1]:
        # A cut near the limit may have joined real communities only to get under that limit.
        cuts = [each for each in cuts if 2 * each.k <= ks[-1] or _improves(each, winner)]
    return cuts + found


def small_ones_win(candidates: Sequence[Candidate], ks: Sequence[int]) -> bool:
    """Return whether the best candidate has small communities, and far more than any of `ks`."""
    winner = best(candidates)
    return bool(winner and winner.k > 2 * ks[-1] and winner.fit.resolution >= _FINE_RESOLUTION)


def at_resolution(matrix: Matrix, resolution: float, seed: int) -> Candidate:
    objective = Objective(resolution)
    if (tries := min(louvain.ONE_TASK_NONZEROS // matrix.nonzeros, _MOST_TRIES)) > 1:
        labels = labels_in_one_task(matrix, _restart, None, resolution, seed, tries)
    else:
        labels = partition(matrix, objective, seed)
    return Candidate.of_labels(DescriptionLength.of(matrix), labels, objective)


def _restart(
    matrix: Matrix, leader: Parts | None, resolution: float, seed: int, tries: int
) -> Parts:
    """Return the partition with the largest modularity among several tries."""
    scorer, objective = DescriptionLength.of(matrix), Objective(resolution)

    def modularity(labels: Parts) -> float:
        return round(scorer.score(labels).modularity_at(resolution), 7)

    for number in range(tries):
        # The last third start from the best so far.
        start = leader if 3 * number >= 2 * tries else None
        found, _ = connected_parts(
            matrix, partition(matrix, objective, next_seed(seed, number), start)
        )
        leader = found if leader is None else max(leader, found, key=modularity)
    assert leader is not None
    return leader


def _improves(new: Candidate, old: Candidate) -> bool:
    """Return whether a step has raised the score, and not by fitting noise."""
    is_real = new.fit.evidence > min(old.fit.evidence, 0)
    return is_real and new.score > old.score + _WORTH_ANOTHER * abs(old.score)


def _sweep_upwards(scorer: DescriptionLength, seed: int) -> Iterator[Candidate]:
    """Yield partitions from resolution 1 upwards. Each suggests the next (Newman, 2016)."""
    objective, labels, resolution = BROAD, None, 1.0
    while True:
        labels = partition(scorer.matrix, objective, seed, labels)
        yield (found := Candidate.of_labels(scorer, labels, objective))
        objective = Objective(resolution := max(found.fit.resolution, 2 * resolution), 1.0)


def _at_rising_resolutions(scorer: DescriptionLength, seed: int) -> list[Candidate]:
    """Return partitions at rising resolutions, up to the first that gains nothing."""
    found = list(islice(sweep := _sweep_upwards(scorer, seed), 2))
    while _improves(found[-1], found[-2]):
        found.append(next(sweep))
    # Of equal partitions the first wins, and a higher resolution lets a warm start see splits.
    return found[::-1]


class _Unions:
    """Makes partitions whose communities are unions of those of a fine partition."""

    def __init__(self, scorer: DescriptionLength, fine: Candidate, seed: int) -> None:
        self._scorer, self._fine, self._seed = scorer, fine, seed
        self._coarse: Matrix | None = None
        #: The union at the fine partition's own resolution, and its label for each fine community.
        self._nearest: tuple[Candidate, Parts] | None = None

    def at_falling_resolutions(self) -> list[Candidate]:
        """Return the unions at resolution 1, and from the fine partition's resolution downwards."""
        resolution, before = self._fine.fit.resolution, self._fine
        found = self._partition([Objective(resolution, 1.0), BROAD])[::-1]
        while _improves(found[-1], before) and (resolution := resolution / 2) > 1:
            before = found[-1]
            found += self._partition([Objective(resolution, 1.0)])
        return found

    def merge_fragments(self) -> list[Candidate]:
        """Merge the communities that modularity would, unless their own edges tell them apart."""
        if self._nearest is None:
            self._partition([Objective(self._fine.fit.resolution, 1.0)])
        assert self._nearest is not None
        matrix, (union, of_fine) = self._scorer.matrix, self._nearest
        undo = Subdivision(self._seed, is_two_sided=matrix.is_two_sided).undo_merges
        chosen = larger_than(matrix.runner, of_fine, 1)
        labels, new = divided(matrix, union.rows, undo, chosen, self._fine.rows, MOST_UNASKED)
        is_new = union.k + new < self._fine.k
        # The map equation made the fragments, so a warm start goes on with that.
        return [Candidate.of_labels(self._scorer, labels, Objective())] if is_new else []

    def _partition(self, objectives: Sequence[Objective]) -> list[Candidate]:
        matrix, fine, found = self._scorer.matrix, self._fine.rows, []
        self._coarse = coarse = self._coarse or contract(matrix, fine)
        merged = partitions(coarse, objectives, self._seed)
        for objective, of_fine in zip(objectives, merged, strict=True):
            labels = looked_up(matrix.runner, of_fine, coarse.starts, fine)
            found.append(Candidate.of_labels(self._scorer, labels, objective))
        # Both callers ask for the fine partition's own resolution first.
        self._nearest = self._nearest or (found[0], merged[0])
        return found


def _subdivide(scorer: DescriptionLength, whole: Candidate, seed: int) -> Candidate | None:
    """Split each community whose own edges show several; return None if none does.

    One dense clique can set a resolution at which all the rest is one community, and every
    objective joins two communities that share a few nodes.
    """
    divide = Subdivision(seed, halves_only=whole.fit.resolution >= _FINE_RESOLUTION)
    chosen = larger_than(scorer.matrix.runner, whole.rows, 2)
    labels, new = divided(scorer.matrix, whole.rows, divide, chosen, None, MOST_UNASKED)
    if not new:
        return None
    return replace(Candidate.of_labels(scorer, labels, Objective()), is_subdivided=True)
