"""k-means on a band that is too large to gather, with dask-ml."""

import numpy as np

from wdcmm_dask.engine.dask_collections import computing_on, to_delayed
from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.membership import kmeans
from wdcmm_dask.membership.rows import UnitRows


def kmeans_partitioned(runner: Runner, band: Parts, centres: np.ndarray) -> np.ndarray:
    # These take seconds to import, and most runs never come here.
    import dask.array as da
    from dask_ml.cluster import KMeans

    k = len(centres)
    sizes = runner.collect(len, band)
    if sum(sizes) <= k:
        return centres
    with computing_on(runner):
        chunks = [
            da.from_delayed(part, (size, k), np.float64)
            for part, size in zip(to_delayed(runner, _units, band), sizes, strict=True)
            if size
        ]
        model = KMeans(k, init=centres, tol=kmeans.TOLERANCE, max_iter=kmeans.MAX_ROUNDS)
        # Every round reads the chunks. Lazy ones would be fused anew each time under the same keys,
        # which fails on a cluster if the scheduler has not yet forgotten the last round's.
        return model.fit(da.concatenate(chunks).persist()).cluster_centers_


def _units(rows: UnitRows) -> np.ndarray:
    return rows.units.astype(np.float64)
