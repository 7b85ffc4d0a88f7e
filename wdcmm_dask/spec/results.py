"""Every column and run.json field of a result."""

from collections.abc import Mapping, Sequence
from typing import Any

FORMAT_VERSION = 3
#: Up to this many communities, `shares` is always filled.
FEW = 64
#: How many communities of each kind of change run.json describes, and the report lists.
MOST_CHANGES = 100
#: Fields of run.json that a result may lack.
_OPTIONAL = (
    *("overlap", "start", "evidence"),
    *("why_k", "scales", "group_links", "cohesive", "flow", "sources"),
    *("model", "lineages", "attributes", "community_links", "files", "checksum", "losses"),
    *("levels", "best_level", "transform", "why_transform", "flow_by", "lone_nodes"),
    *("layers", "hubs", "seeds", "within"),
)
#: The paper's bounds on the largest share of a highly mixed and of a highly pure node.
MIXED, PURE = 0.7, 0.9
#: The Python types of each type of JSON Schema.
JSON_TYPES: dict[str, tuple[type, ...]] = {
    "string": (str,),
    "integer": (int,),
    "number": (int, float),
    "boolean": (bool,),
    "array": (list,),
    "object": (dict,),
    "null": (type(None),),
}
SIDES = ("source", "target")
#: For each list of nodes in the table of communities, the one of their labels.
TYPICAL_LABELS = {
    "typical": "typical_labels",
    "typical_sources": "typical_source_labels",
    "typical_targets": "typical_target_labels",
}

#: For each table: column -> (type, meaning). The type `id` is that of the input's node ids.
TABLES = {
    "memberships": {
        "node": ("id", "The node's id, as in the input."),
        "side": ("string", "Only with `--bipartite` or `--directed`: `source` or `target`."),
        "kind": ("string", "Only with several `--target` columns: the column that has its id."),
        "community": ("int32", "The community of its largest share; null if it is unassigned."),
        "communities": ("list<int32>", "All communities that it belongs to, largest share first."),
        "community_shares": (
            "list<float32>",
            "Its share in each of `communities`. With a `block_matrix` they may sum to under 1.",
        ),
        "shares": (
            "list<float32>",
            f"All k shares, which sum to 1, if k is at most {FEW} or was given as a number or a "
            "range. Otherwise null.",
        ),
        "path": (
            "list<int32>",
            "Only with `--levels`: its `community` at each level, the coarsest first.",
        ),
        "confidence": (
            "float32",
            "Only with `--confidence`: the estimated chance that it belongs to its `community`.",
        ),
        "label": ("string", "Only with `--label`: its name for people."),
    },
    "communities": {
        "community": ("int32", "The community's number."),
        "members": ("int64", "The nodes that belong to it."),
        "mass": ("float64", "The sum of the assigned nodes' shares in it."),
        "corner": ("id", "The node at its corner of the cone; once refined, its most typical."),
        "typical": ("list<id>", "Up to ten of its purest members, best connected first."),
        "source_members": ("int64", "Only with two sides: the members that are sources."),
        "target_members": ("int64", "Those that are targets."),
        "typical_sources": ("list<id>", "As `typical`, among the sources."),
        "typical_targets": ("list<id>", "As `typical`, among the targets."),
        "group": ("int32", "The broad group of linked communities that it lies in."),
        "volume": (
            "float64",
            "The sum of share × positive degree; with two sides, of the sources.",
        ),
        "negative_volume": ("float64", "The same of the negative weights' sizes."),
        "target_volume": ("float64", "Only with two sides: `volume` over the targets."),
        "target_negative_volume": ("float64", "`negative_volume` over the targets."),
        "conductance": (
            "float64",
            "The part of the positive weight of the nodes with this `community` that leaves it.",
        ),
        "negative_conductance": ("float64", "The same of their negative weight."),
        "layer_weights": (
            "list<float64>",
            "Only with layers: each one's weight inside it, after the transform and in the order "
            "of `layers`. Nodes with one neighbour are left out.",
        ),
        "seed_label": ("string", "Only with `--seeds`: the label whose seeds it holds, if one."),
        "lineage": (
            "int64",
            "The id that it keeps along a chain of `--previous` runs; null for an unused number.",
        ),
        "parents": ("list<int64>", "After a split or a merge, the lineages that it came from."),
        **{
            labels: ("list<string>", f"Only with `--label`: the labels of `{name}`.")
            for name, labels in TYPICAL_LABELS.items()
        },
        "description": ("string", "Only with `--describe`: what sets its nodes apart."),
    },
    "links": {
        "source": ("int32", "A community."),
        "target": ("int32", "A community of a higher number, to which it has edges."),
        "weight": ("float64", "Those edges' total weight, by their ends' `community`; never 0."),
    },
    "sweep": {
        "k": ("int32", "A number of communities that was tried."),
        "modularity": ("float64", "At that k, after any `transform`; see `refined_k`."),
    },
    "sample": {
        "node": ("id", "One of the few nodes that the plots show."),
        "side": ("string", "As in the memberships."),
        "kind": ("string", "As in the memberships."),
        "community": ("int32", "As in the memberships."),
        "communities": ("list<int32>", "As in the memberships."),
        "community_shares": ("list<float32>", "As in the memberships."),
        "shares": ("list<float32>", "As in the memberships."),
        "label": ("string", "As in the memberships."),
        "strength": ("float64", "The sum of its absolute weights."),
        "random": ("bool", "Whether it was drawn at random."),
        "bridge": ("bool", "Whether it is among the best-connected highly mixed nodes."),
        "network": ("bool", "Whether it is in the network plot."),
        "cone": ("list<float32>", "Its x and y in the cone plot, if the fit had a cone."),
        "neighbours": ("list<int32>", "Its edges, as positions among the network's later rows."),
        "weights": ("list<float64>", "Their weights."),
    },
}


