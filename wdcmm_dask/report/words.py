"""A run in plain sentences."""

from collections.abc import Iterator, Sequence
from typing import Any

from wdcmm_dask.report.findings import name_of, printable
from wdcmm_dask.spec.options import as_list
from wdcmm_dask.spec.results import SIDES, in_use

_CAUSES = {
    "filtered": "by a filter",
    "missing_id": "with a missing id",
    "invalid_weight": "with an invalid weight",
    "empty_target": "with an empty target",
    "self_loop": "as self-loops",
    "zero_weight": "of weight zero",
    "negligible_weight": "of negligible weight",
}
_SEEDS = "Seeds: {nodes:,}; their labels: {labels:,}; not in the graph: {missing:,}"
_ATTRIBUTES = (
    "Read {rows:,} rows of attributes by {node_id}; {unmatched_rows:,} match no node, and "
    "{unmatched_nodes:,} nodes have no row"
)
_DISAGREEMENT = (
    "The layers disagree: the edges of {} follow these communities little. Other weights, from "
    "--layer-weight, may give other communities"
)


def headline(run: dict[str, Any]) -> str:
    nodes = f"{run['nodes']:,} nodes"
    if "sources" in run:
        nodes = f"{run['sources']:,} sources, {run['nodes'] - run['sources']:,} targets"
    communities = "1 community" if in_use(run) == 1 else f"{in_use(run):,} communities"
    if lone := run.get("lone_nodes"):
        communities += f" ({lone:,} of them {'lone nodes' if lone > 1 else 'a lone node'})"
    return f"{communities} in {nodes} and {run['edges']:,} edges"


def member_columns(run: dict[str, Any]) -> list[tuple[str, str, str]]:
    """Return for each side a title, and the columns that count and that name its members."""
    if "sources" not in run:
        return [("members", "members", "typical")]
    titles = ["senders", "receivers"]
    if run["options"]["bipartite"]:
        columns = (run["input"]["columns"][side] for side in SIDES)
        titles = ["targets" if isinstance(own, list) else name_of(own, 14) for own in columns]
    return [
        (title, f"{side}_members", f"typical_{side}s")
        for title, side in zip(titles, SIDES, strict=True)
    ]


def describe_quality(run: dict[str, Any]) -> str:
    return f"Modularity {run['modularity']:.4f} ({run['structure']}, method {run['method']})"


def mixed_fraction(run: dict[str, Any]) -> float:
    """Return the fraction of highly mixed nodes, less the unassigned that run.json includes."""
    return max(run["mixed_fraction"] - run["unassigned"] / run["nodes"], 0)


def describe_input(run: dict[str, Any]) -> str:
    read = run["input"]
    columns = ", ".join(name for own in read["columns"].values() for name in as_list(own) if name)
    form = f" in {' and '.join(read['formats'])}" if "formats" in read else ""
    weighting = " (unweighted)" if read["columns"]["weight"] is None else ""
    targets = max(len(as_list(read["columns"]["target"])), 1)
    parts = [f"Read {read['rows'] // targets:,} rows of columns {columns}{form}{weighting}"]
    if targets > 1:
        parts[0] += f", as {read['rows']:,} ties"
    parts += [f"merged {read['merged']:,} as repeats"] if read["merged"] else []
    parts += [
        f"dropped {rows:,} {_CAUSES[cause]}" for cause, rows in read["dropped"].items() if rows
    ]
    if skipped := read.get("skipped_lines"):
        parts.append(f"skipped {skipped:,} as comments or titles")
    return "; ".join(parts)


def describe_levels(run: dict[str, Any]) -> list[str]:
    if "levels" not in run:
        return []
    if len(ks := [f"{level['k']:,}" for level in run["levels"]]) == 1:
        return ["1 level: the graph shows no other scale"]
    return [
        f"{len(ks)} levels, of {' / '.join(ks)} communities; level {run['best_level']} fits "
        "best (0 is the coarsest)"
    ]


def describe_layers(run: dict[str, Any]) -> str:
    counted = ", ".join(
        f"{name_of(each['name'])}={each['weight']:.2g} "
        f"({'learned' if each['learned'] else 'given'}, lift {each['lift']:,.1f})"
        for each in run["layers"]
    )
    return f"The layers counted for: {counted}"


