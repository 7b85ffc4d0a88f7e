"""The eigengap heuristic: how strongly the eigenvalues support each k and each structure."""

from dataclasses import dataclass

import numpy as np

from wdcmm_dask.spectral.embedding import Embedding
from wdcmm_dask.spectral.noise import Signals

#: The support of a k that the eigenvalues plainly show.
_PLAIN = 1.5


@dataclass(frozen=True, eq=False)
class Eigengaps:
    #: The eigenvalues that were computed, and then the next one.
    values: np.ndarray
    signals: Signals

    @staticmethod
    def of(embedding: Embedding) -> "Eigengaps":
        spectrum = embedding.spectrum
        return Eigengaps(np.append(spectrum.values, spectrum.next_value), embedding.signals)

    @property
    def shown(self) -> int:
        """The number of communities, if a gap parts their eigenvalues from the noise; or else 0."""
        return self.signals.strong if self.signals.gap and self.signals.strong > 1 else 0

    def support(self, k: int, structure: str) -> float:
        """Return the factor by which the drop after the k-th eigenvalue speaks for k.

        The drop is measured from zero, as in a dense matrix of low rank; and from the first
        eigenvalue, as in the Laplacian of a graph whose groups lie far apart.
        """
        sizes = self.values[self.values > 0] if structure == "assortative" else np.abs(self.values)
        least = _PLAIN if self.signals.match(k) else 1.0
        if not 0 < k < len(self.values) or np.count_nonzero(sizes > self.signals.edge) < k:
            return least
        first, last = sizes[0], sizes[k - 1]
        following = max(sizes[k] if k < len(sizes) else abs(self.values[-1]), 1e-9)
        from_zero = min((last / following) ** 0.5, 2 * _PLAIN)
        from_first = (max(first - following, 0) / max(first - last, 1e-4 * first)) ** 0.2
        # Rounding hides the last digits of the eigenvalues, which depend on the layout.
        return round(float(max(least, from_zero, min(from_first, _PLAIN) * (k > 1))), 2)

    def structure(self, most: int, modularities: list[float]) -> str:
        """Return "assortative" if the clear eigenvalues are all positive; else go by |Q|."""
        strong = self.signals.strong
        deciding = self.values[: min(strong, most) if strong > 1 else most]
        within = (deciding > 0).all() or max(modularities) >= -min(modularities)
        return "assortative" if within else "disassortative"
