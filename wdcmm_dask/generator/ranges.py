"""The ranges of nodes that tasks draw, on one side or two."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import pyarrow as pa

from wdcmm_dask.arrow import as_text
from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.spec.results import SIDES

Writer = Callable[[pa.Table, int], int]


def even_ranges(nodes: int, count: int) -> list[range]:
    count = min(count, nodes)
    return [range(*ends) for ends in pairwise(nodes * at // count for at in range(count + 1))]


def with_sides(runner: Runner, sources: Parts, targets: Parts) -> Parts:
    """Both sides' tables of true shares, with a column that says which."""
    names = [SIDES[0]] * len(sources) + [SIDES[1]] * len(targets)
    return runner.map(_with_side, [*sources, *targets], names)


def _with_side(table: pa.Table, side: str) -> pa.Table:
    return table.add_column(1, "side", pa.repeat(as_text(side), len(table)))


def edge_tables(
    runner: Runner,
    write: Writer | None,
    make: Callable[..., pa.Table],
    *columns: Any,
    **shared: Any,
) -> Parts:
    """Map `make`. With `write`, each table goes as soon as that has taken it, with its number."""
    if write is None:
        return runner.map(make, *columns, **shared)
    return runner.map(_draw, range(len(columns[0])), *columns, make=make, write=write, **shared)


def _draw(at: int, *row: Any, make: Callable[..., pa.Table], write: Writer, **shared: Any) -> int:
    return write(make(*row, **shared), at)
