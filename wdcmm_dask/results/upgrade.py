"""Convert a stored result of format 1 or 2 to the current format, as it is opened.

Such a result had either `shares` or `community_shares`. With `shares` it had no groups, and kept
its links in run.json. What the oldest results never stored, such as lineages, stays null or absent.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.arrow import as_arrow, as_lists, as_numpy
from wdcmm_dask.engine.runner import Runner
from wdcmm_dask.membership.shares import Cover, Shares
from wdcmm_dask.results.parts import (
    LazyPart,
    PartitionedTable,
    cover_in,
    link_table,
    list_values,
    listed_shares,
    read_part,
    share_columns,
)
from wdcmm_dask.spec.results import FORMAT_VERSION, TABLES, has_shares

if TYPE_CHECKING:
    from wdcmm_dask.results.folder import Contents


def has_links_file(run: Mapping[str, Any]) -> bool:
    return run["format_version"] not in (1, 2) or run.get("block_matrix", ()) is None


def upgrade(old: Contents) -> Contents:
    """Return the result in the current format. Its memberships are changed as they are read."""
    if old.run["format_version"] == FORMAT_VERSION:
        return old
    run = {name: old.run[name] for name in old.run if name not in ("advice", "files", "checksum")}
    run["format_version"], k, links = FORMAT_VERSION, run["k"], old.links
    if "flow" in run:
        run["flow_by"] = "group" if has_links_file(old.run) else "community"
    if not has_links_file(old.run):
        run |= {"group_links": run["community_links"]} if "community_links" in run else {}
        links = PartitionedTable(Runner(), [link_table(run.get("community_links", [[0]]))])

    ends = ["", "target_"] if old.sides else [""]
    names = [f"{end}{name}" for end in ends for name in ("volume", "negative_volume")]
    blank = dict.fromkeys([*names, "conductance", "negative_conductance"], pa.nulls(k, "float64"))
    blank |= {"group": as_arrow(np.arange(k, dtype=np.int32)), "lineage": pa.nulls(k, "int64")}
    blank["parents"] = _empty_lists(k, "int64")
    communities = _add_missing_columns(old.communities, "communities", blank)

    of_largest = run.get("model", {}).get("of_largest", 0.5 if run["refined_k"] else 0)
    change = partial(_upgrade_rows, k=k, is_filled=has_shares(run), of_largest=of_largest)
    parts = [LazyPart([part, "memberships"], change) for part in old.memberships.parts]
    if (sample := old.sample) is not None:
        blank = dict.fromkeys(("random", "network"), pa.repeat(False, len(sample)))
        kinds = {"cone": "float32", "neighbours": "int32", "weights": "float64"}
        blank |= {name: _empty_lists(len(sample), kind) for name, kind in kinds.items()}
        sample = _add_missing_columns(change(sample, "sample"), "sample", blank)
    tables = {"communities": communities, "sample": sample, "links": links}
    return replace(old, run=run, memberships=replace(old.memberships, parts=parts), **tables)


def _upgrade_rows(part: Any, name: str, k: int, is_filled: bool, of_largest: float) -> pa.Table:
    if "shares" not in (table := read_part(part)).column_names:
        return _add_missing_columns(table, name, share_columns(listed_shares(table), k, is_filled))
    every = list_values(table, "shares").reshape(len(table), k)
    if "communities" in table.column_names:
        cover = cover_in(table)
    else:
        # The sample did not list them. They follow from the shares, by the fit's own rule.
        order = np.argsort(-every, kind="stable").astype(np.int32)
        ranked = np.take_along_axis(every, order, axis=1)
        belongs = ranked >= np.maximum(1 / k, of_largest * ranked[:, :1]) - 1e-6
        belongs[as_numpy(table["community"]) < 0] = False
        cover = Cover(np.append(0, belongs.sum(axis=1).cumsum()), order[belongs])
    shares = Shares(cover, every[cover.rows, cover.communities], every)
    return _add_missing_columns(table, name, share_columns(shares, k, is_filled))


def _add_missing_columns(table: pa.Table, name: str, columns: Mapping[str, Any]) -> pa.Table:
    """Return the table with any of these columns that it lacks, in the order of a new one."""
    found = dict(columns) | dict(zip(table.column_names, table.columns, strict=True))
    return pa.table({each: found[each] for each in TABLES[name] if each in found})


def _empty_lists(count: int, kind: str) -> pa.Array:
    return as_lists(np.zeros(count + 1, int), np.empty(0, kind))
