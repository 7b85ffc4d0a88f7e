"""Count the eigenvalues that stand above the noise, and look for a gap after them."""

from dataclasses import dataclass

import numpy as np

from wdcmm_dask.spectral.eigenpairs import NEGLIGIBLE, Spectrum
from wdcmm_dask.spectral.noise import Sample


@dataclass(frozen=True)
class Signals:
    #: How many eigenvalues are above the noise, and how many of those are far above it.
    count: int
    strong: int
    #: Whether a clear gap follows the strong ones, as the model with that many communities has.
    gap: bool
    #: Whether the signals go on past the eigenvalues that were computed.
    more: bool
    #: The noise edge, once the signals are taken out.
    edge: float

    def match(self, k: int) -> bool:
        """Return whether the spectrum is that of the model with k communities."""
        return self.gap and self.strong == k


def find_signals(spectrum: Spectrum, sample: Sample) -> Signals:
    values = spectrum.values[: spectrum.rank]
    sizes = np.abs(np.append(spectrum.values, spectrum.next_value))
    # The ratio that tells two eigenvalues apart: chance moves them more in a small graph.
    clear = 1 + max(0.04, sample.population ** (-1 / 3))

    # In a dense graph the signals make up most of the squares, so each is first taken out.
    edges = [sample.noise_edge(values[:0])]
    for count in range(1, len(values) + 1):
        if sizes[count - 1] <= (edge := sample.noise_edge(values[:count])):
            break
        edges.append(edge)
    count = len(edges) - 1
    bounds = np.maximum(clear * np.array(edges), NEGLIGIBLE * sizes.max())
    # The strong signals are the fewest that leave nothing clearly above the noise.
    enough = np.flatnonzero(sizes[: count + 1] <= bounds)
    more = not len(enough) and count == len(sizes) - 1
    strong = int(enough[0]) if len(enough) else count

    def gap_after(leading: int) -> bool:
        return not more and leading > 0 and sizes[:leading].min() >= clear * sizes[leading:].max()

    if len(enough) and gap_after(strong):
        return Signals(count, strong, gap=True, more=False, edge=edges[-1])
    # A small, dense community has noise of its own, beyond the edge. Noise is symmetric about
    # zero, so the most negative eigenvalue shows how far it goes.
    mirrored = int(np.count_nonzero(values > -clear * values.min())) if values.min() < 0 else 0
    if 1 < mirrored < strong and gap_after(mirrored):
        return Signals(mirrored, mirrored, gap=True, more=False, edge=float(-values.min()))
    return Signals(count, strong, gap=False, more=more, edge=edges[-1])
