"""The data of the explorer: the levels of communities, their links, and the nodes to find."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

#: Up to this many nodes, the page has them all.
ALL_NODES = 100_000


class Links(NamedTuple):
    """Each community's heaviest links of one sign, in order of community and the heaviest first."""

    communities: np.ndarray
    others: np.ndarray
    weights: np.ndarray
    #: For each community number, how many links of that sign it has in all.
    totals: np.ndarray
    #: How many links of that sign the whole level has.
    pairs: int


@dataclass(frozen=True, eq=False)
class Level:
    #: The tree's rows for the communities on the page, with the number of their `children`.
    rows: pa.Table
    #: How many communities the level has, on the page or not.
    count: int
    allies: Links
    opponents: Links


@dataclass(frozen=True, eq=False)
class Atlas:
    #: The coarsest first. Without `--levels`, many communities have their groups above them.
    levels: list[Level]
    has_groups: bool
    #: Rows of the memberships, the most typical first, without `shares`.
    nodes: pa.Table
