"""How a block gets the values of its neighbours.

The blocks of one worker share a *halo*: their own nodes, and those that their edges reach. Their
columns are places in that halo, so a worker receives and holds the values of those nodes alone.
The halo keeps the nodes' order, and so the order of every sum.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from wdcmm_dask.engine.runner import Source, whole
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.subset import Subset, joined


def halo_of(blocks: Iterable[Block], nodes: int) -> Subset:
    own = (each for block in blocks for each in (block.indices, block.nodes))
    return Subset.of(own, nodes)


def into_halo(block: Block, halo: Subset) -> Block:
    return replace(block, indices=halo.places(block.indices), place=int(halo.places(block.start)))


def out_of_halo(block: Block, halo: Subset) -> Block:
    return replace(block, indices=halo.members()[block.indices], place=None)


def fetched(
    halo: Subset | None, block: int, values: Source, starts: Sequence[int], width: int
) -> Any:
    """Each worker begins with its own block, so that they do not all ask the same one at once."""
    if halo is not None:
        return halo.rows(values, starts, block, width=width)
    if len(values) == 1:
        return values.ask(whole, [None])[0]
    return joined(values.stream(whole, [None] * len(values), block), starts, width)
