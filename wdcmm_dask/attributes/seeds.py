"""Read a table of seeds, and find them in a graph."""

import hashlib
import json
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.arrow import as_arrow, as_numpy, as_text, is_string
from wdcmm_dask.attributes.table import plan_node_table, read_node_rows
from wdcmm_dask.attributes.values import as_label, to_plain
from wdcmm_dask.edges.graphs import attributes_of, to_arrow_array
from wdcmm_dask.edges.ids import IdColumn, as_printed, respelled, spelling_difference
from wdcmm_dask.engine.runner import Runner
from wdcmm_dask.errors import InputError
from wdcmm_dask.graph.graph import LoadedGraph
from wdcmm_dask.graph.seeds import Seeds
from wdcmm_dask.report.findings import name_of
from wdcmm_dask.spec.options import NodeTableOptions, ReadOptions

_ORIGIN = "the --seeds table"
_HEX = re.compile("([0-9a-fA-F]{2})+")
#: The label of all seeds, where the table gives none.
_ONE_LABEL = "seeds"
#: A warning names this many of the seeds that the graph lacks, and run.json this many.
_NAMED, _RECORDED = 5, 100


@dataclass(frozen=True, eq=False)
class SeedTable:
    #: The columns `node`, `group` (the place of its label), and any `side` and `kind`; in order.
    rows: pa.Table
    #: The different labels, in ascending order.
    labels: pa.Array
    paths: list[str]
    warnings: list[str]
    #: Whether a graph may lack all seeds, as one window of time may.
    may_be_absent: bool = False

    def ids_like(self, like: IdColumn) -> pa.ChunkedArray:
        """Return the ids in the form of a graph's; null where one cannot be given that form."""
        ids = self.rows["node"]
        if like.working == pa.large_binary() and is_string(ids.type):
            # A text file has bytes in hexadecimal, and a UUID with hyphens.
            texts = (node.replace("-", "") for node in ids.to_pylist())
            values = [bytes.fromhex(each) if _HEX.fullmatch(each) else None for each in texts]
            return pa.chunked_array([values], like.working)
        return respelled(ids, like)

    @property
    def digest(self) -> str:
        """A digest of the seeds and their labels, whatever the form and order of their table."""
        columns = [as_label(to_plain(each, "node", _ORIGIN)) for each in self.rows.columns]
        texts = [each.to_pylist() for each in (*columns, self.labels.cast(pa.string()))]
        return hashlib.sha256(json.dumps(texts).encode()).hexdigest()[:16]


def read_seeds(given: Any, edges: ReadOptions) -> SeedTable:
    """Read a file or a table, a dict from node to label, or a list of nodes.

    A row with an empty node or label is no seed.
    """
    table = _as_table(attributes_of(given))
    wanted, keys = (("--seeds", "node"),), ("label", "side", "kind")
    options = NodeTableOptions("node", header="yes", node_id="node", wanted=wanted, keys=keys)
    try:
        plan = plan_node_table(table, options, edges, Runner())
        tables = [read_node_rows(piece, _ORIGIN) for chunk in plan.chunks for piece in chunk]
    except InputError as error:
        raise InputError(f"--seeds: {error}") from None
    # The one attribute that was asked for is the id itself.
    rows = pa.concat_tables(tables, promote_options="permissive").drop_columns("0")
    if nested := [each.name for each in rows.schema if pa.types.is_nested(each.type)]:
        raise InputError(
            f"--seeds: each {nested[0]} has several values. Give one id and one label for each "
            "seed; a dict leads from a node to its label, and a table may have side and kind."
        )
    paths, warnings = plan.names, []
    rows = rows.filter(pc.invert(rows["node"].is_null(nan_is_null=True)))
    if "label" not in rows.column_names:
        rows = rows.append_column("label", pa.repeat(as_text(_ONE_LABEL), len(rows)))
        if unused := plan.columns.unused:
            warnings.append(
                f"No column of {', '.join(paths)} is called label, so all seeds are one group. If "
                f"{unused[0]!r:.60} names their groups, call it label."
            )
    rows = rows.filter(pc.not_equal(pc.utf8_trim_whitespace(as_label(rows["label"])), as_text("")))
    if not len(rows):
        raise InputError(f"--seeds: no row of {', '.join(paths)} has a node and a label. Add some.")
    labels, groups = _number_labels(rows["label"])
    rows = rows.append_column("group", groups).drop_columns("label")
    rows = rows.sort_by([(name, "ascending") for name in rows.column_names])
    return SeedTable(rows, labels, paths, warnings)


def _number_labels(given: pa.ChunkedArray) -> tuple[pa.Array, pa.ChunkedArray]:
    """Return the labels that print differently, and each row's place among them."""
    spellings = pc.unique(given).sort()
    keys = as_printed(spellings) if is_string(given.type) else spellings
    firsts, places = np.unique(as_numpy(pc.index_in(keys, keys)), return_inverse=True)
    return spellings.take(as_arrow(firsts)), as_arrow(places).take(pc.index_in(given, spellings))


