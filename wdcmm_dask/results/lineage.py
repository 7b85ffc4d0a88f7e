"""Ids that a community keeps from run to run, and that no other ever gets.

Along a chain of runs the new ids only rise, so none comes twice. Each run first skips a distance
that its own communities decide, so that two chains, or two branches of one, keep apart too.
"""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.edges.arrow import as_arrow, as_numpy

#: The mean skip is 2³¹, so 400,000 runs stay within the 15 digits that a spreadsheet keeps.
_SKIP_BYTES = 4
_DIGESTED_CORNERS = 100


def lineages_in(communities: pa.Table) -> np.ndarray:
    """−1 for a number that no community has, and in a result that is older than lineages."""
    if "lineage" not in communities.column_names:
        return np.full(len(communities), -1)
    return as_numpy(communities["lineage"])


def with_lineages(
    levels: Sequence[pa.Table],
    inherited: Sequence[np.ndarray | None],
    run: Mapping[str, Any],
    before: Mapping[str, int] | None,
) -> tuple[list[pa.Table], dict[str, int | None]]:
    """Each level's communities with the column, and the `lineages` of run.json.

    `inherited` is each community's id from the previous result, or −1; `before` is its field.
    """
    since = before["next"] if before else None
    first = free = (since or 0) + 1 + _skip(levels[-1], run, since)
    tables, taken = [], np.empty(0, np.int64)
    # Two levels may both match one of the previous result. The finer then has its ids.
    for table, ids in zip(levels[::-1], inherited[::-1], strict=True):
        ids = np.full(len(table), -1) if ids is None else np.where(np.isin(ids, taken), -1, ids)
        is_used = as_numpy(table["members"]) > 0
        born = np.flatnonzero(is_used & (ids < 0))
        ids[born], free = free + np.arange(len(born)), free + len(born)
        taken = np.append(taken, ids)
        tables.append(table.append_column("lineage", as_arrow(ids.astype(np.int64), is_used)))
    return tables[::-1], {
        "chain": before["chain"] if before else first,
        "since": since,
        "next": free,
    }


def _skip(communities: pa.Table, run: Mapping[str, Any], since: int | None) -> int:
    corners = communities["corner"][:_DIGESTED_CORNERS].to_pylist()
    described = repr([since, run["nodes"], run["edges"], corners]).encode()
    digest = hashlib.blake2b(described, digest_size=_SKIP_BYTES)
    digest.update(as_numpy(communities["members"]).astype("<i8").data)
    return int.from_bytes(digest.digest(), "little")
