"""The options of `detect`, as flags and as the keys of a job file."""

from typing import Any

from wdcmm_dask.methods import METHODS
from wdcmm_dask.spec import options

CHOICES = {"method": tuple(METHODS), **options.CHOICES}
_TEXT, _SWITCH = ["string"], ["boolean"]
_NUMBER, _TEXTS = ["integer", "string"], ["string", "array"]
#: The options of `detect`: their types in a job file, and their meaning.
OPTIONS = {
    "edges": (_TEXTS, "files, folders, globs or URLs, or iceberg://CATALOG/NAMESPACE.TABLE"),
    "out": (_TEXT, "the result folder"),
    "overwrite": (_SWITCH, "replace a result that is already there"),
    "checkpoint": (_TEXT, "keep finished stages here, and continue from them"),
    "previous": (_TEXT, "number the communities to match this earlier result"),
    "warm_start": (_SWITCH, "begin from the communities and options of --previous"),
    "no_report": (_SWITCH, "do not write report.html"),
    "json": (_SWITCH, "print run.json in place of the summary"),
    "quiet": (_SWITCH, "print no progress and no summary"),
    "k": ([*_NUMBER, "array"], "how many: auto (the default), few, many, N or LOW:HIGH"),
    "method": (_TEXT, "the estimator"),
    "margin": (_TEXT, "the width of SVM-cone's band; all is the default for scd"),
    "resolution": (["number", *_NUMBER], "of the modularity: higher gives smaller communities"),
    "levels": (_SWITCH, "communities within communities, in up to 8 levels"),
    "max_size": (_NUMBER, "the most nodes of one community"),
    "min_size": (_NUMBER, "the fewest nodes of one community"),
    "transform": (_TEXT, "what is done to the weights; their signs are kept"),
    "structure": (_TEXT, "whether edges run within or between communities"),
    "seeds": (_TEXT, "a table of known nodes, with the columns node and perhaps label"),
    "within": (_TEXT, "an earlier result: read only the edges inside its --community"),
    "community": ([*_NUMBER, "array"], "the number of a community of --within; repeatable"),
    "confidence": (_SWITCH, "add each node's chance of belonging to its community"),
    "seed": (_NUMBER, "the random seed (default: 0)"),
    "nodes": (_TEXTS, "a table of the nodes' attributes, in any form that edges may have"),
    "node_id": (_TEXT, "its column of ids (default: node, id or the first)"),
    "label": (_TEXT, "the attribute that names a node for people"),
    "describe": (_TEXTS, "an attribute by which to describe each community; repeatable"),
    "source": (_TEXT, "the column of one end's ids (default: by name)"),
    "target": (_TEXTS, "the column of the other end's ids (default: by name); repeatable"),
    "layer": (_TEXT, "the column that says which kind of edge a row is; input: each of EDGES"),
    "layer_weight": (["object", *_TEXTS], "what a layer counts for (default: learned); repeatable"),
    "max_degree": (_NUMBER, "nodes with more neighbours tie nobody together"),
    "time": (_TEXT, "the column of times, for a result in OUT for each window"),
    "window": (_TEXT, "the length of a window, as in 12h or 7d"),
    "step": (_TEXT, "from one window's start to the next (default: the window)"),
    "weight": (_TEXT, "the column of weights (default: by name)"),
    "bipartite": (_SWITCH, "sources and targets are two kinds of node, each with its own ids"),
    "directed": (_SWITCH, "a row runs from source to target, and a node has a role as each"),
    "exact_ids": (_SWITCH, "take ids as they are spelled: NULL is a name, and 7.0 is not 7"),
    "unweighted": (_SWITCH, "count every row as 1"),
    "filter": (_TEXTS, "keep only rows such as 'day>=2026-01-01'; all must hold"),
    "duplicates": (_TEXT, "how rows for one pair combine"),
    "self_loops": (_TEXT, "rows that join a node to itself"),
    "invalid": (_TEXT, "rows with a missing id or a weight that is not finite"),
    "separator": (_TEXT, "the character between columns, tab or space (default: detected)"),
    "header": (["string", "boolean"], "whether a line names the columns"),
    "encoding": (_TEXT, "as in cp1252 (default: a byte-order mark's, or else UTF-8)"),
    "decimal": (_TEXT, "the decimal mark, . or , (default: detected)"),
    "scheduler": (_TEXT, "run on the Dask scheduler at this address"),
    "scheduler_file": (_TEXT, "run on the Dask scheduler that wrote this file"),
    "min_workers": (_NUMBER, "on a scheduler, wait for this many workers before starting"),
    "workers": (_NUMBER, "start this many worker processes"),
    "threads": (_NUMBER, "threads for each worker"),
    "memory_limit": (_NUMBER, "memory for each worker, as in 4GB"),
    "scratch": (_TEXT, "where workers keep what does not fit in memory (default: Dask's folder)"),
}


def _job_field(name: str) -> dict[str, Any]:
    types, meaning = OPTIONS[name]
    field: dict[str, Any] = {"type": types, "description": meaning}
    if name in CHOICES:
        placeholder = {"pattern": r"\{\w+\}"}
        field["anyOf"] = [{"enum": list(CHOICES[name])}, {"type": "boolean"}, placeholder]
    return field


JOB: dict[str, Any] = {
    "type": "object",
    "description": "A job for `wdcmm run`. `--set` fills the {NAME} placeholders in its strings.",
    "properties": {name: _job_field(name) for name in OPTIONS},
    "required": ["edges", "out"],
    "additionalProperties": False,
}