def _as_table(given: Any) -> Any:
    """Return seeds in a form that `plan_reading` takes."""
    if isinstance(given, str | os.PathLike):
        return given
    index: Any = getattr(given, "index", None)
    if hasattr(given, "columns"):
        return given.reset_index() if getattr(index, "name", None) == "node" else given
    is_series = hasattr(given, "to_frame") and index is not None
    if is_series and (index.name == "node" or given.name == "label"):
        given = given.to_dict()
    elif is_series and given.name is None and not index.equals(given.reset_index().index):
        raise InputError(
            "--seeds is a Series that may hold nodes, or their labels. Give its .tolist() for the "
            "first, and its .to_dict() for the second."
        )
    if isinstance(given, Mapping):
        columns = {"node": list(given), "label": list(given.values())}
    elif isinstance(given, Iterable) and not isinstance(given, bytes):
        columns = {"node": given.tolist() if hasattr(given, "tolist") else list(given)}
    else:
        raise InputError(f"--seeds is {given!r:.60}. Give a table, a list of nodes, or a dict.")
    if not columns["node"]:
        raise InputError("--seeds is empty. Give at least one node.")
    return pa.table(
        {name: to_arrow_array(own, f"its {name}s", _ORIGIN) for name, own in columns.items()}
    )


def locate_seeds(table: SeedTable, graph: LoadedGraph, examples: Any = None) -> Seeds:
    """Find the seeds among a graph's nodes. `examples` are some ids of the whole graph."""
    runner, given = graph.matrix.runner, table.rows["node"]
    keys = [key for key in graph.nodes.keys if key in table.rows.column_names]
    rows = table.rows.select(["node", *keys])
    rows = rows.set_column(0, "node", table.ids_like(graph.nodes.columns[0]))
    rows = rows.append_column("place", as_arrow(np.arange(len(rows))))
    located = graph.nodes.match(runner, [rows.filter(rows["node"].is_valid())], _ORIGIN)
    starts = graph.matrix.starts[:-1].tolist()
    found = np.hstack(runner.collect(_numbers_and_places, located, starts))
    numbers, places = found[:, np.argsort(found[0], kind="stable")]
    if not len(numbers) and not table.may_be_absent:
        if examples is None:
            examples = runner.gather(runner.call(pa.Array.take, graph.nodes.ids[0], [0]))
        raise no_seed_error(table, examples)
    groups = as_numpy(table.rows["group"])[places]
    is_repeat = np.diff(numbers, prepend=-1) == 0
    if len(clashes := np.flatnonzero(is_repeat & (groups != np.roll(groups, 1)))):
        one, other = (table.labels[groups[at]].as_py() for at in (clashes[0] - 1, clashes[0]))
        raise InputError(
            f"The seed {name_of(given[places[clashes[0]]].as_py())!r} has two labels in "
            f"{', '.join(table.paths)}: {one!r:.60} and {other!r:.60}. Give each node one label."
        )
    is_missing = np.bincount(places, minlength=len(given)) == 0
    missing = pc.unique(given.take(as_arrow(np.flatnonzero(is_missing))))
    used, groups = np.unique(groups[~is_repeat], return_inverse=True)
    known = len(pc.unique(given.take(as_arrow(places))))
    record = {
        "paths": table.paths,
        "nodes": known,
        "labels": len(used),
        "missing": len(missing),
        "missing_ids": [name_of(node, 200) for node in missing[:_RECORDED].to_pylist()],
    }
    labels = table.labels.take(as_arrow(used))
    warnings = table.warnings + _missing_warnings(record, len(table.labels))
    return Seeds(numbers[~is_repeat], groups.astype(np.int32), labels, record, warnings)


def _numbers_and_places(located: pa.Table, start: int) -> np.ndarray:
    located = located.filter(located["row"].is_valid())
    return np.array([as_numpy(located["row"]) + np.int64(start), as_numpy(located["place"])])


def _missing_warnings(record: dict[str, Any], labels: int) -> list[str]:
    if not (missing := record["missing"]):
        return []
    named = ", ".join(map(repr, record["missing_ids"][:_NAMED]))
    named += f" and {missing - _NAMED:,} more" if missing > _NAMED else ""
    lost = labels - record["labels"]
    return [
        f"The graph lacks {missing:,} of the {missing + record['nodes']:,} seeds: {named}."
        + (f" That leaves {lost:,} of the {labels:,} labels without a seed." if lost else "")
    ]


def no_seed_error(table: SeedTable, examples: pa.Array) -> InputError:
    """Return the refusal of seeds of which the graph has none. `examples` are ids of the graph."""
    mine, theirs = pc.unique(table.rows["node"])[:3].to_pylist(), examples[:3].to_pylist()
    cause = spelling_difference(mine[0], theirs[0]) or (
        "Check that the column node holds ids and not names, that they are of this graph, and that "
        "no --filter leaves their edges out"
    )
    mine, theirs = (", ".join(repr(name_of(node)) for node in own) for own in (mine, theirs))
    return InputError(
        f"The graph has none of the seeds in {', '.join(table.paths)}. They have ids such as "
        f"{mine}, and the graph such as {theirs}. {cause}."
    )
