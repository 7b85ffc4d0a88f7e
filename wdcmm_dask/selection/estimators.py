"""The estimators of K that the paper compares KScD with."""

import warnings

from wdcmm_dask.errors import ConvergenceWarning
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.spectral import bethe, nonbacktracking


def estimate(matrix: Matrix, estimator: str, most: int) -> int | None:
    """Return the estimate of K; None if the radius is not real, as on many signed graphs."""
    radius = bethe.radius(matrix, moments=estimator in ("nb", "bhm", "bhmc"))
    if radius is None:
        return None
    if estimator == "nb":
        call = nonbacktracking.count, matrix.unplaced().blocks, matrix.unit, radius, most
        count, converged = matrix.runner.gather(matrix.runner.call(*call))
    else:
        count, converged = bethe.count(matrix, radius, estimator.endswith("c"), most)
    if count >= most or not converged:
        reason = f"the search stops at {most}" if count >= most else "the eigensolver stopped short"
        message = f"{estimator} may find more than {min(count, most)} communities: {reason}."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return min(count, most)