TABLES["tree"] = {
    "level": ("int32", "Only with `--levels`: 0 is the coarsest."),
    "community": ("int32", "The community's number within its level."),
    "parent": ("int32", "The community of the level above that holds it; null at level 0."),
    "nodes": ("int64", "The nodes whose `path` leads through it."),
    "typical": TABLES["communities"]["typical"],
}
TABLES["tree"] |= {n: TABLES["communities"][n] for n in TABLES["communities"] if n != "community"}
TABLES["history"] = {
    "run": ("string", "From `wdcmm history`: the name of a result's folder."),
    "lineage": ("int64", "The id that the community keeps from run to run."),
    "community": ("int32", "Its number in that run; null once it has ended."),
    "members": ("int64", "The nodes that belong to it."),
    "event": ("string", "`birth`, `continue`, `split`, `merge` or `end`."),
    "parents": TABLES["communities"]["parents"],
}
TABLES["export"] = {
    "run": ("string", "From `wdcmm export`: the value of `--run`, or the result folder's name."),
    "node": TABLES["memberships"]["node"],
    "community": ("int32", "A community that it belongs to; null in an unassigned node's one row."),
    "share": ("float32", "Its share in that."),
    "lineage": ("int64", "That community's; null in a result of an earlier release."),
    "side": TABLES["memberships"]["side"],
    "kind": TABLES["memberships"]["kind"],
    "label": TABLES["memberships"]["label"],
    "description": TABLES["communities"]["description"],
}
TABLES["explanation"] = {
    "side": ("string", "From `wdcmm explain`, and only with two sides: the node's role."),
    "kind": TABLES["memberships"]["kind"],
    "community": ("int32", "That of its edges' other ends; null for those that have none."),
    "share": ("float64", "The node's own share in it."),
    "positive_weight": ("float64", "The sum of those edges' positive weights, as given."),
    "negative_weight": ("float64", "The sum of the sizes of their negative weights."),
    "expected_weight": ("float64", "The `positive_weight` that chance would give."),
    "neighbours": ("list<id>", "Up to five of the other ends, the heaviest first."),
    "neighbour_labels": ("list<string>", "Only in a result with `--label`: their names."),
    "ties": ("int64", "How many other ends there are."),
}
TABLES["expansion"] = {
    "label": ("label", "From `wdcmm expand`: the label of a group of seeds, as it was given."),
    "rank": ("int32", "The node's place in that group's list, from 1."),
    "node": TABLES["memberships"]["node"],
    "side": TABLES["memberships"]["side"],
    "kind": TABLES["memberships"]["kind"],
    "node_label": ("string", "Only in a result with `--label`: the node's name."),
    "score": ("float32", "How strongly it belongs with the seeds. It is no probability."),
    "community": ("int32", "Its `community` in the result; null if it has none there."),
    "nearest_seeds": ("list<id>", "Up to three seeds with the closest ties to it, in that order."),
}


