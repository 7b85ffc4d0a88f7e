"""SVM-cone: find the k corners of the cone that holds the unit rows.

The rows within a margin of the SVM's hyperplane form the band. k-means splits the band into
k groups, and the row nearest each centre is a corner.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.membership import kmeans
from wdcmm_dask.membership.rows import UnitRows, unit_rows
from wdcmm_dask.spectral.noise import SAMPLE_NODES

#: The k-means starts of the paper's tables. They are compared on a sample; the best runs on all.
STARTS = 20
#: A corner nearer than this to the span of the others adds no direction.
_DEPENDENT = 1e-4

#: Runs Lloyd's algorithm over parts of `UnitRows`, from given centres.
KMeansRunner = Callable[[Runner, Parts, np.ndarray], np.ndarray]
#: Each round of the SVM comes nearer, so this only bounds the time.
_MAX_ROUNDS = 1000
#: A margin below this is rounding: rows tie on the plane, or the hull holds the origin.
NO_MARGIN = 1e-6


@dataclass(frozen=True, eq=False)
class Corners:
    #: The number of each corner's node.
    nodes: np.ndarray
    #: (k, k) float64: the corners' unit rows.
    units: np.ndarray

    def blocks(self, values: np.ndarray) -> np.ndarray:
        """Return Y Λ Y′ for the corners Y. That is P, up to the scale of each row and column."""
        return (self.units * values[: len(self.units)]) @ self.units.T / np.abs(values).max()


def find_corners(
    runner: Runner,
    vectors: Parts,
    starts: list[int],
    k: int,
    margin: str,
    seed: int,
    polish: KMeansRunner,
) -> Corners:
    """Return the corners in the first k columns of `vectors`, whose parts begin at `starts`.

    `margin` is "hard" or "all", and `polish` runs k-means on the whole band.
    """
    rows = band = runner.map(unit_rows, vectors, starts, k=k, seed=seed)
    normal = None
    if margin == "hard":
        point = nearest_point(runner, rows, k)
        # A cone as wide as a half-space has no margin, and then every row is on the plane.
        if (offset := float(np.linalg.norm(point))) >= NO_MARGIN:
            normal = point / offset
            band = runner.map(_within_margin, rows, normal=normal, bound=offset + NO_MARGIN)

    rate = SAMPLE_NODES / runner.sum(len, band)
    sample = runner.map(_sample, band, rate=rate)
    centres = runner.gather(runner.call(_starting_centres, sample, k, seed))
    centres = polish(runner, band, centres)
    candidates = UnitRows.join(runner.collect(_nearest_rows, band, centres=centres))
    return _complete(runner, rows, _nearest_rows(candidates, centres), normal)


def find_corners_here(vectors: np.ndarray, k: int, margin: str, seed: int) -> Corners:
    """Return the corners of rows that are all in this process."""
    return find_corners(Runner(), [vectors], [0], k, margin, seed, _kmeans_gathered)


def _kmeans_gathered(runner: Runner, band: Parts, centres: np.ndarray) -> np.ndarray:
    (rows,) = runner.gather(band)
    return kmeans.lloyd(rows.units, centres).centres


def _within_margin(rows: UnitRows, normal: np.ndarray, bound: float) -> UnitRows:
    return rows[rows.units @ normal <= bound]


def _sample(rows: UnitRows, rate: float) -> UnitRows:
    return rows[rows.draws < rate]


def _starting_centres(sample: list[UnitRows], k: int, seed: int) -> np.ndarray:
    rows = UnitRows.join(sample)
    return kmeans.best_of(rows.units, rows.nodes, k, STARTS, seed).centres


def _nearest_rows(rows: UnitRows, centres: np.ndarray) -> UnitRows:
    """Return the member of each group nearest its centre; of rows that tie, the first."""
    found = kmeans.lloyd(rows.units, centres, rounds=1)
    least = np.full(len(centres), np.inf, np.float32)
    np.minimum.at(least, found.labels, found.distances)
    tied = np.flatnonzero(found.distances <= least[found.labels] * (1 + 1e-4) + 1e-13)
    return rows[np.sort(tied[np.unique(found.labels[tied], return_index=True)[1]])]


def _complete(runner: Runner, rows: Parts, found: UnitRows, normal: np.ndarray | None) -> Corners:
    """Return k independent corners: those found, then the rows farthest from their span.

    The band holds too few directions when the hyperplane touches only a face of the cone.
    """
    k = found.units.shape[1]
    waiting = [found[np.array([at])] for at in range(len(found))]
    corners: list[UnitRows] = []
    unspanned = np.eye(k)
    while len(corners) < k:
        from_band = bool(waiting)
        if from_band:
            row = waiting.pop(0)
        else:
            farthest = runner.collect(_farthest, rows, unspanned=unspanned, normal=normal)
            row = _farthest(UnitRows.join(farthest), unspanned, normal)
        novel = row.units[0] @ unspanned
        if not from_band or np.linalg.norm(novel) > _DEPENDENT:
            corners.append(row)
            unspanned -= np.outer(novel, novel) / max(novel @ novel, 1e-30)
    chosen = UnitRows.join(corners)
    return Corners(chosen.nodes, chosen.units.astype(np.float64))


def _farthest(rows: UnitRows, unspanned: np.ndarray, normal: np.ndarray | None) -> UnitRows:
    if not len(rows):
        return rows
    distances = np.linalg.norm(rows.units @ unspanned, axis=1)
    if normal is not None:
        # On the hyperplane the cone is a simplex, whose farthest point is a true corner.
        distances /= np.maximum(rows.units @ normal, NO_MARGIN)
    return rows[np.argmax(distances >= distances.max() * (1 - 1e-9), keepdims=True)]


def nearest_point(runner: Runner, rows: Parts, k: int) -> np.ndarray:
    """Solve the one-class SVM with a hard margin: return the point of the rows' convex hull that
    is nearest the origin. Wolfe's method finds it, and moves one row from each part in a round."""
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
