"""The levels of a result: a table of them, and an outline that opens from the top down."""

from collections import defaultdict
from typing import Any

import numpy as np

from wdcmm_dask.arrow import as_arrow, as_numpy
from wdcmm_dask.report.findings import Findings
from wdcmm_dask.report.tables import as_html, chip_of, count_members, names, note_cut, table

#: The outline has the largest so many communities of each level.
_OF_A_LEVEL = 400


def levels(found: Findings) -> str:
    rows = []
    for number, level in enumerate(found.run["levels"]):
        figures = (f"{level[name]:.3f}" for name in ("evidence", "modularity"))
        cells = [_badge(number), f"{level['k']:,}", *figures]
        is_best = number == found.run["best_level"]
        rows.append([f"<b>{cell}</b>" for cell in cells] if is_best else cells)
    return (
        "<p>Each community lies within one of the level above. The level in bold fits "
        "best. A node is a member of each community that it belongs to, so the members of a "
        "level can add up to more than the nodes. The sections below are about the finest.</p>"
    ) + table(("level", "communities", "evidence (nats a node)", "modularity"), rows)


def _badge(level: int) -> str:
    return f'<span class="level at-{level}">level {level}</span>'


def outline(found: Findings) -> str:
    assert found.tree is not None
    of_level, numbers, members = (
        as_numpy(found.tree[name].combine_chunks()) for name in ("level", "community", "members")
    )
    parents = np.array(found.tree["parent"].to_pylist(), float)
    parents = np.nan_to_num(parents).astype(int)
    children: dict[tuple[int, int], list[dict[str, Any]]] = defaultdict(list)
    counts, shown = [], np.zeros(1, int)
    for level in range(len(found.run["levels"])):
        rows = np.flatnonzero((of_level == level) & np.isin(parents, shown))
        counts.append(np.bincount(parents[rows]))
        rows = rows[np.argsort(-members[rows], kind="stable")[:_OF_A_LEVEL]]
        shown = numbers[rows]
        for row in found.tree.take(as_arrow(rows)).to_pylist():
            children[level, row["parent"] or 0].append(row)

    def below(level: int, parent: int) -> str:
        own = children[level, parent]
        rest = note_cut(len(own), counts[level][parent], "tree.parquet")
        return "".join(branch(level, row) for row in own) + rest

    def branch(level: int, row: dict[str, Any]) -> str:
        line = f"{_badge(level)} {chip_of(row)} {count_members(row['members'])}: {names(row)}"
        if row.get("description"):
            line += f" <small>· {as_html(row['description'])}</small>"
        if level == len(counts) - 1:
            return f"<p>{line}</p>"
        inside = below(level + 1, row["community"])
        return f'<details class="at-{level}"><summary>{line}</summary>{inside}</details>'

    return f'<div class="tree">{below(0, 0)}</div>'
