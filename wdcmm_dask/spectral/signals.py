"""Which eigenvalues stand above the noise, and what that says of k."""

from dataclasses import dataclass

import numpy as np

from wdcmm_dask.spectral.eigenpairs import NEGLIGIBLE, Spectrum
from wdcmm_dask.spectral.noise import Sample


@dataclass(frozen=True)
class Signals:
    #: The eigenvalues above the noise, and those of them that are far above it.
    count: int
    strong: int
    #: Whether a clear gap follows the strong ones, as the model with that many communities has.
    gap: bool
    #: Whether the signals go on past the eigenvalues that were computed.
    more: bool
    #: The noise edge, once the signals are taken out.
    edge: float

    def match(self, k: int) -> bool:
        """Whether the spectrum is that of the model with k communities."""
        return not self.more and (self.count == k or (self.gap and self.strong == k))


def find_signals(spectrum: Spectrum, sample: Sample) -> Signals:
    values = spectrum.values[: spectrum.rank]
    sizes = np.abs(np.append(spectrum.values, spectrum.next_value))
    # In a dense graph the signals make up most of the squares, so each is first taken out.
    count = 0
    while count < len(values) and sizes[count] > sample.noise_edge(values[: count + 1]):
        count += 1
    edge = sample.noise_edge(values[:count])
    floor = NEGLIGIBLE * sizes.max()
    # The ratio that tells two eigenvalues apart: chance moves them more in a small graph.
    clear = 1 + max(0.04, sample.population ** (-1 / 3))
    more = count == len(spectrum.values) and sizes[count] > max(clear * edge, floor)
    strong = int(np.count_nonzero(sizes[:count] > clear * edge))
    ranked = np.sort(sizes)[::-1]
    gap = strong > 0 and not more and ranked[strong - 1] >= clear * ranked[strong]
    return Signals(count, strong, bool(gap), bool(more), edge)
