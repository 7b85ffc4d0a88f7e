"""How a block gets the values of its neighbours.

On a large cluster, the blocks of one worker share a *halo*: their own nodes, and those that their
edges reach. Their columns are places in that halo, so a worker receives and holds the values of
those nodes alone. The halo keeps the nodes' order, and so the order of every sum.
"""

from collections.abc import Sequence
from dataclasses import replace

from wdcmm_dask.graph.bitset import Bitset
from wdcmm_dask.graph.block import Block

#: Halos cost a task for each pair of workers, and pay only if it saves sending this many nodes.
WORTH_A_TASK = 250_000


def halo_of(blocks: Sequence[Block], nodes: int) -> Bitset:
    own = (each for block in blocks for each in (block.indices, block.nodes))
    return Bitset.of(own, nodes)


def into_halo(block: Block, halo: Bitset) -> Block:
    return replace(block, indices=halo.places(block.indices), place=int(halo.places(block.start)))


def out_of_halo(block: Block, halo: Bitset) -> Block:
    return replace(block, indices=halo.members()[block.indices], place=None)
