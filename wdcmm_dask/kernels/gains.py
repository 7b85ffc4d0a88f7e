"""What a node gains by being in a community rather than alone, under either objective.

`objective` is a tuple: modularity's factors for the positive and the negative null model; whether
it is the map equation instead; and the part of its weight that a node must gain by leaving.
A `node` is its positive and negative degree and its loop. A `community` is the positive and the
negative volume of its other nodes, and the net weight among those.
"""

import numpy as np

from wdcmm_dask.kernels.jit import inlined
from wdcmm_dask.kernels.primitives import larger

Factors = tuple[float, float, float, float]
Triple = tuple[float, float, float]
IS_MAP, INERTIA = 2, 3
#: A gain below this part of a node's weight is rounding.
LEAST_GAIN = 1e-9


@inlined
def _plogp(weight: float) -> float:
    return weight * np.log(weight) if weight > 0 else 0.0


@inlined
def _code_length(volume: float, inside: float) -> float:
    """Return one community's terms of the map equation."""
    leaving = larger(volume - inside, 0.0)
    return _plogp(leaving + volume) - 2 * _plogp(leaving)


@inlined
def length_alone(node: Triple, exits: float) -> float:
    """Return the map equation's terms for a node that is alone. `exits` is the weight that then
    leaves all communities."""
    return _code_length(node[0], node[2]) + _plogp(exits)


@inlined
def map_gain(node: Triple, community: Triple, weight: float, exits: float, alone: float) -> float:
    """Return the gain from a community to which the node has this `weight`."""
    volume, _, inside = community
    joined = _code_length(volume + node[0], inside + 2 * weight + node[2])
    return alone + _code_length(volume, inside) - joined - _plogp(exits - 2 * weight)


@inlined
def modularity_gain(objective: Factors, node: Triple, community: Triple, weight: float) -> float:
    return weight - objective[0] * node[0] * community[0] + objective[1] * node[1] * community[1]


@inlined
def gain_at_home(
    objective: Factors, node: Triple, home: Triple, weight: float, exits: float, alone: float
) -> float:
    """Return the gain from the node's own community, with what a move must gain besides."""
    inertia = objective[INERTIA] * (node[0] + node[1])
    if not objective[IS_MAP]:
        return modularity_gain(objective, node, home, weight) + inertia
    if inertia and node[0]:
        # The map gets so much shorter for each unit of weight that comes inside.
        volume = home[0] + node[0]
        leaving = larger(volume - home[2] - 2 * weight - node[2], node[0])
        inertia *= 2 * np.log((leaving + volume) * larger(exits, leaving) / leaving**2)
    return map_gain(node, home, weight, exits, alone) + inertia


@inlined
def draw(label: int, salt: np.uint64) -> float:
    """Return a random number below 1 for a label. It breaks ties, whatever the edges' order."""
    return (
        np.int64((np.uint64(label) ^ salt) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(40)) / 2**24
    )
