"""What an eigensolver is asked for, and what it returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

#: Eigenvalues this much smaller than the first are zero, as far as float32 weights can tell.
NEGLIGIBLE = 1e-6
NOT_CONVERGED = (
    "The eigensolver stopped after {passes} passes, short of its tolerance, so the communities "
    "are approximate. Eigenvalues near the k-th lie very close together; try another --k."
)


@dataclass(frozen=True)
class Request:
    count: int
    seed: int = 0
    #: A pair has converged when ‖M v − λ v‖ ≤ tolerance · |λ|.
    tolerance: float = 1e-5
    #: Eigenvalues no larger than this in magnitude are noise, and need not converge.
    noise_edge: float = 0.0
    #: Whether negative eigenvalues yield to positive ones of like size.
    prefer_positive: bool = False
    #: Whether a rough answer will do, as a start for EM. No eigenvalue may then exceed 1.
    rough: bool = False
    max_passes: int = 300
    #: Whether the largest eigenvalues are wanted, rather than the largest in magnitude.
    signed: bool = False
    #: Whether it is enough to learn that more than `count` eigenvalues lie above the noise.
    is_first_look: bool = False

    def order(self, values: np.ndarray) -> np.ndarray:
        """Return the indices of `values`, the most wanted first; λ comes before −λ."""
        if self.signed:
            return np.argsort(-values, kind="stable")
        sizes = np.abs(values)
        if self.prefer_positive:
            # Hubs and their leaves give large negative eigenvalues that are no communities.
            # Yet one that is above the noise must still come before all that are in it.
            excess = sizes - self.noise_edge
            negative = np.where(excess > 0, self.noise_edge + excess / 4, 0.7 * sizes)
        else:
            negative = sizes * (1 - NEGLIGIBLE)
        return np.argsort(-np.where(values < 0, negative, sizes), kind="stable")


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Eigenvalues in the order asked for, and how well they converged."""

    values: np.ndarray
    #: ‖M v − λ v‖ of each pair.
    residuals: np.ndarray
    #: The next eigenvalue in that order, as far as the solver has seen.
    next_value: float
    #: How many times the edges were read.
    passes: int
    converged: bool

    @property
    def rank(self) -> int:
        """How many of the eigenvalues are not zero."""
        return int(np.count_nonzero(np.abs(self.values) > NEGLIGIBLE * np.abs(self.values).max()))

    @property
    def warnings(self) -> list[str]:
        return [] if self.converged else [NOT_CONVERGED.format(passes=self.passes)]

    def evidence(self, unit: float, noise_edge: float) -> dict[str, Any]:
        """Return the spectrum's fields of run.json, with the values multiplied by `unit`."""
        return {
            "converged": self.converged,
            "eigenvalues": (self.values * unit).tolist(),
            "residuals": (self.residuals * unit).tolist(),
            "noise_edge": noise_edge * unit,
            "passes": self.passes,
        }
