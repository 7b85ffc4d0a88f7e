"""GeoNMF (Mao, Sarkar and Chakrabarti, 2017): pure nodes have the longest rows for their degree."""

import numpy as np

from wdcmm_dask.membership.cone import STARTS
from wdcmm_dask.membership.dense_fit import DenseFit
from wdcmm_dask.methods.comparison.sketch import Sketch, run_kmeans
from wdcmm_dask.methods.comparison.stages import Comparison


def fit(sketch: Sketch) -> DenseFit:
    factors = sketch.vectors * sketch.roots
    points = factors / np.sqrt(sketch.degrees)[:, None]
    lengths, heights = (points**2).sum(axis=1), (factors**2).sum(axis=1)
    condition, least_level = (2, 70) if sketch.degrees.mean() < 250 else (1.5, 80)
    # The band's width in thousandths and the quantile in hundredths, so that steps add up exactly.
    width, level = 250, 95
    while True:
        band = np.flatnonzero(lengths > (1 - width / 1000) * lengths.max())
        if len(band) < sketch.k:
            if width < 950:
                width += 25
                continue
            band = np.sort(np.argsort(-lengths, kind="stable")[: sketch.k])
        _, groups = run_kmeans(points[band], sketch.nodes[band], sketch.k, STARTS, sketch.seed)
        members = [band[groups == group] for group in range(sketch.k)]
        corners = np.array([_corner(own if len(own) else band, heights, level) for own in members])
        singular = np.linalg.svd(points[corners], compute_uv=False)
        level, width = level - (width > 400), width + 25
        if singular[0] < condition * singular[-1] or level <= least_level or width > 950:
            return sketch.fit(sketch.roots[:, None] * np.linalg.pinv(factors[corners]), corners)


def _corner(members: np.ndarray, heights: np.ndarray, level: int) -> int:
    """Return the lowest member whose height reaches the percentile `level`."""
    own = heights[members]
    bound = min(np.quantile(own, level / 100, method="hazen"), own.max())
    return int(members[np.argmin(np.where(own >= bound, own, np.inf))])


METHOD = Comparison(fit, positive=True).as_method()
