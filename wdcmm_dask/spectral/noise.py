"""Tell the signals of a decomposed matrix M from its noise, by a sample of its rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wdcmm_dask.engine.runner import Parts, Ref
from wdcmm_dask.graph.block import Block
from wdcmm_dask.kernels.hashing import uniform_rows
from wdcmm_dask.kernels.variance import row_squares
from wdcmm_dask.spectral.eigenpairs import NEGLIGIBLE, Spectrum
from wdcmm_dask.spectral.operators import Adjacency

SAMPLE_NODES = 10_000


@dataclass(frozen=True, eq=False)
class Sample:
    """Some of the nonzero rows of M; the seed alone decides which."""

    nodes: np.ndarray
    #: Σ_j M(i, j)² of each row.
    squares: np.ndarray
    #: The nodes' rows in the eigenvectors.
    vectors: np.ndarray
    #: How many nonzero rows M has.
    population: int
    #: With two sides: each row's side, and how many of the population are sources.
    sides: np.ndarray | None = None
    sources: int = 0

    def of_side(self, side: int) -> Sample:
        """Return one side's rows, whose noise comes from the other side's population."""
        own, others = self.sides == side, (self.population - self.sources, self.sources)[side]
        # The eigenvectors hold half of each row's squares, and those of −λ the other half.
        return Sample(self.nodes[own], self.squares[own], self.vectors[own] * 2**0.5, others)

    def variances(self, values: np.ndarray) -> np.ndarray:
        """Return what the leading eigenpairs with these `values` leave of each row's squares."""
        explained = self.vectors[:, : len(values)].astype(np.float64) ** 2 @ values**2
        return np.maximum(self.squares - explained * (1 if self.sides is None else 2), 0)

    def noise_edge(self, values: np.ndarray) -> float:
        """Return the top eigenvalue of a random matrix with the variances that `values` leave.

        For equal rows this is the semicircle's 2σ. For unequal ones it is the edge of the
        spectrum when entry (i, j) has the variance v_i v_j / Σv, on one side or between two.
        """
        variances = self.variances(values)
        sides = [variances] if self.sides is None else [variances[self.sides == s] for s in (0, 1)]
        if not all(own.any() for own in sides):
            return 0.0
        curves = list(map(_resolvent, sides))
        if self.sides is None:
            squared = curves[0][1]
        else:
            # The two sides' arguments t and u must give one value, c = t F(t); then z² = c / (t u).
            levels = [trials**2 * ratios for trials, ratios in curves]
            common = np.concatenate(levels)
            common = common[common <= min(own[-1] for own in levels)]
            one, other = (
                np.interp(common, own, curve[0], left=1e-300)
                for own, curve in zip(levels, curves, strict=True)
            )
            squared = common / np.maximum(one * other, 1e-200)
        # The largest eigenvalue strays from the edge by the order of n^(−2/3).
        return float(np.sqrt(squared.min()) * (1 + self.population ** (-2 / 3)))


def _resolvent(variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return values of t, and F(t) / t for F(t) = Σ v / (1 − t v) / Σv."""
    trials = np.linspace(0.02, 0.999, 64)[:, None] / variances.max()
    terms = variances / (trials * (1 - trials * variances))
    return trials[:, 0], terms.sum(axis=1) / variances.sum()


def squared_rows(operator: Adjacency) -> Parts:
    """Return Σ_j M(i, j)² for each row i."""
    matrix, runner = operator.matrix, operator.runner
    scale = operator.scale or runner.map(_ones, matrix.blocks)
    return runner.map(_squared_rows, matrix.blocks, matrix.neighbour_values(scale))


def sample_rows(operator: Adjacency, squares: Parts, vectors: Parts | None, seed: int) -> Ref:
    """Return a reference to a `Sample` on a worker."""
    runner, blocks = operator.runner, operator.matrix.blocks
    parts = runner.map(_draw, squares, vectors or [None] * len(blocks), blocks, seed=seed)
    return runner.call(_join, parts)


def _ones(block: Block) -> np.ndarray:
    return np.ones(block.rows, np.float32)


def _squared_rows(block: Block, scale: np.ndarray) -> np.ndarray:
    out = np.empty(block.rows)
    row_squares(block.csr, scale, out)
    return out * block.of_rows(scale).astype(np.float64) ** 2


def _lowest_draws(draws: np.ndarray, sides: np.ndarray | None) -> np.ndarray:
    """Return a mask of the lowest draws. Each side gets its own sample, however few its nodes."""
    if sides is not None:
        kept = np.empty(len(draws), bool)
        for own in (sides == 0, sides == 1):
            kept[own] = _lowest_draws(draws[own], None)
        return kept
    if len(draws) <= SAMPLE_NODES:
        return np.ones(len(draws), bool)
    return draws < np.partition(draws, SAMPLE_NODES)[SAMPLE_NODES]


def _draw(
    squares: np.ndarray, vectors: np.ndarray | None, block: Block, seed: int
) -> tuple[np.ndarray, Sample]:
    draws = uniform_rows(block.start + np.arange(len(squares)), 1, seed)[:, 0]
    nonzero = np.flatnonzero(squares)
    sides = None if block.sides is None else block.sides[nonzero]
    rows = nonzero[kept := _lowest_draws(draws[nonzero], sides)]
    chosen = np.empty((len(rows), 0)) if vectors is None else vectors[rows]
    sample = Sample(rows + block.start, squares[rows], chosen, len(nonzero))
    if sides is not None:
        sample = replace(sample, sides=sides[kept], sources=int(np.count_nonzero(sides == 0)))
    return draws[rows], sample


def _join(parts: Sequence[tuple[np.ndarray, Sample]]) -> Sample:
    draws, samples = zip(*parts, strict=True)
    sides = None if samples[0].sides is None else np.concatenate([own.sides for own in samples])
    kept = _lowest_draws(np.concatenate(draws), sides)
    return Sample(
        np.concatenate([sample.nodes for sample in samples])[kept],
        np.concatenate([sample.squares for sample in samples])[kept],
        np.concatenate([sample.vectors for sample in samples])[kept],
        sum(sample.population for sample in samples),
        None if sides is None else sides[kept],
        sum(sample.sources for sample in samples),
    )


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
    """Count the eigenvalues that stand above the noise, and look for a gap after them."""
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
