"""What the eigenvalues say of k."""

from dataclasses import dataclass

import numpy as np

from wdcmm_dask.spectral.signals import Signals

#: From this ratio of one eigenvalue to the next on, a gap is not put down to chance.
SHARP = 1.3


@dataclass(frozen=True, eq=False)
class Eigengaps:
    #: The eigenvalues that were computed, and then the next one.
    values: np.ndarray
    signals: Signals

    def count(self, structure: str) -> int:
        """The eigenvalues above the noise that communities of this structure would give."""
        return int(np.count_nonzero(self._sizes(structure) > self.signals.edge))

    def after(self, k: int, structure: str) -> float:
        """The ratio of the k-th eigenvalue to the next; 0 if it is not known."""
        sizes = self._sizes(structure)
        if k > min(len(sizes), len(self.values) - 1):
            return 0.0
        following = sizes[k] if k < len(sizes) else abs(self.values[-1])
        return sizes[k - 1] / max(following, 1e-9)

    def structure(self, most: int, modularities: list[float]) -> str:
        """Assortative if the clear eigenvalues are all positive, and else by the largest |Q|."""
        strong = self.signals.strong
        deciding = self.values[: min(strong, most) if strong > 1 else most]
        within = (deciding > 0).all() or max(modularities) >= -min(modularities)
        return "assortative" if within else "disassortative"

    def _sizes(self, structure: str) -> np.ndarray:
        return self.values[self.values > 0] if structure == "assortative" else np.abs(self.values)