def _field(kind: str | list[str], description: str, **more: Any) -> dict[str, Any]:
    return {"type": kind, "description": description, **more}


def _count(description: str) -> dict[str, Any]:
    return _field("integer", description, minimum=0)


def _fraction(description: str) -> dict[str, Any]:
    return _field("number", description, minimum=0, maximum=1)


def _list(kind: str, description: str) -> dict[str, Any]:
    return _field("array", description, items={"type": kind})


def _or_null(field: dict[str, Any]) -> dict[str, Any]:
    return field | {"type": [field["type"], "null"]}


def _record(
    description: str, optional: Sequence[str] = (), /, **fields: dict[str, Any]
) -> dict[str, Any]:
    required = [name for name in fields if name not in optional]
    return _field("object", description, properties=fields, required=required)


RUN = _record(
    "What a run found. Written last: its presence means that the result is whole.",
    _OPTIONAL,
    format_version=_field("integer", "The layout of the result folder.", enum=[FORMAT_VERSION]),
    version=_field("string", "The version of wdcmm-dask that made the result."),
    method=_field("string", "The estimator."),
    k=_count("The number of communities, with any numbers that `previous` lists as unused."),
    modularity=_field("number", "Q_ovw of the `communities` column on the input graph."),
    refined_k=_list("integer", "The k whose modularity in the sweep is that after refinement."),
    structure=_field(
        "string", "The sign of the modularity.", enum=["assortative", "disassortative"]
    ),
    nodes=_count("Distinct ids in the valid rows; with two sides, those of each side."),
    sources=_count("With two sides, the nodes that are sources."),
    edges=_count("Distinct pairs with a nonzero weight."),
    unassigned=_count("Nodes about which the method learned nothing."),
    lone_nodes=_count("The communities that are one node's alone. `k` counts them."),
    mixed_fraction=_fraction("Nodes whose largest share is at most 0.7, unassigned ones included."),
    pure_fraction=_fraction("Nodes whose largest share is at least 0.9."),
    balance=_fraction("The least mass over the largest, with the unassigned divided equally."),
    converged=_field("boolean", "Whether the eigensolver reached its tolerance."),
    eigenvalues=_or_null(_list("number", "The leading eigenvalues of the decomposed matrix.")),
    residuals=_or_null(_list("number", "The norm of M v - value v for each eigenvalue.")),
    noise_edge=_or_null(_field("number", "The largest eigenvalue that noise alone would give.")),
    passes=_count("Times that the eigensolver read the edges."),
    start=_field(
        "string", "What `refined` began from.", enum=["eigenvectors", "partition", "previous"]
    ),
    evidence=_list("array", "With `refined`, [k, the nats for each node that its start saves]."),
    why_k=_field("string", "How the number of communities was chosen, in plain words."),
    scales=_field(
        "array",
        "The partitions that were weighed, if any were, before any overlap.",
        items=_record(
            "One partition.",
            ("score",),
            objective=_field(
                "string",
                "What it was made for, or that another was divided further.",
                enum=["map equation", "modularity", "subdivision"],
            ),
            resolution=_or_null(_field("number", "The resolution of that modularity.")),
            k=_count("Its communities."),
            modularity=_field("number", "Its modularity at resolution 1."),
            evidence=_field("number", "The nats for each node that it saves; chance has none."),
            score=_field("number", "What the candidates were compared by."),
            chosen=_field("boolean", "Whether the result was made from it."),
        ),
    ),
    levels=_field(
        "array",
        "With `--levels`, the coarsest first.",
        items=_record(
            "One level.",
            k=_count("Its communities."),
            modularity=_field("number", "Q_ovw of its `communities` column."),
            evidence=_field("number", "The nats for each node that it saves on its own."),
            resolution=_or_null(_field("number", "At which it was made from the level below.")),
            lone_nodes=_count("As for the run."),
            mixed_fraction=_fraction("As for the run."),
            pure_fraction=_fraction("As for the run."),
            balance=_fraction("As for the run."),
            previous=_or_null(_field("object", "As for the run.")),
        ),
    ),
    best_level=_count("The level that is nearest to what `--k auto` chooses."),
    transform=_field(
        "string", "What was done to the weights.", enum=["none", "log", "rank", "sign"]
    ),
    why_transform=_field("string", "Why `--transform auto` did that, in plain words."),
    layers=_field(
        "array",
        "With `--layer`, or several `--target` columns.",
        items=_record(
            "One kind of edge.",
            ("transform_sizes", "transform_ranks"),
            name=_field("string", "Its value of `--layer`, or its target's column."),
            edges=_count("Its distinct pairs with a nonzero weight."),
            weight=_field("number", "What it counted for, after its own transform."),
            lift=_field(
                "number", "Its weight within communities, over what chance would put there."
            ),
            learned=_field("boolean", "Whether the weight was learned, here or in a previous run."),
            agrees=_field("boolean", "Whether its edges follow the communities."),
            transform_sizes=_list("number", "As in `model`."),
            transform_ranks=_list("number", "As in `model`."),
        ),
    ),
    hubs=_count("With `--max-degree`, the nodes that have more neighbours."),
    seeds=_record(
        "With `--seeds`, what was read of that table.",
        paths=_list("string", "The table, without credentials."),
        nodes=_count("The seeds that the graph has."),
        labels=_count("Their labels."),
        missing=_count("The seeds that it lacks."),
        missing_ids=_list("string", "The first hundred of those."),
    ),
    within=_record(
        "With `--within`, where the nodes came from.",
        result=_field(["string", "null"], "That result's folder; null if it was in none."),
        communities=_list("integer", "The values of `--community`."),
        lineages=_list("integer", "Their lineages, if that result has any."),
        members=_count("Their members. One with no edge to another is no node of this result."),
    ),
    group_links=_list("array", "The total weight between each two groups."),
    community_links=_list("array", "With `shares`, the total weight between each two communities."),
    cohesive=_list(
        "array", "The most cohesive: [community, the part of its weight that is inside]."
    ),
    flow=_list(
        "array",
        "With `--directed`, the weight sent in the column's community by the nodes that receive in "
        "the row's.",
    ),
    flow_by=_field("string", "What the rows of `flow` stand for.", enum=["community", "group"]),
    model=_record(
        "The fitted model, with `block_matrix` and the volumes in `communities.parquet`.",
        ("edge_weights", "variance", "of_largest", "transform_sizes", "transform_ranks"),
        sides=_count("1, or 2 with `--bipartite` or `--directed`."),
        unit=_field("number", "The largest weight."),
        background=_fraction("The part of a node's weight that ignores the communities."),
        graph=_field("string", "A digest of the edges that it was fitted to."),
        edge_weights=_list("number", "For each sign, the weight that says what one edge does."),
        variance=_fraction("The variance of a pair's weight, over that of a count."),
        of_largest=_fraction("With a `block_matrix`, a member has this part of its largest share."),
        negative_rates=_or_null(_list("array", "The P of the negative weights alone.")),
        transform_sizes=_list("number", "For `log` the median weight; for `rank`, some weights."),
        transform_ranks=_list("number", "The ranks of those, from 0 to 1."),
    ),
    lineages=_record(
        "Where this run stands in its chain of `--previous` runs.",
        chain=_count("The first `lineage` of the chain's first run."),
        since=_or_null(_count("The previous result's `next`. The ids from there on are new here.")),
        next=_count("No id of the chain so far is this high."),
    ),
    block_matrix=_or_null(
        _list(
            "array", "The k by k estimate of P, with a row for each source; null if P is diagonal."
        )
    ),
    overlap=_list("array", "With `shares`, the k by k counts of members in common."),
    warnings=_list("string", "Reasons to take care, in plain words."),
    options=_field("object", "The options that decide the result."),
    input=_record(
        "What was read. rows = edges + merged + the sum of dropped.",
        ("formats", "skipped_lines", "fingerprint"),
        paths=_list("string", "The input, without credentials."),
        formats=_list("string", "The forms that the input was found to have."),
        fingerprint=_or_null(
            _field("string", "A digest of the files' names and versions, and of the options.")
        ),
        columns=_field("object", "The source, target, weight and layer columns that were used."),
        rows=_count("Rows read; with several targets, each counts once for each."),
        skipped_lines=_count("Comments, titles and repeated headers in text; they are no rows."),
        merged=_count("Rows combined with another row of the same pair."),
        dropped=_record(
            "Rows that gave no edge, by cause.",
            ("empty_target",),
            filtered=_count(
                "The row fails a filter. Partitions and row groups that do are not read."
            ),
            missing_id=_count("An id is null."),
            empty_target=_count("One of several targets is empty."),
            invalid_weight=_count("The weight is missing, infinite or not a number."),
            self_loop=_count("Both ids are the same."),
            zero_weight=_count("The pair's combined weight is zero."),
            negligible_weight=_count("The pair's weight is under 1e-36 of the largest."),
        ),
    ),
    attributes=_record(
        "With `--nodes`, what was read of that table.",
        paths=_list("string", "The table, without credentials."),
        node_id=_field("string", "Its column of ids."),
        label=_or_null(_field("string", "The column of `--label`.")),
        describe=_list("string", "The columns of `--describe`."),
        rows=_count("Rows read."),
        unmatched_rows=_count("Rows whose id is missing, or names no node."),
        unmatched_nodes=_count("Nodes that have no row."),
    ),
    previous=_record(
        "The changes since the result that `--previous` named; null without one.",
        ("warm_start", "split", "merged", "unused", "former"),
        shared_nodes=_count("Nodes in both results."),
        new_nodes=_count("Nodes in this result alone."),
        lost_nodes=_count("Nodes in the previous result alone."),
        moved_nodes=_count("Shared nodes whose largest share is now in another community."),
        appeared=_list("integer", "Communities that match no previous one."),
        vanished=_list("integer", "Previous communities that match none now."),
        renumbered=_list("array", "[old, new] for a community whose number is no longer below k."),
        warm_start=_field("boolean", "Whether the run began from the previous communities."),
        split=_list("array", "[old, [new, ...]] for a community that came apart."),
        merged=_list("array", "[new, [old, ...]] for communities that became one."),
        unused=_list("integer", "After a warm start, the numbers below k that no community has."),
        former=_list(
            "array",
            "[old, members, [typical name, ...]] for the largest previous communities that "
            "dissolved, split or merged, if any did.",
        ),
    )
    | {"type": ["object", "null"]},
    resumed=_list("string", "The stages that were read from a checkpoint."),
    losses=_field(
        "array",
        "Each time that the cluster lost workers.",
        items=_record(
            "One loss.",
            workers=_count("How many went."),
            repeated_tasks=_count("The results that went with them, which Dask computes again."),
            seconds=_field("number", "How long it was until the run went on."),
        ),
    ),
    seconds=_field("object", "Wall time by stage.", additionalProperties={"type": "number"}),
    parts=_list("string", "The files in `memberships/`, in order of node id."),
    files=_field(
        "object",
        "Each stored table, by its path in the folder.",
        additionalProperties=_record(
            "What a reader must find.",
            bytes=_count("The file's size."),
            crc32=_field("string", "The CRC-32 of the whole file, in hexadecimal."),
        ),
    ),
    checksum=_record(
        "Of this file's own values. Fields may be added to it, but none changed.",
        fields=_field("string", "The names of the fields that it covers."),
        crc32=_field("string", "Their CRC-32."),
    ),
)


def has_sparse_model(run: Mapping[str, Any]) -> bool:
    """Return whether the fit held P diagonal, so that a node has shares only where it belongs."""
    return run["block_matrix"] is None


def has_shares(run: Mapping[str, Any]) -> bool:
    """Return whether the column `shares` is filled, so that a table of n × k may be made."""
    is_given = run["options"]["k"] not in ("auto", "few", "many")
    return run["k"] <= FEW or is_given or not has_sparse_model(run)


def unused_numbers(run: Mapping[str, Any]) -> Sequence[int]:
    """Return the numbers below k that a warm start has left without a community."""
    return (run["previous"] or {}).get("unused", ())


def in_use(run: Mapping[str, Any]) -> int:
    """Return the number of communities, which is k less the unused numbers."""
    return run["k"] - len(unused_numbers(run))
