"""A result in a few lines of text."""

from wdcmm_dask.report import words
from wdcmm_dask.report.findings import Findings, name_of, printable

_SHOWN_COMMUNITIES = 12
_SHOWN_NODES = 4


def as_text(found: Findings) -> str:
    run = found.run
    lines = [
        words.headline(run),
        words.quality(run),
        f"{run['pure_fraction']:.0%} of nodes are highly pure and {run['mixed_fraction']:.0%} "
        f"highly mixed; {run['unassigned']:,} unassigned",
        printable(words.reading(run)),
        *words.since_previous(run),
        "",
        "community     members  most typical nodes",
    ]
    for row in found.communities.slice(0, _SHOWN_COMMUNITIES).to_pylist():
        nodes = ", ".join(name_of(node, 30) for node in row["typical"][:_SHOWN_NODES])
        lines.append(f"{row['community']:>9} {row['members']:>11,}  {nodes}")
    if run["k"] > _SHOWN_COMMUNITIES:
        lines.append(f"and {run['k'] - _SHOWN_COMMUNITIES:,} more")
    return "\n".join(lines)
