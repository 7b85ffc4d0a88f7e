"""How a block gets the values of its neighbours. Today each worker gets those of all nodes."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from wdcmm_dask.engine.runner import Parts, Ref, Runner
from wdcmm_dask.kernels.simd import aligned_empty


class Changes(NamedTuple):
    """New values for some nodes."""

    nodes: np.ndarray
    values: np.ndarray


def deliver(
    runner: Runner,
    blocks: int,
    values: Parts | Ref,
    of: Callable[[Any], Any] | None,
    held: Parts | None,
) -> Parts:
    """See `Matrix.neighbour_values`."""
    if held is not None:
        return runner.update(held, _changed, values)
    if isinstance(values, list):
        return runner.replicate(blocks, _delivered, values, of)
    return [values] * blocks


def _delivered(parts: Sequence[Any], of: Callable[[Any], Any] | None) -> Any:
    return _joined(parts if of is None else list(map(of, parts)))


def _joined(parts: Sequence[Any]) -> Any:
    first = parts[0]
    if isinstance(first, tuple):
        return tuple(map(_joined, zip(*parts, strict=True)))
    if not isinstance(first, np.ndarray):
        return first.joined(parts)
    if first.ndim == 1:
        return np.concatenate(parts)
    # A row that starts on a cache line is one trip to memory.
    whole = aligned_empty(sum(map(len, parts)), first.shape[1], first.dtype)
    return np.concatenate(parts, out=whole)


def _changed(values: np.ndarray, changes: Changes) -> np.ndarray:
    values = values.copy()
    values[changes.nodes] = changes.values
    return values
