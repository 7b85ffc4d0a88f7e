"""Split the nodes into ranges for tasks, and assemble the tables that those tasks draw."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.arrow import as_arrow, as_text
from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.spec.results import SIDES

#: Writes a table of edges as the part of a given number, and returns its number of rows.
Writer = Callable[[pa.Table, int], int]


def even_ranges(nodes: int, count: int) -> list[range]:
    count = min(count, nodes)
    return [range(*ends) for ends in pairwise(nodes * at // count for at in range(count + 1))]


def with_sides(runner: Runner, sources: Parts, targets: Parts) -> Parts:
    """Return both sides' tables of true shares, with a column that names the side."""
    names = [SIDES[0]] * len(sources) + [SIDES[1]] * len(targets)
    return runner.map(_with_side, [*sources, *targets], names)


def _with_side(table: pa.Table, side: str) -> pa.Table:
    return table.add_column(1, "side", pa.repeat(as_text(side), len(table)))


def as_edge_table(source: np.ndarray, target: np.ndarray, weight: np.ndarray) -> pa.Table:
    columns = source, target, weight.astype(np.float64, copy=False)
    return pa.Table.from_arrays(list(map(as_arrow, columns)), ["source", "target", "weight"])


def edge_tables(
    runner: Runner,
    write: Writer | None,
    make: Callable[..., pa.Table],
    *columns: Any,
    **shared: Any,
) -> Parts:
    """Map `make` over the columns. With `write`, each task writes its table and keeps none."""
    if write is None:
        return runner.map(make, *columns, **shared)
    return runner.map(_draw, range(len(columns[0])), *columns, make=make, write=write, **shared)


def _draw(at: int, *row: Any, make: Callable[..., pa.Table], write: Writer, **shared: Any) -> int:
    return write(make(*row, **shared), at)
