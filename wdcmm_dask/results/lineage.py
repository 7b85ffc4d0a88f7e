"""Lineages: ids that a community keeps from run to run, and that no other ever gets.

Along a chain of runs the new ids only rise, so none comes twice. Each run first skips a distance
that its own communities decide, so that two chains, or two branches of one, keep apart too.
A run that is done again keeps the ids that were new the first time, and counts on from them.
"""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from wdcmm_dask.arrow import as_arrow, as_lists, as_numpy

#: The mean skip is 2³¹, so 400,000 runs stay within the 15 digits that a spreadsheet keeps.
_SKIP_BYTES = 4
_DIGESTED_CORNERS = 100


class Inherited(NamedTuple):
    """The lineages that a level's communities inherit from the previous result."""

    #: For each community, the lineage that it continues, or −1.
    lineages: np.ndarray
    #: For each outcome of a split or a merge, in order, the lineages that it came from.
    parents: Mapping[int, np.ndarray]


class Replaced(NamedTuple):
    """The lineages of the result that a repeated run replaces."""

    #: The `lineages` of that result's run.json.
    mark: Mapping[str, int]
    #: For each level and community, the lineage of its match in that result, or −1.
    lineages: Sequence[np.ndarray]


def lineages_in(communities: pa.Table) -> np.ndarray:
    """Return each community's lineage, or −1 if it has none."""
    return as_numpy(communities["lineage"])


def assign_lineages(
    levels: Sequence[pa.Table],
    inherited: Sequence[Inherited | None],
    run: Mapping[str, Any],
    before: Mapping[str, int] | None,
    redone: Replaced | None,
) -> tuple[list[pa.Table], dict[str, int | None]]:
    """Return each level's communities with `lineage` and `parents`, and the `lineages` of run.json.
    `before` is that field of the previous result."""
    since = before["next"] if before else None
    free = redone.mark["next"] if redone else (since or 0) + 1 + _hashed_gap(levels[-1], run, since)
    chain = before["chain"] if before else redone.mark["chain"] if redone else free
    tables, taken = [], np.empty(0, np.int64)
    # Two levels may both match one of the previous result. The finer level then gets the ids.
    for at, table in reversed(list(enumerate(levels))):
        ids, parents = inherited[at] or Inherited(np.full(len(table), -1), {})
        ids, lengths = np.where(np.isin(ids, taken), -1, ids), np.zeros(len(table), int)
        if redone:
            former = redone.lineages[at]
            is_reusable = (former >= (since or 0)) & ~np.isin(former, taken)
            ids = np.where((ids < 0) & is_reusable, former, ids)
        lengths[list(parents)] = list(map(len, parents.values()))
        is_used = as_numpy(table["members"]) > 0
        born = np.flatnonzero(is_used & (ids < 0))
        ids[born], free = free + np.arange(len(born)), free + len(born)
        taken = np.append(taken, ids)
        table = table.append_column("lineage", as_arrow(ids.astype(np.int64), is_used))
        lists = np.append(0, lengths.cumsum()), np.concatenate([taken[:0], *parents.values()])
        tables.append(table.append_column("parents", as_lists(*lists)))
    return tables[::-1], {"chain": chain, "since": since, "next": free}


def is_redone(replaced: Mapping[str, Any], previous: Mapping[str, Any] | None) -> bool:
    """Return whether a run from `previous` takes the place of `replaced` in its chain."""
    if not (own := replaced.get("lineages")):
        return False
    if not (before := (previous or {}).get("lineages")):
        return own["since"] is None
    return own["chain"] == before["chain"] and own["next"] > before["next"]


def _hashed_gap(communities: pa.Table, run: Mapping[str, Any], since: int | None) -> int:
    corners = communities["corner"][:_DIGESTED_CORNERS].to_pylist()
    described = repr([since, run["nodes"], run["edges"], corners]).encode()
    digest = hashlib.blake2b(described, digest_size=_SKIP_BYTES)
    digest.update(as_numpy(communities["members"]).astype("<i8").data)
    return int.from_bytes(digest.digest(), "little")
