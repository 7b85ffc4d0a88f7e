"""The members of some communities of a result, and the edges among them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.arrow import as_arrow, as_numpy
from wdcmm_dask.edges.incident_edges import select_rows
from wdcmm_dask.edges.plan import ReadPlan
from wdcmm_dask.engine.runner import Ref, Runner
from wdcmm_dask.errors import InputError
from wdcmm_dask.results.folder import Contents
from wdcmm_dask.results.join import key_names
from wdcmm_dask.results.parts import cover_in, read_part
from wdcmm_dask.spec.options import AttributeOptions, ReadOptions, whole_number


@dataclass(frozen=True, eq=False)
class Within:
    """The communities that `--within` and `--community` name."""

    result: Contents
    communities: np.ndarray

    @staticmethod
    def of(result: Contents, given: Any) -> Within:
        numbers = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        last = len(result.communities) - 1
        numbers = np.unique([whole_number("community", each, 0, last) for each in numbers])
        if not len(numbers):
            raise InputError(f"--community holds no number. Give one from 0 to {last}.")
        return Within(result, numbers)

    def labels(self) -> AttributeOptions | None:
        """Return the members' names as a table of nodes, if the result has any."""
        if not self.result.has_labels:
            return None
        runner, columns = self.result.memberships.runner, [*key_names(self.result), "label"]
        members = runner.gather(select_members(self.result, self.communities, columns, runner))
        return AttributeOptions(members, "node", "label", ())

    def select_edges(self, plan: ReadPlan, options: ReadOptions, runner: Runner) -> ReadPlan:
        """Return the plan for the rows whose ends are both members."""
        folder = self.result.folder
        members = select_members(self.result, self.communities, key_names(self.result), runner)
        lineages = self.result.communities["lineage"].take(as_arrow(self.communities))
        record = {
            "result": str(folder.resolved) if folder else None,
            "communities": self.communities.tolist(),
            "lineages": as_numpy(lineages.drop_null()).tolist(),
            "members": runner.gather(runner.call(len, members)),
        }
        if not (selected := select_rows(plan, members, options, runner, both_ends=True)):
            raise InputError(
                f"No row of {', '.join(plan.names)} joins two of the {record['members']:,} members "
                f"of --community {', '.join(map(str, self.communities))}. Give the edges that the "
                "--within result was made from, and check any --filter."
            )
        return replace(selected, within=record)


def select_members(result: Contents, communities: Ref, columns: list[str], runner: Runner) -> Ref:
    """Return a table, on a worker, of the nodes that belong to any of the communities."""
    shared = {"communities": communities, "columns": columns}
    return runner.call(pa.concat_tables, result.memberships.map_on(runner, _read_members, **shared))


def _read_members(part: Any, communities: np.ndarray, columns: list[str]) -> pa.Table:
    table = read_part(part, [*columns, "communities"])
    cover = cover_in(table)
    rows = np.unique(cover.rows[np.isin(cover.communities, communities)])
    return table.select(columns).take(as_arrow(rows))
