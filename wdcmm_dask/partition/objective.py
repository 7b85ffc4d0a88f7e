"""The objective that a partition optimises: modularity or the map equation."""

from dataclasses import dataclass

import numpy as np

from wdcmm_dask.graph.matrix import Matrix


@dataclass(frozen=True)
class Objective:
    """Signed modularity at a resolution; without one, the map equation.

    The map equation (Rosvall and Bergstrom, 2008) is the length of the shortest description of a
    random walk. Here a negative edge inside a community cancels a positive one.
    """

    resolution: float | None = None
    #: The resolution of the negative layer, where it differs.
    negative_resolution: float | None = None
    #: A node moves only if it gains this part of its weight.
    inertia: float = 0.0

    @property
    def name(self) -> str:
        return "map equation" if self.resolution is None else "modularity"

    def factors(self, matrix: Matrix) -> tuple[float, float, float, float]:
        """Return the objective as the kernels take it."""
        if self.resolution is None:
            return 0.0, 0.0, 1.0, float(self.inertia)
        resolutions = self.resolution, self.negative_resolution or self.resolution
        # Single precision hides the last bits of the totals, which depend on the layout.
        totals = np.array([matrix.positive_weight, matrix.negative_weight], np.float32).tolist()
        positive, negative = (r / t if t else 0.0 for r, t in zip(resolutions, totals, strict=True))
        return positive, negative, 0.0, float(self.inertia)
