"""A randomized block Krylov eigensolver with thick restarts.

The basis stays in row parts on the workers; the caller sees only small Gram matrices. It is
stored in float32, so it is never quite orthonormal. Its Gram matrix is therefore measured
along with each product and taken into account, which stops the error from compounding and
spares a second round of orthogonalisation.
"""

import math
from collections.abc import Sequence

import numpy as np

from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.graph.matrix import CACHED_NODES, RandomThin
from wdcmm_dask.kernels.product import add_product, blend, inner_product
from wdcmm_dask.kernels.simd import LANES, aligned_empty, padded
from wdcmm_dask.spectral.eigenpairs import NEGLIGIBLE, Request, Spectrum
from wdcmm_dask.spectral.operators import Operator

#: The basis restarts at this many panels, and keeps the best `_KEPT_PANELS` of them.
MAX_PANELS = 6
_KEPT_PANELS = 2
#: An eigenvalue this far above the noise edge is given time to emerge from a random start.
_FAINT_SIGNAL = 1.1
_ROUGH_ANGLE = 0.3
_MOST_FILTERED = 6


def block_krylov(operator: Operator, request: Request) -> tuple[Spectrum, Parts]:
    """Return the leading eigenvalues, and their float32 eigenvectors in row parts."""
    runner, count = operator.runner, request.count
    # A panel at least `count` wide finds every copy of a repeated eigenvalue.
    width = padded(count)
    newest: Parts = RandomThin(runner, operator.starts, width, request.seed)
    size = int(operator.starts[-1])
    newest, degree = _chebyshev_filter(operator, newest, request, size)
    basis = _Basis(runner)

    for passes in range(degree + 1, request.max_passes + 1):
        runner.meter.announce(f"pass {passes}")
        product = operator.times(newest, request.rough)
        overlap, square = basis.append(newest, product)
        newest, coupling = basis.orthonormalise(product, overlap, square)
        del product
        values, coefficients = basis.ritz_pairs(request)
        # Only the last panel's product reaches outside the basis.
        residuals = np.linalg.norm(coupling @ coefficients[-width:, :count], axis=0)
        # With no column to spare, the next eigenvalue shows only after a few more steps.
        seen_next = count < width or passes >= degree + 4
        converged = seen_next and _has_converged(values, residuals, request, passes, size / width)
        if converged or passes == request.max_passes:
            break
        if len(basis.projected) >= MAX_PANELS * width:
            # Both ends of the spectrum stay, for a signal may yet emerge at either.
            others = count + np.argsort(-np.abs(values[count:]), kind="stable")
            kept = np.concatenate([np.arange(count), others])[: _KEPT_PANELS * width]
            basis.restart(values[kept], coefficients[:, kept])

    coefficients = coefficients[:, :count]
    if request.rough and converged:
        # M v / λ = v + residual / λ is a power step that costs no pass.
        step = coupling @ coefficients[-width:] / np.where(values[:count], values[:count], np.inf)
        lengths = np.sqrt(1 + (step**2).sum(axis=0))
        vectors = basis.combination(np.vstack([coefficients, step]) / lengths, newest)
    else:
        vectors = basis.combination(coefficients)
    spectrum = Spectrum(values[:count], residuals, _next_value(values, request), passes, converged)
    return spectrum, vectors


