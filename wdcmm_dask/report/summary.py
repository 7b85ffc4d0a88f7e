"""A result in a few lines of text."""

from wdcmm_dask.report import words
from wdcmm_dask.report.findings import (
    Findings,
    format_sentence,
    isolate_name,
    name_of,
    typical_names,
)
from wdcmm_dask.spec.results import in_use, unused_numbers

_SHOWN_COMMUNITIES = 12
_SHOWN_NODES = 4


def as_text(found: Findings) -> str:
    run = found.run
    lines = [
        words.headline(run),
        *words.describe_levels(run),
        words.describe_quality(run),
        f"{run['pure_fraction']:.0%} of nodes are highly pure and {words.mixed_fraction(run):.0%} "
        f"highly mixed; {run['unassigned']:,} unassigned",
        *words.describe_steps(run),
        "",
        "community     members  most typical nodes",
    ]
    lines = [format_sentence(line) for line in lines]
    unused = set(unused_numbers(run))
    first = found.communities.slice(0, _SHOWN_COMMUNITIES + len(unused)).to_pylist()
    for row in [row for row in first if row["community"] not in unused][:_SHOWN_COMMUNITIES]:
        for at, (title, count, typical) in enumerate(words.member_columns(run)):
            names = typical_names(row, typical)[:_SHOWN_NODES]
            nodes = ", ".join(isolate_name(name_of(name, 30)) for name in names)
            side = f"{isolate_name(title)}: " if found.sides else ""
            lines.append(f"{'' if at else row['community']:>9} {row[count]:>11,}  {side}{nodes}")
        if row.get("seed_label"):
            lines.append(f"{'':23}Label: {isolate_name(name_of(row['seed_label'], 60))}")
        if row.get("description"):
            lines.append(f"{'':23}{format_sentence(row['description'])}")
    if in_use(run) > _SHOWN_COMMUNITIES:
        lines.append(f"and {in_use(run) - _SHOWN_COMMUNITIES:,} more")
    return "\n".join(lines)
