"""The levels of a result: a table of them, and an outline that opens from the top down."""

from collections import defaultdict
from typing import Any

import numpy as np

from wdcmm_dask.arrow import as_arrow, as_numpy
from wdcmm_dask.report.findings import Findings
from wdcmm_dask.report.tables import as_html, note_cut, render_summary, render_table

#: The outline shows at most this many communities of each level, the largest.
_OF_A_LEVEL = 400


def list_levels(found: Findings) -> str:
    rows = []
    for number, level in enumerate(found.run["levels"]):
        figures = (f"{level[name]:.3f}" for name in ("evidence", "modularity"))
        cells = [_render_badge(number), f"{level['k']:,}", *figures]
        is_best = number == found.run["best_level"]
        rows.append([f"<b>{cell}</b>" for cell in cells] if is_best else cells)
    return (
        "<p>Each community lies within one of the level above. The level in bold fits "
        "best. A node is a member of each community that it belongs to, so the members of a "
        "level can add up to more than the nodes. The sections below are about the finest.</p>"
    ) + render_table(("level", "communities", "evidence (nats a node)", "modularity"), rows)


def _render_badge(level: int) -> str:
    return f'<span class="level at-{level}">level {level}</span>'


def render_tree(found: Findings) -> str:
    assert found.tree is not None
    of_level, numbers, members = (
        as_numpy(found.tree[name].combine_chunks()) for name in ("level", "community", "members")
    )
    parents = as_numpy(found.tree["parent"], 0)
    children: dict[tuple[int, int], list[dict[str, Any]]] = defaultdict(list)
    counts, shown = [], np.zeros(1, int)
    for level in range(len(found.run["levels"])):
        rows = np.flatnonzero((of_level == level) & np.isin(parents, shown))
        counts.append(np.bincount(parents[rows]))
        rows = rows[np.argsort(-members[rows], kind="stable")[:_OF_A_LEVEL]]
        shown = numbers[rows]
        for row in found.tree.take(as_arrow(rows)).to_pylist():
            children[level, row["parent"] or 0].append(row)

    def render_children(level: int, parent: int) -> str:
        own = children[level, parent]
        rest = note_cut(len(own), counts[level][parent], "tree.parquet")
        return "".join(render_branch(level, row) for row in own) + rest

    def render_branch(level: int, row: dict[str, Any]) -> str:
        line = f"{_render_badge(level)} {render_summary(row, 5)}"
        if row.get("description"):
            line += f" <small>· {as_html(row['description'])}</small>"
        if level == len(counts) - 1:
            return f"<p>{line}</p>"
        inside = render_children(level + 1, row["community"])
        return f'<details class="at-{level}"><summary>{line}</summary>{inside}</details>'

    return f'<div class="tree">{render_children(0, 0)}</div>'