def _chebyshev_filter(
    operator: Operator, panel: Parts, request: Request, size: int
) -> tuple[Parts, int]:
    """Return T(M / edge) @ panel for a Chebyshev polynomial T, and its degree.

    The filter damps the noise as fast as Krylov steps do, with no basis to store or orthogonalise.
    Rough products will do: their error is only more noise, for the later passes to damp.
    """
    runner, edge, before = operator.runner, request.noise_edge, panel
    if not request.rough or not 0 < edge < 0.9:
        return panel, 0
    most = min(_MOST_FILTERED, request.max_passes - 1)
    # After this many passes, the largest eigenvector could swamp the others in float32.
    safe = int(math.acosh(30 * math.sqrt(size)) / math.acosh(1 / edge))
    if size > CACHED_NODES and request.count % LANES == 0:
        # A full panel mostly holds some noise, which is known as such only after many passes.
        most = max(most, min(2 * safe, request.max_passes - 1, 2 * _MOST_FILTERED))
    runner.meter.announce(f"passes 1 to {min(safe, most)}")
    for step in range(most):
        if step == safe:
            # Only in a large graph do the Krylov steps cost enough to put them off.
            balance = _balance(runner, panel, request.count, size) if size > CACHED_NODES else None
            if balance is None or most > 2 * safe:
                return panel, step
            runner.meter.announce(f"passes {safe + 1} to {most}")
            before, panel = (
                runner.map(combine, [[part] for part in each], coefficients=balance)
                for each in (before, panel)
            )
        factors = (2 / edge, -1.0) if step else (1 / edge, 0.0)
        product = operator.times(panel, rough=True)
        before, panel = panel, runner.map(blended, product, before, factors=factors)
        del product
    return panel, most


def _balance(runner: Runner, panel: Parts, count: int, size: int) -> np.ndarray | None:
    """Return the panel's whitener, or None if `count` directions stand out or it is singular."""
    rows = [[part] for part in panel]
    gram = runner.sum(inner, rows, rows)
    norms = _column_norms(gram)
    squares, axes = np.linalg.eigh(snapped(gram, norms, norms))
    # A column of the random start has the squared length size / 12.
    if squares[-count] > size / 12 or squares[0] < 1e-6 * squares[-1]:
        return None
    return axes / np.sqrt(squares)


def _next_value(values: np.ndarray, request: Request) -> float:
    return float(values[request.count]) if len(values) > request.count else 0.0


def _has_converged(
    values: np.ndarray, residuals: np.ndarray, request: Request, passes: int, dilution: float
) -> bool:
    magnitudes, next_value = np.abs(values[: request.count]), _next_value(values, request)
    # Ritz values only grow, so this cannot be undone by more passes.
    if request.is_first_look and request.rough and next_value > _FAINT_SIGNAL * request.noise_edge:
        return True
    exact = residuals <= NEGLIGIBLE * magnitudes.max()
    # Early on, every Ritz value lies in the noise: a random start holds little of any eigenvector.
    had_time = passes >= math.log(dilution) / 2 / math.acosh(_FAINT_SIGNAL)
    accurate = residuals <= request.tolerance * magnitudes
    if request.rough and abs(next_value) <= request.noise_edge:
        # With only noise behind it, a vector's error is its residual over its distance from that.
        accurate |= residuals <= _ROUGH_ANGLE * (magnitudes - request.noise_edge)
    return bool(np.all(exact | np.where(magnitudes > request.noise_edge, accurate, had_time)))


