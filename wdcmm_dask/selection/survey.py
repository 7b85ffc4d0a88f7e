"""Choosing k, the structure and the start, all by the evidence of `partition/evidence.py`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from wdcmm_dask.membership.fit import Fit
from wdcmm_dask.partition.evidence import Weigher
from wdcmm_dask.selection.candidates import Decomposition
from wdcmm_dask.selection.starts import Extent, Start
from wdcmm_dask.selection.sweep import structure_by_signs

#: A further community must save this many nats.
_PRICE = 1
#: More communities with this part of the best evidence win if the eigenvalues then drop by this.
_CLOSE, _SHARP = 0.7, 1.3
#: With a drop this large, the graph is as good as its model.
_EXACT = 100
#: Fewer need this part of it.
_SLIGHT = 0.97
#: Evidence is faint below this part of what it costs to name the communities.
_FAINT = 0.5
#: Communities whose edges run within them are preferred if they have this part of the evidence
#: of the others: the two sides of a table of users and films are seldom what is wanted.
_LEAN = 0.1


@dataclass(frozen=True, eq=False)
class Survey:
    """The starts that were weighed."""

    weigher: Weigher
    decomposition: Decomposition
    #: As it was asked for.
    asked_structure: str
    starts: Sequence[Start]
    extent: Extent = field(default_factory=Extent)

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
        spectral = [start.weighed.modularity for start in starts if start.origin == "eigenvectors"]
        return structure_by_signs(self.decomposition, spectral or [0])

    def curve(self, structure: str) -> dict[int, Start]:
        """For each k, the start of this structure with the most evidence."""
        starts = [start for start in self.starts if start.structure == structure]
        return {s.k: s for s in sorted(starts, key=lambda start: (start.k, start.evidence))}

    def best_k(self, structure: str) -> int | None:
        """The k with the most evidence, once each community has paid its way; None if none has."""
        curve = self.curve(structure)
        least = min(self.extent.pieces, max(curve, default=0)) if structure == "assortative" else 2
        starts = [start for start in curve.values() if start.k >= least and start.evidence > 0]
        if not starts:
            return None
        price = _PRICE / self.weigher.matrix.linked_nodes
        best = paying(starts, self.weigher.matrix.linked_nodes)
        signals, sizes = self.decomposition.embedding.signals, self._sizes(structure)
        above = np.count_nonzero(sizes > signals.edge)
        close = [s.k for s in starts if s.evidence >= _CLOSE * best.evidence and s.k <= above]
        k = max(close, key=lambda k: self._drop_after(k, structure), default=best.k)
        if not (signals.match(k) or self.drops_after(k, structure)):
            return best.k
        is_exact = signals.match(k)
        # Factions show one eigenvalue fewer than their number.
        if self.weigher.matrix.negative_weight and (further := curve.get(k + 1)):
            part = 1 if further.origin == "eigenvectors" else _SLIGHT
            k += part * further.evidence > curve[k].evidence + price
        # Further communities that the spectrum lacks must stand apart, or they are mixed nodes.
        is_slight = is_exact or curve[k].evidence >= _SLIGHT * best.evidence
        return k if k > best.k or (is_slight and not _stands_apart(best, curve[k])) else best.k

    def chosen_k(self, structure: str) -> int:
        """Where the evidence is faint, KScD chooses among the k that the eigenvalues allow."""
        k, signals = self.best_k(structure), self.decomposition.embedding.signals
        best = (curve := self.curve(structure)).get(k or 0)
        if best and (signals.more or not is_faint(best)):
            return best.k
        least, most = (
            (signals.strong,) * 2 if signals.gap and signals.strong > 1 else (2, signals.count)
        )
        most = 0 if signals.more else most + bool(self.weigher.matrix.negative_weight)
        spectral = [start for start in self.starts if start.origin == "eigenvectors"]
        allowed = [start for start in spectral if least <= start.k <= most] or spectral[:1]
        sign = 1 if structure == "assortative" else -1
        k = max(allowed, key=lambda start: sign * start.weighed.modularity).k
        return best.k if best and best.k > k and _stands_apart(best, curve.get(k, best)) else k

    def _sizes(self, structure: str) -> np.ndarray:
        """Those of the eigenvalues that such communities would give."""
        spectrum = self.decomposition.embedding.spectrum
        values = np.array([*spectrum.values, spectrum.next_value])
        return values[values > 0] if structure == "assortative" else np.abs(values)

    def _drop_after(self, k: int, structure: str) -> float:
        """The ratio of the k-th eigenvalue to the next, or to the noise; 0 if it is not known."""
        embedding, sizes = self.decomposition.embedding, self._sizes(structure)
        if k > min(len(sizes), len(embedding.spectrum.values)):
            return 0.0
        # Only the dense solver, which takes one pass, resolves the eigenvalues in the noise.
        unresolved = 0.7 * embedding.signals.edge * (embedding.spectrum.passes > 1)
        following = sizes[k] if k < len(sizes) else abs(embedding.spectrum.next_value)
        return sizes[k - 1] / max(following, unresolved, 1e-9)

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
        # At a k that is not the graph's own, the evidence favours one lump and a few crumbs.
        is_own = k == self.best_k(structure)
        return max(merged, key=lambda start: start.evidence if is_own else start.weighed.modularity)

    def _keeps_eigenvectors(self, spectral: Start, merged: Sequence[Start]) -> bool:
        signals, k = self.decomposition.embedding.signals, spectral.k
        best = max(merged, key=lambda start: start.evidence)
        # A partition fits more of the noise, which tells where the evidence is faint.
        if is_faint(best) and self.extent.pieces == 1:
            most = max(start.weighed.modularity for start in merged)
            if signals.more and spectral.weighed.modularity >= _CLOSE * most:
                return True
            if not signals.more and (best.evidence <= 0 or signals.count == k):
                return True
        drop = self._drop_after(k, spectral.structure)
        is_shown = self.fits_the_model(spectral) or drop >= _SHARP
        is_close = spectral.evidence >= _CLOSE * best.evidence or drop >= _EXACT
        return spectral.structure == "assortative" and is_shown and is_close

    def drops_after(self, k: int, structure: str) -> bool:
        return self._drop_after(k, structure) >= _SHARP

    def is_borne_out(self, start: Start) -> bool:
        """Whether the eigenvalues, or the components, count as many communities."""
        signals, structure = self.decomposition.embedding.signals, start.structure
        above = np.count_nonzero(self._sizes(structure) > signals.edge)
        # Where negative edges cancel the positive ones, k communities show k − 1 eigenvalues.
        shown = {start.k, start.k - bool(self.weigher.matrix.negative_weight)}
        return (
            start.weighed.crossing[0] < 0.5
            or (not signals.more and not shown.isdisjoint([signals.strong, above]))
            or any(self.drops_after(k, structure) for k in shown)
        )

    def fits_the_model(self, start: Start) -> bool:
        """Whether the spectrum is that of the model with this start's communities."""
        if not isinstance(start.labelling, Fit):
            return False
        # Factions have one eigenvalue fewer than their number, and a P of that rank.
        rank = int(np.linalg.matrix_rank(start.labelling.block_matrix, 1e-9))
        return self.decomposition.embedding.signals.match(rank)


def paying(starts: Iterable[Start], nodes: int) -> Start:
    """That with the most evidence, once each of its communities has paid its price."""
    return max(starts, key=lambda start: start.evidence - _PRICE / nodes * start.k)


def is_faint(start: Start) -> bool:
    return start.evidence < _FAINT * start.weighed.entropy


def _stands_apart(fine: Start, broad: Start) -> bool:
    """Whether the further cuts cross under 2/3 of the edges that chance would have them cross."""
    crossing, chance = np.subtract(fine.weighed.crossing, broad.weighed.crossing)
    return crossing < max(2 * chance / 3, 0.5) and chance > 0
