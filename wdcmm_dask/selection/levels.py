"""Choose which partitions of a resolution sweep are the levels of a hierarchy.

A partition becomes a level if it explains the edges inside the coarser level's communities, between
the finer level's, better than chance. The best is taken, and both gaps are searched again.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.kernels.levels import sums_by_meeting
from wdcmm_dask.partition.dispersion import Dispersion
from wdcmm_dask.partition.nesting import Grouping
from wdcmm_dask.partition.resolution_sweep import SweepStep
from wdcmm_dask.spec.options import MAX_LEVELS

#: The weight between two communities is capped at one edge plus this many times what chance gives.
#: Otherwise the edges of one node that is in both would make a level of the two.
_CAP = 3
#: Light links may drown heavy ones, so the heavy are also judged alone, up to this many edges.
_HEAVIEST = 64
#: The rate inside must exceed that between by this part, or less where all pairs weigh alike. In a
#: large graph, even a hundredth has evidence.
_CONTRAST = 0.4
#: Two levels differ by at least this entropy, so that a few merges are no level.
_LEAST_GAP = 0.15

#: Given two steps of the sweep, returns the evidence of each step between them.
Judge = Callable[[int, int], dict[int, float]]


def choose_levels(entropies: Sequence[float], evidence: Judge) -> list[int]:
    """Return the steps that are levels, from their entropies. The finest step comes first."""
    heights = [*entropies, 0.0]
    chosen, gaps = [0, len(entropies)], [(0, len(entropies))]
    while gaps:
        low, high = gaps.pop()
        upper, lower = heights[low] - _LEAST_GAP, heights[high] + _LEAST_GAP
        between = [step for step in range(low + 1, high) if upper > heights[step] > lower]
        found = evidence(low, high) if between else {}
        if significant := [step for step in between if found.get(step, 0) > 0]:
            chosen.append(best := max(significant, key=found.__getitem__))
            gaps += (low, best), (best, high)
    chosen.sort()
    while len(chosen) > MAX_LEVELS + 1:
        # Where the structure is gradual, the levels that stay are spread evenly.
        drops = -np.diff([heights[step] for step in chosen])
        del chosen[1 + int(np.argmin(drops[1:] * drops[:-1]))]
    return chosen[:-1]


def significant_levels(
    level: Matrix, steps: Sequence[SweepStep], sizes: np.ndarray, noise: Dispersion
) -> list[SweepStep]:
    """Return the levels, as labels of the nodes of `level`, which have these `sizes`."""
    if not steps:
        return []
    parents = [*(step.labels for step in steps), np.zeros(steps[-1].k, np.int32)]
    parts = (each[each > 0] / sizes.sum() for each in _totals(sizes, parents[:-1]))
    entropies = [float(-(each * np.log(each)).sum()) for each in parts]
    chosen = choose_levels(entropies, _Evidence(level.placed(), parents, noise))
    return [SweepStep(_ancestors(parents[:at])[0], steps[at - 1].resolution) for at in chosen[1:]]


class _Evidence:
    def __init__(self, level: Matrix, parents: Sequence[np.ndarray], noise: Dispersion) -> None:
        self._level, self._parents, self._unit = level, parents, min(noise.units[0], noise.mean)
        self._contrast = 1 + _CONTRAST * noise.variance
        self._volumes = np.hstack(level.runner.gather(level.degrees))

    def __call__(self, low: int, high: int) -> dict[int, float]:
        from scipy.special import gammaln

        items = _totals(np.ones(len(self._parents[low])), self._parents[low:high])
        naming = [gammaln(each + 1).sum() for each in items]
        pairs = self._exposures(np.ones(self._level.nodes), low, high)[-1]
        saved = np.zeros((2, high - low - 1))
        for sign, best in zip((1, -1), saved, strict=True):
            for at, unit, grouping in self._groupings(sign, low, high, pairs.sum()):
                if max(grouping.contrast(), 1e-9) ** sign > self._contrast:
                    best[at] = max(best[at], grouping.pooled_evidence(pairs, unit))
        # Single precision hides the last bits of the sums, which depend on the layout.
        evidence = (saved.sum(axis=0) + naming[1:-1] - naming[-1]).astype(np.float32)
        return dict(enumerate(evidence.tolist(), low + 1))

    def _groupings(
        self, sign: int, low: int, high: int, pairs: float
    ) -> Iterator[tuple[int, float, Grouping]]:
        """Yield (step, unit of weight, grouping) for all links, then for ever heavier ones."""
        if not (volumes := self._volumes[int(sign < 0)]).any():
            return
        exposures, lightest, unit = self._exposures(volumes, low, high), 0.0, self._unit
        tops, rates = _ancestors(self._parents[low + 1 : high]), np.zeros(len(exposures[-1]))
        while (total := self._sums(sign, low, high, (lightest, np.inf), rates)[-1][0]).any():
            rates = (total / np.where(total > 0, exposures[-1], np.inf)).astype(np.float32)
            sums = self._sums(sign, low, high, (lightest, unit), _CAP * rates.astype(float))
            *inner, whole = (np.vstack(pair) for pair in zip(sums, exposures, strict=True))
            for at, inside in enumerate(inner):
                yield at, unit, Grouping(tops[at], inside, whole)
            # Where most pairs have a tie, the caps have left the weights as they are.
            if unit >= _HEAVIEST * self._unit or (not lightest and 2 * total.sum() > unit * pairs):
                return
            lightest, unit, rates = 3.5 * unit, 4 * unit, np.zeros(len(rates))

    def _exposures(self, activities: np.ndarray, low: int, high: int) -> list[np.ndarray]:
        """Return Σ activity(i) activity(j) in each coarser community, over pairs apart at `low`."""
        parents = self._parents[low:high]
        own = _totals(activities, self._parents[:low])[-1]
        sums = zip(_totals(own, parents), _totals(own**2, parents), strict=True)
        return [np.maximum(total**2 - squares, 0) for total, squares in sums][1:]

    def _sums(
        self, sign: int, low: int, high: int, limits: tuple[float, float], rates: np.ndarray
    ) -> list:
        level, runner = self._level, self._level.runner
        paths = runner.map(_paths, level.blocks, parents=self._parents[:high], low=low)
        activities = runner.map(np.take, level.degrees, indices=int(sign < 0), axis=0)
        around = map(level.neighbour_values, (paths, activities))
        counts = [int(each.max()) + 1 for each in self._parents[low:high]]
        options = {"sign": sign, "limits": limits, "rates": rates, "counts": counts}
        sums = runner.reduce(np.add, runner.map(_block_sums, level.blocks, *around, **options))
        return np.split(runner.gather(sums), np.cumsum(counts)[:-1], axis=1)


def _totals(values: np.ndarray, parents: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return the values, and their sums at each coarser step."""
    totals = [values]
    for each in parents:
        totals.append(np.bincount(each, totals[-1]))
    return totals


def _ancestors(parents: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return, for the communities of each step, those that hold them after the last step."""
    tops = list(parents)
    for at in reversed(range(len(tops) - 1)):
        tops[at] = tops[at + 1][tops[at]]
    return tops


def _paths(block: Block, parents: Sequence[np.ndarray], low: int) -> np.ndarray:
    labels = [block.nodes.view(np.int32)]
    for each in parents:
        labels.append(each[labels[-1]])
    return np.column_stack(labels[low:])


def _block_sums(
    block: Block,
    paths: np.ndarray,
    activities: np.ndarray,
    sign: int,
    limits: tuple[float, float],
    rates: np.ndarray,
    counts: Sequence[int],
) -> np.ndarray:
    """Return the weights and squares inside the communities of all steps, as two rows."""
    own = block.of_rows(paths).T
    sums = sums_by_meeting(block.csr, paths, activities, float(sign), *limits, rates[own[-1]])
    sums = sums.cumsum(axis=1)
    labels = (own[1:] + np.cumsum([0, *counts[:-1]])[:, None]).ravel()
    return np.array([np.bincount(labels, each.ravel(), sum(counts)) for each in sums])
