"""What the page's explorer knows: the tree of communities, their ties, and the nodes to find."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

#: Up to this many nodes, the page has them all.
ALL_NODES = 100_000


class Ties(NamedTuple):
    """Each community's heaviest links of one sign, in order of community and the heaviest first."""

    communities: np.ndarray
    others: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Level:
    #: Rows like those of the tree, with `parent` and `nodes` where those are known.
    rows: pa.Table
    #: How many communities it has, shown or not.
    count: int
    allies: Ties
    opponents: Ties


@dataclass(frozen=True, eq=False)
class Atlas:
    #: The coarsest first. Without `--levels`, many communities have their groups above them.
    levels: list[Level]
    has_groups: bool
    #: Rows of the memberships, the most typical first, without `shares`.
    nodes: pa.Table
