"""A result in a few lines of text."""

from typing import Any

import pyarrow as pa

_SHOWN_COMMUNITIES = 12
_SHOWN_NODES = 4
_CAUSES = {
    "filtered": "by --filter",
    "missing_id": "with a missing id",
    "invalid_weight": "with an invalid weight",
    "self_loop": "self-loops",
    "zero_weight": "of weight zero",
    "negligible_weight": "of negligible weight",
}


def summarise(run: dict[str, Any], communities: pa.Table) -> str:
    read = run["input"]
    columns = ", ".join(printable(name) for name in read["columns"].values() if name is not None)
    weighting = " (unweighted)" if read["columns"]["weight"] is None else ""
    changes = [f"merged {read['merged']:,} repeats"] if read["merged"] else []
    changes += [
        f"dropped {rows:,} {_CAUSES[cause]}" for cause, rows in read["dropped"].items() if rows
    ]
    if skipped := read.get("skipped_lines"):
        changes.append(f"skipped {skipped:,} lines of comment or title")
    columns = f"columns {columns}" + "".join(f" in {form}" for form in read.get("formats", [])[:1])
    lines = [
        f"{run['k']} communities in {run['nodes']:,} nodes and {run['edges']:,} edges",
        f"Modularity {run['modularity']:.4f} ({run['structure']}, method {run['method']})",
        f"{run['pure_fraction']:.0%} of nodes are highly pure and {run['mixed_fraction']:.0%} "
        f"highly mixed; {run['unassigned']:,} unassigned",
        "; ".join([f"Read {read['rows']:,} rows of {columns}{weighting}", *changes]),
        *_since_previous(run["previous"]),
        "",
        "community     members  most typical nodes",
    ]
    for row in communities.slice(0, _SHOWN_COMMUNITIES).to_pylist():
        nodes = ", ".join(_shortened(printable(node)) for node in row["typical"][:_SHOWN_NODES])
        lines.append(f"{row['community']:>9} {row['members']:>11,}  {nodes}")
    if len(communities) > _SHOWN_COMMUNITIES:
        lines.append(f"and {len(communities) - _SHOWN_COMMUNITIES} more")
    return "\n".join(lines)


def _since_previous(report: dict[str, Any] | None) -> list[str]:
    if report is None:
        return []
    changes = [
        f"Since the previous result, {report['moved_nodes']:,} of {report['shared_nodes']:,} nodes "
        f"moved, {report['new_nodes']:,} came and {report['lost_nodes']:,} went"
    ]
    for name in ("appeared", "vanished"):
        changes += [f"{name}: {', '.join(map(str, report[name]))}"] if report[name] else []
    return ["; ".join(changes)]


def printable(value: object) -> str:
    """Text that a terminal shows and does not obey."""
    text = value.hex() if isinstance(value, bytes) else str(value)
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def _shortened(text: str) -> str:
    return text if len(text) <= 30 else text[:27] + "..."
