"""Every column, run.json field and job-file key, declared once.

`python -m wdcmm_dask.schema DIR` writes the published form of these declarations.
"""

import json
import sys
from pathlib import Path
from typing import Any

from wdcmm_dask.options import CHOICES

FORMAT_VERSION = 1
#: Fields of run.json that a result of this format may lack.
_OPTIONAL = ("formats", "skipped_lines", "overlap")
#: The paper's bounds on the largest share of a highly mixed and of a highly pure node.
MIXED, PURE = 0.7, 0.9

#: For each table: column -> (type, meaning). The type `id` is that of the input's node ids.
TABLES = {
    "memberships": {
        "node": ("id", "The node's id, as in the input."),
        "community": ("int32", "The community of its largest share; null if it is unassigned."),
        "communities": ("list<int32>", "All communities that it belongs to, largest share first."),
        "shares": ("list<float32>", "Its k shares, which sum to 1."),
    },
    "communities": {
        "community": ("int32", "The community's number."),
        "members": ("int64", "The nodes that belong to it."),
        "mass": ("float64", "The sum of the assigned nodes' shares in it."),
        "corner": ("id", "The node at its corner of the cone; once refined, its most typical."),
        "typical": ("list<id>", "Up to ten of its purest members, best connected first."),
    },
    "sweep": {
        "k": ("int32", "A number of communities that was tried."),
        "modularity": ("float64", "The overlapping weighted modularity at that k."),
    },
    "sample": {
        "node": ("id", "One of the few nodes that the plots show."),
        "community": ("int32", "As in the memberships."),
        "shares": ("list<float32>", "As in the memberships."),
        "strength": ("float64", "The sum of its absolute weights."),
        "random": ("bool", "Whether it was drawn at random."),
        "bridge": ("bool", "Whether it is among the best-connected highly mixed nodes."),
        "network": ("bool", "Whether it is in the network plot."),
        "cone": ("list<float32>", "Its x and y in the cone plot, or nothing."),
        "neighbours": ("list<int32>", "Its edges, as positions among the network's later rows."),
        "weights": ("list<float64>", "Their weights."),
    },
}


def _field(kind: str | list[str], description: str, **more: Any) -> dict[str, Any]:
    return {"type": kind, "description": description, **more}


def _count(description: str) -> dict[str, Any]:
    return _field("integer", description, minimum=0)


def _fraction(description: str) -> dict[str, Any]:
    return _field("number", description, minimum=0, maximum=1)


def _list(kind: str, description: str) -> dict[str, Any]:
    return _field("array", description, items={"type": kind})


def _record(description: str, **fields: dict[str, Any]) -> dict[str, Any]:
    required = [name for name in fields if name not in _OPTIONAL]
    return _field("object", description, properties=fields, required=required)


RUN = _record(
    "What a run found. Written last: its presence means that the result is whole.",
    format_version=_field("integer", "The layout of the result folder.", const=FORMAT_VERSION),
    version=_field("string", "The version of wdcmm-dask that made the result."),
    method=_field("string", "The estimator."),
    k=_count("The number of communities."),
    modularity=_field("number", "Q_ovw of the `communities` column on the input graph."),
    refined_k=_list("integer", "The k whose modularity in the sweep is that after refinement."),
    structure=_field(
        "string", "The sign of the modularity.", enum=["assortative", "disassortative"]
    ),
    nodes=_count("Distinct ids in the valid rows."),
    edges=_count("Distinct pairs with a nonzero weight."),
    unassigned=_count("Nodes about which the method learned nothing."),
    mixed_fraction=_fraction("Nodes whose largest share is at most 0.7, unassigned ones included."),
    pure_fraction=_fraction("Nodes whose largest share is at least 0.9."),
    balance=_fraction("The smallest column sum of the shares, over the largest."),
    converged=_field("boolean", "Whether the eigensolver reached its tolerance."),
    eigenvalues=_list("number", "The leading eigenvalues of the decomposed matrix, with signs."),
    residuals=_list("number", "The norm of M v - value v for each eigenvalue."),
    noise_edge=_field("number", "The largest eigenvalue that noise alone would give."),
    passes=_count("Times that the eigensolver read the edges."),
    block_matrix=_list("array", "The k by k estimate of P."),
    overlap=_list("array", "The k by k counts of members in common."),
    warnings=_list("string", "Reasons to take care, in plain words."),
    options=_field("object", "The options that decide the result."),
    input=_record(
        "What was read. rows = edges + merged + the sum of dropped.",
        paths=_list("string", "The input, without credentials."),
        formats=_list("string", "The forms that the input was found to have."),
        columns=_field("object", "The source, target and weight columns that were used."),
        rows=_count("Rows read."),
        skipped_lines=_count("Comments, titles and repeated headers in text; they are no rows."),
        merged=_count("Rows combined with another row of the same pair."),
        dropped=_record(
            "Rows that gave no edge, by cause.",
            filtered=_count(
                "The row fails a filter. Partitions and row groups that do are not read."
            ),
            missing_id=_count("An id is null."),
            invalid_weight=_count("The weight is missing, infinite or not a number."),
            self_loop=_count("Both ids are the same."),
            zero_weight=_count("The pair's combined weight is zero."),
            negligible_weight=_count("The pair's weight is under 1e-36 of the largest."),
        ),
    ),
    previous=_record(
        "The changes since the result that `--previous` named; null without one.",
        shared_nodes=_count("Nodes in both results."),
        new_nodes=_count("Nodes in this result alone."),
        lost_nodes=_count("Nodes in the previous result alone."),
        moved_nodes=_count("Shared nodes whose largest share is now in another community."),
        appeared=_list("integer", "Communities that match no previous one."),
        vanished=_list("integer", "Previous communities that match none now."),
        renumbered=_list("array", "[old, new] for a community whose number is no longer below k."),
    )
    | {"type": ["object", "null"]},
    resumed=_list("string", "The stages that were read from a checkpoint."),
    seconds=_field("object", "Wall time by stage.", additionalProperties={"type": "number"}),
    parts=_list("string", "The files in `memberships/`, in order of node id."),
)

