"""The levels of a result, as an outline that opens from the top down."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from wdcmm_dask.report.explorer import Level, largest_rows
from wdcmm_dask.report.tables import as_html, note_cut, render_summary

#: The outline shows at most this many communities of each level, the largest.
_OF_A_LEVEL = 400
_NESTING = (
    "<p>Each community lies within one of the level above. A node is a member of each community "
    "that it belongs to, so the members of a level can add up to more than the nodes. The sections "
    "below are about the finest.</p>"
)


def render_tree(levels: Sequence[Level]) -> str:
    children: dict[tuple[int, int | None], list[dict[str, Any]]] = defaultdict(list)
    for level, rows in enumerate(largest_rows([each.rows for each in levels], _OF_A_LEVEL)):
        for row in rows.to_pylist():
            children[level, row["parent"]].append(row)

    def render_children(level: int, parent: int | None, count: int) -> str:
        own = children[level, parent]
        rest = note_cut(len(own), count, "tree.parquet")
        return "".join(render_branch(level, row) for row in own) + rest

    def render_branch(level: int, row: dict[str, Any]) -> str:
        line = f'<span class="level">level {level}</span> {render_summary(row, 5)}'
        if row.get("description"):
            line += f" <small>· {as_html(row['description'])}</small>"
        if level == len(levels) - 1:
            return f"<p>{line}</p>"
        inside = render_children(level + 1, row["community"], row["children"])
        return f"<details><summary>{line}</summary>{inside}</details>"

    return f'{_NESTING}<div class="tree">{render_children(0, None, levels[0].size)}</div>'
