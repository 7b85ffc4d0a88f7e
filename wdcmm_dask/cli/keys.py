"""The options of `detect`, as flags and as the keys of a job file.

Each is declared as `--help` shows it. A flag without a value is a switch, unless it has `CHOICES`.
"""

import re
from typing import Any

from wdcmm_dask.methods import METHODS
from wdcmm_dask.spec import options

CHOICES = {"method": tuple(METHODS), **options.CHOICES}
REPEATABLE = {"filter", "describe", "target", "layer_weight", "community", "set"}

EDGES = {"EDGES...": "files, folders, globs or URLs, or iceberg://CATALOG/NAMESPACE.TABLE"}
OUT = {"--out DIR": "the result folder"}
SIDES = {
    "--bipartite": "sources and targets are two kinds of node, each with its own ids",
    "--no-bipartite": "sources and targets are one kind of node, whatever they look like",
}
COLUMNS = {
    "--source COL": "the column of one end's ids (default: by name)",
    "--target COL": "the column of the other end's ids (default: by name); repeatable",
    "--weight COL": "the column of weights (default: by name)",
    **SIDES,
}
ROWS = {
    "--unweighted": "count every row as 1",
    "--layer COL|input": "the column that says which kind of edge a row is; input: each of EDGES",
    "--directed": "a row runs from source to target, and a node has a role as each",
    "--filter EXPR": "keep only rows such as 'day>=2026-01-01'; all must hold",
    "--duplicates": "how rows for one pair combine (default: sum)",
    "--self-loops": "rows that join a node to itself (default: drop)",
    "--invalid": "rows with a missing id or a weight that is not finite (default: error)",
    "--exact-ids": "take ids as they are spelled: NULL is a name, and 7.0 is not 7",
}
TEXT = {
    "text input": {
        "--separator CHAR": "the character between columns, tab or space (default: detected)",
        "--header": "whether a line names the columns (default: auto)",
        "--encoding NAME": "as in cp1252 (default: a byte-order mark's, or else UTF-8)",
        "--decimal MARK": "the decimal mark, . or , (default: detected)",
    }
}
ATTRIBUTES = {
    "attributes": {
        "--nodes TABLE": "a table of the nodes' attributes, in any form that edges may have",
        "--node-id COL": "its column of ids (default: node, id or the first)",
        "--label COL": "the attribute that names a node for people",
        "--describe COL": "an attribute by which to describe each community; repeatable",
    }
}
CLUSTER = {
    "cluster (default: threads in this process)": {
        "--scheduler ADDRESS": "run on the Dask scheduler at this address",
        "--scheduler-file FILE": "run on the Dask scheduler that wrote this file",
        "--min-workers N": "on a scheduler, wait for this many workers before starting",
        "--workers N": "start this many worker processes",
        "--threads N": "threads for each worker",
        "--memory-limit SIZE": "memory for each worker, as in 4GB",
        "--scratch DIR": "where workers keep what does not fit in memory (default: Dask's folder)",
    }
}
DETECT = {
    "common options": {
        "--overwrite": "replace a result that is already there",
        "--k auto|few|many|N|LOW:HIGH": "how many: auto (the default), few, many, N or LOW:HIGH",
        "--levels": "communities within communities, in up to 8 levels",
        **COLUMNS,
    },
    "method": {
        "--max-size N": "the most nodes of one community",
        "--min-size N": "the fewest nodes of one community",
        "--resolution auto|X": "of the modularity: higher gives smaller communities",
        "--method": "the estimator (default: refined)",
        "--margin": "the width of SVM-cone's band (default: auto, and all for scd)",
        "--structure": "whether edges run within or between communities (default: auto)",
        "--seed N": "the random seed (default: 0)",
    },
    "output": {
        "--confidence": "add each node's chance of belonging to its community",
        "--no-report": "do not write report.html",
        "--json": "print run.json in place of the summary",
        "--quiet": "print no progress and no summary",
    },
    "repeated runs": {
        "--previous DIR": "number the communities to match this earlier result",
        "--warm-start": "begin from the communities and options of --previous",
        "--checkpoint DIR": "keep finished stages here, and continue from them",
    },
    "what is known already": {
        "--seeds TABLE": "a table of known nodes, with the columns node and perhaps label",
        "--within RESULT": "an earlier result: read only the edges inside its --community",
        "--community N": "the number of a community of --within; repeatable",
    },
    "weights": {
        "--transform": "what is done to the weights; their signs are kept (default: auto)",
        "--layer-weight NAME=X": "what a layer counts for (default: learned); repeatable",
        "--max-degree N": "nodes with more neighbours tie nobody together",
    },
    "windows of time": {
        "--time COL": "the column of times, for a result in OUT for each window",
        "--window SPAN": "the length of a window, as in 12h or 7d",
        "--step SPAN": "from one window's start to the next (default: the window)",
    },
    **ATTRIBUTES,
    "input": ROWS,
    **TEXT,
    **CLUSTER,
}
#: The types that a job file allows besides those that follow from the flag.
_FURTHER_TYPES = {
    "edges": ["array"],
    "nodes": ["array"],
    "k": ["integer", "array"],
    "resolution": ["number", "integer"],
    "layer_weight": ["object"],
    "header": ["boolean"],
    "memory_limit": ["integer"],
}


def name_of(usage: str) -> str:
    """Return an argument's name in Python: max_size for "--max-size N", edges for "EDGES..."."""
    return re.split("[ .]", usage)[0].lstrip("-").replace("-", "_").lower()


def is_switch(usage: str) -> bool:
    return usage.startswith("--") and " " not in usage and name_of(usage) not in CHOICES


def _job_field(usage: str, meaning: str) -> dict[str, Any]:
    name, types = name_of(usage), ["boolean" if is_switch(usage) else "string"]
    if usage.endswith(" N"):
        types.append("integer")
    if name in REPEATABLE:
        types.append("array")
    field: dict[str, Any] = {"type": types + _FURTHER_TYPES.get(name, []), "description": meaning}
    if name in CHOICES:
        placeholder = {"pattern": r"\{\w+\}"}
        field["anyOf"] = [{"enum": list(CHOICES[name])}, {"type": "boolean"}, placeholder]
    return field


JOB: dict[str, Any] = {
    "type": "object",
    "description": "A job for `wdcmm run`. `--set` fills the {NAME} placeholders in its strings.",
    "properties": {
        name_of(usage): _job_field(usage, meaning)
        for group in (EDGES, OUT, *DETECT.values())
        for usage, meaning in group.items()
        if usage != "--no-bipartite"
    },
    "required": ["edges", "out"],
    "additionalProperties": False,
}