class _Basis:
    """Panels V, with V′V and V′MV."""

    def __init__(self, runner: Runner) -> None:
        self.runner = runner
        self.panels: list[Parts] = []
        self.gram = self.projected = self.whitener = np.zeros((0, 0))

    def append(self, panel: Parts, product: Parts) -> tuple[np.ndarray, np.ndarray]:
        """Add a panel, and return V′W and W′W for its product W."""
        self.panels.append(panel)
        gram, products = np.hsplit(self._measure(panel, product), 2)
        size = len(gram) - gram.shape[1]
        self.gram = _bordered(self.gram, gram[:size])
        self.projected = _bordered(self.projected, products[:size])
        self.whitener = _whitener(self.gram)
        return products[:size], products[size:]

    def orthonormalise(
        self, panel: Parts, overlap: np.ndarray, square: np.ndarray
    ) -> tuple[Parts, np.ndarray]:
        """Return Q and R such that Q R is the part of `panel` outside the basis."""
        coupling = np.eye(len(square))
        for rounds_left in (2, 1, 0):
            inside = self.whitener @ (self.whitener.T @ overlap)
            norms = _column_norms(square)
            outside, axes = np.linalg.eigh((square - overlap.T @ inside) / np.outer(norms, norms))
            lengths = np.sqrt(np.maximum(outside, NEGLIGIBLE))
            transform = axes / lengths / norms[:, None]
            coupling = (lengths[:, None] * axes.T * norms) @ coupling
            panel = self.combination(np.vstack([-inside @ transform, transform]), panel)
            # What is left after heavy cancellation is inexact, and must be measured again.
            if outside[0] > 1e-3 or not rounds_left:
                break
            overlap, square = np.split(self._measure(panel), [len(self.gram)])
        return panel, coupling

    def ritz_pairs(self, request: Request) -> tuple[np.ndarray, np.ndarray]:
        values, axes = np.linalg.eigh(self.whitener.T @ self.projected @ self.whitener)
        order = request.order(values)
        return values[order], self.whitener @ axes[:, order]

    def restart(self, values: np.ndarray, coefficients: np.ndarray) -> None:
        self.panels = [self.combination(coefficients)]
        self.gram, self.projected = np.eye(len(values)), np.diag(values)

    def combination(self, coefficients: np.ndarray, *extra: Parts) -> Parts:
        return self.runner.map(combine, self._by_part(*extra), coefficients=coefficients)

    def _measure(self, *panels: Parts) -> np.ndarray:
        """Return [V, last]′ [panels], where all but the last of `panels` are the newest of V."""
        rights = [list(row) for row in zip(*panels, strict=True)]
        products = self.runner.sum(inner, self._by_part(panels[-1]), rights)
        squares = products[-products.shape[1] :].diagonal()
        left_squares = np.concatenate([self.gram.diagonal(), squares])
        return snapped(products, np.sqrt(left_squares), np.sqrt(squares))

    def _by_part(self, *extra: Parts) -> list[Parts]:
        return [list(row) for row in zip(*self.panels, *extra, strict=True)]


def _bordered(symmetric: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return a symmetric matrix with new last columns, and so new last rows."""
    old = len(symmetric)
    corner = columns[old:]
    return np.block([[symmetric, columns[:old]], [columns[:old].T, (corner + corner.T) / 2]])


def _column_norms(gram: np.ndarray) -> np.ndarray:
    squares = gram.diagonal()
    return np.sqrt(np.where(squares > 0, squares, 1))


def _whitener(gram: np.ndarray) -> np.ndarray:
    """Return C such that V C is orthonormal, less any direction that V does not really span."""
    norms = _column_norms(gram)
    squares, axes = np.linalg.eigh(gram / np.outer(norms, norms))
    spanned = squares > 1e-4
    return axes[:, spanned] / np.sqrt(squares[spanned]) / norms[:, None]


def inner(lefts: Sequence[np.ndarray], rights: Sequence[np.ndarray]) -> np.ndarray:
    """Return hstack(lefts)′ hstack(rights), in float64."""
    return np.block([[inner_product(left, right) for right in rights] for left in lefts])


def snapped(products: np.ndarray, left_norms: np.ndarray, right_norms: np.ndarray) -> np.ndarray:
    """Return inner products, rounded just below the precision of their float32 factors.

    That erases the last bits, which depend on how the rows were split among the workers.
    """
    left, right = (np.frexp(norms * np.sqrt(2))[1] for norms in (left_norms, right_norms))
    grid = np.ldexp(1.0, left[:, None] + right - 28)
    return np.round(products / grid) * grid


def blended(one: np.ndarray, other: np.ndarray, factors: tuple[float, float]) -> np.ndarray:
    out = aligned_empty(*one.shape)
    blend(one, other, *factors, out)
    return out


def combine(panels: Sequence[np.ndarray], coefficients: np.ndarray) -> np.ndarray:
    """Return hstack(panels) @ coefficients."""
    count = coefficients.shape[1]
    factors = aligned_empty(len(coefficients), padded(count))
    factors[:, :count], factors[:, count:] = coefficients, 0
    out, used = aligned_empty(len(panels[0]), padded(count)), 0
    for panel in panels:
        add_product(panel, factors[used : used + panel.shape[1]], used == 0, out)
        used += panel.shape[1]
    return np.ascontiguousarray(out[:, :count])
