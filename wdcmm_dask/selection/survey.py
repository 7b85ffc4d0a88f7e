"""Choosing k, the structure and the start, all by the evidence of `partition/evidence.py`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from wdcmm_dask.membership.fit import Fit
from wdcmm_dask.partition.evidence import Weigher
from wdcmm_dask.selection.candidates import Decomposition
from wdcmm_dask.selection.starts import Start
from wdcmm_dask.selection.sweep import structure_by_signs

#: A further community must save this many nats.
_PRICE = 2
#: More communities with this part of the best evidence win if the eigenvalues then drop by this.
_CLOSE, _SHARP = 0.7, 1.3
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
    #: The graph's components, strays aside. Two share a community only if k leaves no choice.
    pieces: int = 1

    def with_more(self, starts: Sequence[Start], pieces: int = 1) -> "Survey":
        return replace(self, starts=[*self.starts, *starts], pieces=max(pieces, self.pieces))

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
        least = min(self.pieces, max(curve, default=0)) if structure == "assortative" else 2
        starts = [start for start in curve.values() if start.k >= least and start.evidence > 0]
        if not starts:
            return None
        price = _PRICE / self.weigher.matrix.linked_nodes
        best = max(starts, key=lambda start: start.evidence - price * start.k)
        close = (start.k for start in starts if start.evidence >= _CLOSE * best.evidence)
        drop, k = max((self._drop_after(k, structure), k) for k in close)
        return k if k > best.k and drop >= _SHARP else best.k

    def chosen_k(self, structure: str) -> int:
        """Without any evidence, the eigenvalues decide: they see fainter communities."""
        ks, signals = self.decomposition.ks, self.decomposition.embedding.signals
        return self.best_k(structure) or int(np.clip(signals.strong * signals.gap, ks[0], ks[-1]))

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
        return sizes[k - 1] / max(*sizes[k : k + 1], 0.7 * embedding.signals.edge, 1e-9)

    def start(self, k: int, structure: str) -> Start:
        """The eigenvectors give better shares where the model fits, so a partition must earn it."""
        starts = [start for start in self.starts if start.k == k]
        spectral = next((start for start in starts if start.origin == "eigenvectors"), None)
        merged = [start for start in starts if start.origin == "partition"]
        if spectral and (structure != "assortative" or not merged):
            return spectral
        best = max(merged, key=lambda start: start.evidence)
        if spectral and best.evidence <= 0 and not self.decomposition.embedding.signals.more:
            return spectral
        if spectral and spectral.structure == structure:
            is_shown = self.fits_the_model(spectral) or self.drops_after(k, structure)
            if is_shown and spectral.evidence >= _CLOSE * best.evidence:
                return spectral
            merged += [spectral] * (self.pieces == 1)
        # At a k that is not the graph's own, the evidence favours one lump and a few crumbs.
        is_own = k == self.best_k(structure)
        return max(merged, key=lambda start: start.evidence if is_own else start.weighed.modularity)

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
