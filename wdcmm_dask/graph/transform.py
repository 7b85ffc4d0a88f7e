"""Transforms of the weights. Each keeps the signs, and none depends on the weights' unit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.matrix import Matrix

#: Sizes are counted in bins, without this many of a float32's last bits.
_DROPPED_BITS = 8
#: Ranks are exact for this many different sizes, and are interpolated between as many quantiles.
_KNOTS = 256

#: Bins in ascending order, and the entries in each.
_Histogram = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Transform:
    name: str = "none"
    #: In the weights' own unit: for `log` the median size, and for `rank` the sizes at `ranks`.
    sizes: tuple[float, ...] = ()
    ranks: tuple[float, ...] = ()

    @staticmethod
    def of(matrix: Matrix, name: str) -> Transform:
        if name in ("none", "sign"):
            return Transform(name)
        sizes, counts = sizes_of(matrix)
        sizes, below = sizes.astype(float), counts.cumsum()
        if name == "log":
            median = sizes[np.searchsorted(below, below[-1] / 2)]
            return Transform(name, (float(median * matrix.unit),))
        knots = np.arange(len(sizes))
        if len(sizes) > _KNOTS:
            knots = np.unique(np.searchsorted(below, np.linspace(0, below[-1], _KNOTS)))
        ranks = ((below - counts / 2) / below[-1])[knots]
        return Transform(name, tuple((sizes[knots] * matrix.unit).tolist()), tuple(ranks.tolist()))

    @staticmethod
    def stored(run: Mapping[str, Any], layer: Mapping[str, Any] | None = None) -> Transform:
        model = layer or run.get("model") or {}
        knots = (tuple(model.get(f"transform_{name}", ())) for name in ("sizes", "ranks"))
        return Transform(run.get("transform", "none"), *knots)

    def record(self) -> dict[str, Any]:
        """Return the transform's fields of the stored model."""
        knots = {"transform_sizes": list(self.sizes), "transform_ranks": list(self.ranks)}
        return {name: values for name, values in knots.items() if values}

    def applied(self, matrix: Matrix) -> Matrix:
        if self.name == "none" or not matrix.nonzeros:
            return matrix
        runner = matrix.runner
        made = runner.map(_transformed, matrix.blocks, transform=self, unit=matrix.unit)
        blocks, degrees = runner.unzip(made, 2)
        del made
        positive, negative = runner.sum(np.sum, degrees, axis=1).tolist()
        return replace(
            matrix,
            blocks=blocks,
            degrees=degrees,
            unit=1.0,
            positive_weight=positive,
            negative_weight=negative,
        )

    def __call__(self, values: np.ndarray, unit: float) -> np.ndarray:
        """Return the transform of the weights `values` × `unit`."""
        if self.name == "none":
            return values * unit
        if self.name == "sign":
            return np.sign(values)
        # Single precision hides the last bits of the quotients, which depend on the unit.
        sizes = (np.array(self.sizes) / unit).astype(np.float32)
        if self.name == "rank":
            found = np.interp(np.abs(values), sizes, self.ranks).astype(np.float32)
        else:
            found = np.abs(values)
            np.log1p(np.minimum(found, np.float32(1e38) * min(sizes[0], 1)) / sizes[0], out=found)
        return np.copysign(found, values, out=found)


def sizes_of(matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """Return the absolute weights, rounded down and sorted, and the number of entries of each."""
    runner = matrix.runner
    bins, counts = runner.gather(runner.reduce(_added, runner.map(_histogram, matrix.blocks)))
    return (bins << _DROPPED_BITS).view(np.float32), counts


def _histogram(block: Block) -> _Histogram:
    bins = np.abs(block.values).view(np.uint32) >> np.uint32(_DROPPED_BITS)
    if block.codes is not None:
        return _added((bins, np.bincount(block.codes, minlength=len(bins))))
    low = bins.min() if len(bins) else np.uint32(0)
    counts = np.bincount((bins - low).view(np.int32))
    return np.flatnonzero(counts).astype(np.uint32) + low, counts[counts > 0]


def _added(*histograms: _Histogram) -> _Histogram:
    bins, counts = map(np.concatenate, zip(*histograms, strict=True))
    bins, places = np.unique(bins[counts > 0], return_inverse=True)
    return bins, np.bincount(places, counts[counts > 0])


def _transformed(block: Block, transform: Transform, unit: float) -> tuple[Block, np.ndarray]:
    block = replace(block, values=transform(block.values, unit))
    return block, block.degrees()
