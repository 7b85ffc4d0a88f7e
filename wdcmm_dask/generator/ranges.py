"""The ranges of nodes that tasks draw, on one side or two."""

from itertools import pairwise

import pyarrow as pa

from wdcmm_dask.arrow import as_text
from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.spec.results import SIDES


def even_ranges(nodes: int, count: int) -> list[range]:
    count = min(count, nodes)
    return [range(*ends) for ends in pairwise(nodes * at // count for at in range(count + 1))]


def with_sides(runner: Runner, sources: Parts, targets: Parts) -> Parts:
    """Both sides' tables of true shares, with a column that says which."""
    names = [SIDES[0]] * len(sources) + [SIDES[1]] * len(targets)
    return runner.map(_with_side, [*sources, *targets], names)


def _with_side(table: pa.Table, side: str) -> pa.Table:
    return table.add_column(1, "side", pa.repeat(as_text(side), len(table)))
