"""What the eigenvalues say of k, as a second witness beside the evidence."""

from dataclasses import dataclass

import numpy as np

from wdcmm_dask.membership.fit import DenseFit
from wdcmm_dask.selection.initialisation import Start
from wdcmm_dask.spectral.embedding import Embedding
from wdcmm_dask.spectral.signals import Signals

#: A drop from one eigenvalue to the next is sharp from this ratio on. From the second, the graph
#: is as good as its model.
SHARP, EXACT = 1.3, 100
#: The sparse solver does not resolve eigenvalues in the noise, which lie at least this high in it.
_UNRESOLVED = 0.7


@dataclass(frozen=True, eq=False)
class Witness:
    embedding: Embedding
    #: Where negative edges cancel the positive ones, k communities show k − 1 eigenvalues.
    is_signed: bool

    @property
    def signals(self) -> Signals:
        return self.embedding.signals

    def count(self, structure: str) -> int:
        """The eigenvalues above the noise that communities of this structure would give."""
        return int(np.count_nonzero(self._sizes(structure) > self.signals.edge))

    def allowed(self) -> range:
        """The k that the eigenvalues leave open; none if they go on past those computed."""
        signals = self.signals
        if signals.gap and signals.strong > 1:
            return range(signals.strong, signals.strong + self.is_signed + 1)
        return range(2, 0 if signals.more else signals.count + self.is_signed + 1)

    def drop_after(self, k: int, structure: str) -> float:
        """The ratio of the k-th eigenvalue to the next; 0 if it is not known."""
        spectrum, sizes = self.embedding.spectrum, self._sizes(structure)
        if k > min(len(sizes), len(spectrum.values)):
            return 0.0
        following = sizes[k] if k < len(sizes) else abs(spectrum.next_value)
        floor = _UNRESOLVED * self.signals.edge * (spectrum.passes > 1)
        return sizes[k - 1] / max(following, floor, 1e-9)

    def bears_out(self, start: Start) -> bool:
        """Whether the eigenvalues count as many communities, or drop sharply there."""
        shown, signals = {start.k, start.k - self.is_signed}, self.signals
        if not signals.more and shown & {signals.strong, self.count(start.structure)}:
            return True
        return any(self.drop_after(k, start.structure) >= SHARP for k in shown)

    def fits_the_model(self, start: Start) -> bool:
        """Whether the spectrum is that of the model with this start's communities."""
        if not isinstance(start.labelling, DenseFit):
            return False
        return self.signals.match(int(np.linalg.matrix_rank(start.labelling.block_matrix, 1e-9)))

    def _sizes(self, structure: str) -> np.ndarray:
        spectrum = self.embedding.spectrum
        values = np.array([*spectrum.values, spectrum.next_value])
        return values[values > 0] if structure == "assortative" else np.abs(values)
