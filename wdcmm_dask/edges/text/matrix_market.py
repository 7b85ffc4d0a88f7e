"""Parse the header of a Matrix Market file."""

import re

import pyarrow as pa

from wdcmm_dask.edges.pieces import Stated
from wdcmm_dask.edges.text.layout import Layout
from wdcmm_dask.errors import InputError
from wdcmm_dask.spec.options import ReadOptions

_BANNER = re.compile(r"\ufeff?%+MatrixMarket([^\r\n]*)", re.IGNORECASE)
_SIZES = re.compile(r"[\r\n][ \t]*([^%\s][^\r\n]*)")
#: Nodes are listed even if they have no entry, so an absurd declared size would fill the memory.
_SPARE_NODES, _NODES_PER_ENTRY = 1_000_000, 100


def market_layout(head: str, options: ReadOptions, origin: str) -> Layout | None:
    """Return the layout of the entries, or None if the file is not in this format."""
    if not (banner := _BANNER.match(head)):
        return None
    kind = " ".join(banner[1].lower().split())
    if not re.fullmatch(
        "matrix coordinate (real|double|(unsigned-)?integer|pattern) (general|symmetric)", kind
    ):
        raise InputError(
            f"{origin} is a Matrix Market {kind!r:.60}. Only real, integer or pattern matrices in "
            "coordinate form, general or symmetric, are read. Write it as a sparse matrix."
        )
    line = _SIZES.search(head)
    sizes = line[1].split() if line else []
    if not line or len(sizes) != 3 or not all(re.fullmatch("[0-9]{1,18}", each) for each in sizes):
        raise InputError(f"{origin} has no line of rows, columns and entries. Write it again.")
    nodes, columns, entries = map(int, sizes)
    if nodes != columns and not options.bipartite:
        raise InputError(
            f"{origin} is {nodes:,} by {columns:,}, and an adjacency matrix is square. If its rows "
            "and columns are two kinds of node, add --bipartite."
        )
    if options.sides and "symmetric" in kind:
        raise InputError(
            f"{origin} is symmetric, and holds one triangle. Leave --{options.sides} out."
        )
    if (larger := max(nodes, columns)) > (most := _SPARE_NODES + _NODES_PER_ENTRY * entries):
        raise InputError(
            f"{origin} declares {larger:,} nodes, and its {entries:,} entries allow {most:,}. "
            "Remove its first lines, so that it is read as a plain edge list."
        )
    names = ["row", "column"] if "pattern" in kind else ["row", "column", "weight"]
    return Layout(
        separator=" ",
        schema=pa.schema((name, pa.float64()) for name in names),
        has_header=False,
        start=len(head[: line.end()].encode()),
        skipped_lines=0,
        bytes_per_row=max(len(head) / (1 + max(map(head.count, "\r\n"))), 4),
        stated=Stated((nodes, columns), entries),
    )