def _describe_changes(report: dict[str, Any]) -> Iterator[str]:
    yield (
        f"Since the previous result, {report['moved_nodes']:,} of {report['shared_nodes']:,} nodes "
        f"moved, {report['new_nodes']:,} came and {report['lost_nodes']:,} went"
    )
    kinds = {
        "appeared: ": report["appeared"],
        "vanished: the previous ": report["vanished"],
        "split: the previous ": [whole for whole, _ in report.get("split", ())],
        "merged into: ": [whole for whole, _ in report.get("merged", ())],
    }
    yield from (kind + _list_numbers(numbers) for kind, numbers in kinds.items() if numbers)


def _list_numbers(numbers: Sequence[int], most: int = 12) -> str:
    more = f" and {len(numbers) - most:,} more in run.json" if len(numbers) > most else ""
    noun = "community" if len(numbers) == 1 else "communities"
    return f"{noun} {', '.join(map(str, numbers[:most]))}{more}"


def describe_steps(run: dict[str, Any]) -> Iterator[str]:
    """Yield the lines on the input, its weighting and the changes since the previous result."""
    yield describe_input(run)
    if within := run.get("within"):
        whole = printable(within["result"] or "a result in memory")
        communities = _list_numbers(within["communities"])
        yield f"Within {communities} of {whole}: {within['members']:,} members"
    if "seeds" in run:
        yield _SEEDS.format(**run["seeds"])
    if "attributes" in run:
        yield _ATTRIBUTES.format(**run["attributes"])
    if (name := run.get("transform", "none")) != "none":
        yield run.get("why_transform", f"The weights were read with --transform {name}").rstrip(".")
    if "hubs" in run:
        most = run["options"]["max_degree"]
        yield f"Nodes with over {most:,} neighbours, which tie nobody together: {run['hubs']:,}"
    if layers := run.get("layers"):
        yield describe_layers(run)
        if others := [name_of(each["name"]) for each in layers if not each["agrees"]]:
            yield _DISAGREEMENT.format(" and ".join(others))
        elif len(layers) > 1 and run["k"] > 1:
            yield "The layers agree on these communities"
    if run["previous"]:
        yield "; ".join(_describe_changes(run["previous"]))


def describe_run(run: dict[str, Any]) -> Iterator[str]:
    """Yield the sentences that open the report."""
    way = "within" if run["structure"] == "assortative" else "between"
    yield (
        f"Edges run {way} the communities {'more' if run['modularity'] > 0 else 'no more'} than "
        "chance would have it. Modularity says by how much: 0 is chance and 1 the most, but even "
        "a random sparse graph can be split to reach about 0.3."
        if in_use(run) > 1
        else "The graph was not divided: all assigned nodes are in one community."
    )
    yield "A highly pure node has at least 90% in one community; a highly mixed one at most 70%."
    if not run["warnings"]:
        yield "The run gave no warning."
    yield from (f"{line}." for line in [*describe_levels(run), *describe_steps(run)])
    if "layers" in run:
        yield "A layer's lift is its weight inside the communities, over that by chance."


def explain_chosen_scale(run: dict[str, Any]) -> str:
    """Return a sentence that tells the chosen partition's k from the result's, if they differ."""
    chosen = next((scale["k"] for scale in run.get("scales", ()) if scale["chosen"]), None)
    if chosen in (None, in_use(run)):
        return ""
    return (
        f" The chosen partition had {chosen:,} communities, and was only the start: the later "
        f"steps made the result's {in_use(run):,} of them."
    )


def explain_k(run: dict[str, Any], scores: Sequence[float]) -> str:
    """Return the reason for k. `scores` are the modularities of the sweep."""
    k, values = in_use(run), run["eigenvalues"]
    if "why_k" in run:
        reason = run["why_k"]
    elif isinstance(run["options"]["k"], int):
        reason = f"k = {k} was asked for."
    elif run["modularity"] >= max(scores) - 1e-7 and "evidence" not in run:
        reason = f"k = {k} has the largest modularity of the values that were tried."
    else:
        reason = f"k = {k} was chosen among the values that are plotted below."
    reason += explain_chosen_scale(run)
    if not values or run["noise_edge"] is None:
        return reason
    above = sum(abs(value) > run["noise_edge"] for value in values)
    return (
        f"{reason} Of the {len(values)} eigenvalues that were computed, {above} stand above the "
        "noise; each community usually adds one."
    )