_TEXT, _SWITCH = ["string"], ["boolean"]
_NUMBER, _TEXTS = ["integer", "string"], ["string", "array"]
#: The options of `detect`: their types in a job file, and their meaning.
OPTIONS = {
    "edges": (_TEXTS, "files, folders, globs or URLs"),
    "out": (_TEXT, "the result folder"),
    "overwrite": (_SWITCH, "replace a result that is already there"),
    "checkpoint": (_TEXT, "keep finished stages here, and continue from them"),
    "previous": (_TEXT, "number the communities to match this earlier result"),
    "no_report": (_SWITCH, "do not write report.html"),
    "json": (_SWITCH, "print run.json in place of the summary"),
    "quiet": (_SWITCH, "print no progress and no summary"),
    "k": ([*_NUMBER, "array"], "how many communities (default: auto)"),
    "method": (_TEXT, "the estimator"),
    "margin": (_TEXT, "the width of SVM-cone's band; all is the default for scd"),
    "structure": (_TEXT, "whether edges run within or between communities"),
    "seed": (_NUMBER, "the random seed (default: 0)"),
    "source": (_TEXT, "the column of one end's ids (default: by name)"),
    "target": (_TEXT, "the column of the other end's ids (default: by name)"),
    "weight": (_TEXT, "the column of weights (default: the one called weight)"),
    "unweighted": (_SWITCH, "count every row as 1"),
    "filter": (_TEXTS, "keep only rows such as 'day>=2026-01-01'; all must hold"),
    "duplicates": (_TEXT, "how rows for one pair combine"),
    "self_loops": (_TEXT, "rows that join a node to itself"),
    "invalid": (_TEXT, "rows with a missing id or a weight that is not finite"),
    "separator": (_TEXT, "the character between columns, tab or space (default: detected)"),
    "header": (["string", "boolean"], "whether a line names the columns"),
    "encoding": (_TEXT, "as in cp1252 (default: detected)"),
    "decimal": (_TEXT, "the decimal mark, . or , (default: detected)"),
    "scheduler": (_TEXT, "run on the Dask scheduler at this address"),
    "scheduler_file": (_TEXT, "run on the Dask scheduler that wrote this file"),
    "min_workers": (_NUMBER, "on a scheduler, wait for this many workers before starting"),
    "workers": (_NUMBER, "start this many worker processes"),
    "threads": (_NUMBER, "threads for each worker"),
    "memory_limit": (_NUMBER, "memory for each worker, as in 4GB"),
}


def _job_field(name: str) -> dict[str, Any]:
    field = _field(*OPTIONS[name])
    if name in CHOICES:
        field["anyOf"] = [
            {"enum": list(CHOICES[name])},
            {"type": "boolean"},
            {"pattern": r"\{\w+\}"},
        ]
    return field


JOB: dict[str, Any] = {
    "type": "object",
    "description": "A job for `wdcmm run`. `--set` fills the {NAME} placeholders in its strings.",
    "properties": {name: _job_field(name) for name in OPTIONS},
    "required": ["edges", "out"],
    "additionalProperties": False,
}


def published() -> dict[str, str]:
    """The text of each file in `schemas/`."""
    columns = {
        table: [
            {"name": name, "type": kind, "description": text} for name, (kind, text) in own.items()
        ]
        for table, own in TABLES.items()
    }
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    documents = {
        "run.schema.json": dialect | RUN,
        "job.schema.json": dialect | JOB,
        "columns.json": columns,
    }
    return {name: json.dumps(document, indent=2) + "\n" for name, document in documents.items()}


if __name__ == "__main__":
    for file_name, content in published().items():
        Path(sys.argv[1], file_name).write_text(content)
