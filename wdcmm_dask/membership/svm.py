"""The one-class SVM of SVM-cone, solved over row parts.

With a hard margin it is the point of the rows' convex hull nearest the origin, which Wolfe's
method finds while moving one row from each part in each round.
"""

import numpy as np

from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.membership.rows import UnitRows

#: Each round comes nearer, so this only bounds the time.
_MAX_ROUNDS = 1000
#: A margin below this is rounding: rows tie on the plane, or the hull holds the origin.
NO_MARGIN = 1e-6


def nearest_point(runner: Runner, rows: Parts, k: int) -> np.ndarray:
    """Return the point w of the rows' convex hull for which every row has row · w ≥ w · w."""
    atoms = _lowest(runner, rows, np.eye(k)[0])[None]
    point = atoms[0]
    for _ in range(_MAX_ROUNDS):
        atom = _lowest(runner, rows, point)
        if point @ point - point @ atom <= 1e-12:
            break
        atoms = np.vstack([atoms, atom])
        weights = _hull_weights(atoms)
        nearer = weights @ atoms
        if nearer @ nearer >= point @ point:
            break
        atoms, point = atoms[weights > 0], nearer
    return point


def _lowest(runner: Runner, rows: Parts, direction: np.ndarray) -> np.ndarray:
    candidates = np.vstack(runner.collect(_lowest_of_part, rows, direction=direction))
    return candidates[np.argmin(candidates @ direction)]


def _lowest_of_part(rows: UnitRows, direction: np.ndarray) -> np.ndarray:
    lowest = [np.argmin(rows.units @ direction)] if len(rows) else []
    return rows.units[lowest].astype(np.float64)


def _hull_weights(atoms: np.ndarray) -> np.ndarray:
    """Return the convex combination of least norm (Lawson and Hanson's reduction to NNLS)."""
    from scipy.optimize import nnls

    system = np.vstack([atoms.T, np.ones(len(atoms))])
    weights = nnls(system, np.eye(len(system))[-1], maxiter=100 * len(atoms))[0]
    return weights / weights.sum()
