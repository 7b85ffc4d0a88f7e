"""Choosing k, the structure and the start."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from wdcmm_dask.partition.description_length import DescriptionLength
from wdcmm_dask.selection.decomposition import Decomposition
from wdcmm_dask.selection.eigengap import EXACT, SHARP, Witness
from wdcmm_dask.selection.initialisation import Extent, Start
from wdcmm_dask.selection.sweep import structure_by_signs

#: A further community must save this many nats.
_PRICE = 1
#: The eigenvalues may overrule the evidence for a k that has this part of the best: the first
#: for more communities, and the second for fewer.
_CLOSE, _SLIGHT = 0.7, 0.97
#: Evidence is faint below this part of what it costs to name the communities.
_FAINT = 0.5
#: Communities whose edges run within them are preferred if they have this part of the evidence
#: of the others: the two sides of a table of users and films are seldom what is wanted.
_LEAN = 0.1


@dataclass(frozen=True, eq=False)
class Survey:
    """The starts that were weighed."""

    scorer: DescriptionLength
    decomposition: Decomposition
    #: As it was asked for.
    asked_structure: str
    starts: Sequence[Start]
    extent: Extent = field(default_factory=Extent)

    @property
    def witness(self) -> Witness:
        return Witness(self.decomposition.embedding, self.scorer.matrix.negative_weight > 0)

    def structure(self, ks: Iterable[int] | None = None) -> str:
        """That which the evidence supports at these k, or at any."""
        if self.asked_structure != "auto":
            return self.asked_structure
        starts = [start for start in self.starts if ks is None or start.k in ks]
        within, between = (
            max((start.evidence for start in starts if start.structure == each), default=0)
            for each in ("assortative", "disassortative")
        )
        if max(within, between) > 0:
            return "assortative" if within > _LEAN * between else "disassortative"
        spectral = [start.score.modularity for start in starts if start.origin == "eigenvectors"]
        return structure_by_signs(self.decomposition, spectral or [0])

    def curve(self, structure: str) -> dict[int, Start]:
        """For each k, the start of this structure with the most evidence."""
        starts = [start for start in self.starts if start.structure == structure]
        return {s.k: s for s in sorted(starts, key=lambda start: (start.k, start.evidence))}

    def best_k(self, structure: str) -> int | None:
        """That with the most evidence, or a close one that the eigenvalues show; if any has."""
        curve = self.curve(structure)
        least = min(self.extent.pieces, max(curve, default=0)) if structure == "assortative" else 2
        starts = [start for start in curve.values() if start.k >= least and start.evidence > 0]
        if not starts:
            return None
        best, witness = paying(starts, self.scorer.matrix.linked_nodes), self.witness
        close = [start.k for start in starts if start.evidence >= _CLOSE * best.evidence]
        close = [k for k in close if k <= witness.count(structure)]
        k = max(close, key=lambda k: witness.drop_after(k, structure), default=best.k)
        is_exact = witness.signals.match(k)
        if not is_exact and witness.drop_after(k, structure) < SHARP:
            return best.k
        if witness.is_signed and k + 1 in curve and self._adds_a_faction(curve[k], curve[k + 1]):
            k += 1
        # Further communities that the spectrum lacks must stand apart, or they are mixed nodes.
        is_slight = is_exact or curve[k].evidence >= _SLIGHT * best.evidence
        return k if k > best.k or (is_slight and not _stands_apart(best, curve[k])) else best.k

    def chosen_k(self, structure: str) -> int:
        """Where the evidence is faint, KScD chooses among the k that the eigenvalues allow."""
        curve = self.curve(structure)
        best = curve.get(self.best_k(structure) or 0)
        if best and (self.witness.signals.more or not is_faint(best)):
            return best.k
        spectral = [start for start in self.starts if start.origin == "eigenvectors"]
        allowed = [start for start in spectral if start.k in self.witness.allowed()] or spectral[:1]
        sign = 1 if structure == "assortative" else -1
        k = max(allowed, key=lambda start: sign * start.score.modularity).k
        return best.k if best and best.k > k and _stands_apart(best, curve.get(k, best)) else k

    def start(self, k: int, structure: str) -> Start:
        """The eigenvectors give better shares where the model fits, so a partition must earn it."""
        starts = [start for start in self.starts if start.k == k]
        spectral = next((start for start in starts if start.origin == "eigenvectors"), None)
        merged = [start for start in starts if start.origin == "partition"]
        if spectral and (structure != "assortative" or not merged):
            return spectral
        if spectral and self._keeps_eigenvectors(spectral, merged):
            return spectral
        if spectral and spectral.structure == structure:
            merged += [spectral] * (self.extent.pieces == 1)
        # Unless k is plainly the graph's own, the evidence favours one lump and a few crumbs.
        is_own = k == self.best_k(structure) and not all(map(is_faint, merged))
        return max(merged, key=lambda start: start.evidence if is_own else start.score.modularity)

    def _keeps_eigenvectors(self, spectral: Start, merged: Sequence[Start]) -> bool:
        signals, k = self.witness.signals, spectral.k
        best = max(merged, key=lambda start: start.evidence)
        # A partition fits more of the noise, which tells where the evidence is faint.
        if is_faint(best) and self.extent.pieces == 1:
            most = max(start.score.modularity for start in merged)
            if signals.more and spectral.score.modularity >= _CLOSE * most:
                return True
            if not signals.more and (best.evidence <= 0 or signals.count == k):
                return True
        drop = self.witness.drop_after(k, spectral.structure)
        is_shown = self.witness.fits_the_model(spectral) or drop >= SHARP
        is_close = spectral.evidence >= _CLOSE * best.evidence or drop >= EXACT
        return spectral.structure == "assortative" and is_shown and is_close

    def _adds_a_faction(self, fewer: Start, more: Start) -> bool:
        # A partition can always gain a little by setting a few nodes apart.
        part = 1 if more.origin == "eigenvectors" else _SLIGHT
        return part * more.evidence > fewer.evidence + _PRICE / self.scorer.matrix.linked_nodes


def paying(starts: Iterable[Start], nodes: int) -> Start:
    """That with the most evidence, once each of its communities has paid its price."""
    return max(starts, key=lambda start: start.evidence - _PRICE / nodes * start.k)


def is_faint(start: Start) -> bool:
    return start.evidence < _FAINT * start.score.entropy


def _stands_apart(fine: Start, broad: Start) -> bool:
    """Whether the further cuts cross under 2/3 of the edges that chance would have them cross."""
    crossing, chance = np.subtract(fine.score.crossing, broad.score.crossing)
    return crossing < max(2 * chance / 3, 0.5) and chance > 0
