"""Plan which task reads which rows. The workers look only at each file's footer or head."""

import hashlib
import json
import os
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from wdcmm_dask.edges.columns import Columns
from wdcmm_dask.edges.discovery import Location, as_location, find_files
from wdcmm_dask.edges.file import File
from wdcmm_dask.edges.filters import Filter
from wdcmm_dask.edges.formats import Inspector
from wdcmm_dask.edges.in_memory import object_input
from wdcmm_dask.edges.layers import layer_names_from_paths
from wdcmm_dask.edges.listing import is_marker
from wdcmm_dask.edges.pieces import Input, group_into_chunks
from wdcmm_dask.edges.tables.catalog import names_table
from wdcmm_dask.engine.runner import Ref, Runner
from wdcmm_dask.errors import InputError
from wdcmm_dask.footprint import Footprint, most_rows
from wdcmm_dask.spec.options import (
    BY_INPUT,
    TEXT_OPTIONS,
    NodeTableOptions,
    ReadOptions,
    as_list,
    flag,
)
from wdcmm_dask.storage.place import Place
from wdcmm_dask.storage.urls import redacted


@dataclass(frozen=True)
class ReadPlan:
    #: For each task, its pieces or references to them.
    chunks: list[list[Ref]]
    footprint: Footprint
    rows: int
    #: The files or objects, each without its pieces.
    inputs: list[Input]
    #: The inputs as the user named them, without credentials.
    names: list[str]
    #: A hash of the input and the options, or None if a change could go unnoticed.
    fingerprint: str | None
    #: The names of the layers, if `--layer input` makes one of each input.
    layer_names: Sequence[str] = ()
    #: With `--within`, the record of where the nodes came from.
    within: dict[str, Any] | None = None

    @property
    def columns(self) -> Columns:
        """The columns that a result records: those of an input with weights, if any has them."""
        return max((each.columns for each in self.inputs), key=lambda own: own.weight is not None)


def plan_reading(edges: Any, options: ReadOptions, runner: Runner) -> ReadPlan:
    """Find and inspect the input, and return its pieces grouped into tasks."""
    layers: list[str] = []
    if isinstance(edges, str | os.PathLike | list | tuple) or names_table(edges):
        names, locations = _locations(edges)
        layers = layer_names_from_paths(names) if options.layer == BY_INPUT else []
        by_layer = {layer: [each] for layer, each in zip(layers, locations, strict=False)}
        files: list[File] = []
        inputs: list[Input] = []
        for layer, own in (by_layer or {"": locations}).items():
            own_files, own_inputs = _find_and_inspect(own, options, layer, runner)
            _check_same_columns(own_inputs)
            files, inputs = files + own_files, inputs + own_inputs
        rows = [piece.rows for each in inputs for piece in each.pieces]
        has_weights = any(each.columns.weight for each in inputs)
        fingerprint: str | None = _fingerprint(files, options, has_weights, layers)
    elif options.layer == BY_INPUT:
        raise InputError(
            f"--layer 'input' makes a layer of each file or folder, and this is one "
            f"{type(edges).__name__}. Name a column that is called otherwise."
        )
    else:
        held, rows = object_input(edges, options, runner)
        inputs, names, fingerprint = [held], [held.origin], None
    if not rows:
        which = " that pass --filter" if options.filter else ""
        raise InputError(
            f"There are no rows in {', '.join(names)}{which}. Check that it is the right input."
        )
    _check_options_apply(inputs, names, options)
    pieces = [piece for each in inputs for piece in each.pieces]
    text_bytes = max(each.text_bytes for each in inputs)
    chunks, largest = group_into_chunks(
        pieces, rows, runner.workers.threads, most_rows(runner, text_bytes)
    )
    # Each target of a row is read by a task of its own.
    n_targets = max(len(options.targets), 1)
    total = n_targets * sum(rows)
    footprint = Footprint.reading(total, n_targets * len(chunks), largest, text_bytes)
    inputs = [replace(each, pieces=[]) for each in inputs]
    return ReadPlan(chunks, footprint, total, inputs, names, fingerprint, layers)


def plan_of_column(
    edges: Any, option: str, column: str, reading: ReadOptions, runner: Runner
) -> ReadPlan:
    """Plan to read only the column that an option names. It is the `source` of the pieces."""
    kept = {name: getattr(reading, name) for name in ("filter", *TEXT_OPTIONS)}
    options = NodeTableOptions(column, node_id=column, wanted=((option, column),), **kept)
    return plan_reading(edges, options, runner)


def _find_and_inspect(
    locations: list[Location], options: ReadOptions, layer: str, runner: Runner
) -> tuple[list[File], list[Input]]:
    """Return the pinned files at the locations, and the inputs of those that have rows."""
    on_folders = filters = list(map(Filter.parse, options.filter))
    while True:
        files = runner.gather(runner.call(find_files, locations, on_folders))
        step = max(1, -(-len(files) // (2 * runner.workers.threads)))
        batches = [files[at : at + step] for at in range(0, len(files), step)]
        found = runner.collect(_inspect, batches, options=options, filters=filters, layer=layer)
        files = [file for batch in found for file, _ in batch]
        inputs = [each for batch in found for _, each in batch if each]
        # If a file's own column differs from its partition folder, search again without pruning
        # folders by that column.
        own = {name.casefold() for each in inputs for name in each.unlike_partition}
        if not any(each.column.casefold() in own for each in on_folders):
            return files, [each for each in inputs if each.pieces]
        on_folders = [each for each in on_folders if each.column.casefold() not in own]


def check_outside(out: Any, edges: Any) -> None:
    """Refuse a result folder that the next run would read as edges."""
    folder = Place.at(out)
    for item in as_list(edges):
        if _is_path(item):
            steps = folder.names_below(root := Place.at(item))
            if steps is not None and not any(map(is_marker, steps)):
                raise InputError(f"--out {folder} lies inside the input {root}. Put it elsewhere.")


def _fingerprint(
    files: Sequence[File], options: ReadOptions, has_weights: bool, layers: list[str]
) -> str:
    # An option that only confirms what would be inferred does not change the graph.
    settled = {each.name: getattr(options, each.name) for each in fields(ReadOptions)} | {
        "bipartite": bool(options.bipartite),
        "unweighted": not has_weights,
    }
    # A URL's signature may change from one run to the next, so it is left out.
    versions = [
        (redacted(file.place.store.address(file.place.path)), file.version) for file in files
    ]
    described = [settled, *layers, versions]
    return hashlib.sha256(json.dumps(described).encode()).hexdigest()


def _locations(edges: Any) -> tuple[list[str], list[Location]]:
    """Return the inputs' names, without credentials, and their locations."""
    items = as_list(edges)
    if not items or not all(_is_path(item) or names_table(item) for item in items):
        raise InputError(
            f"Cannot read edges from this {type(edges).__name__}. Give a path, folder, glob or "
            "URL, or a list of them; put rows of edges in a DataFrame."
        )
    locations = list(map(as_location, items))
    pairs = zip(items, locations, strict=True)
    return [redacted(os.fspath(one) if _is_path(one) else other) for one, other in pairs], locations


def _is_path(item: Any) -> bool:
    return isinstance(item, str | os.PathLike) and bool(item) and not names_table(item)


def _inspect(
    files: Sequence[File], options: ReadOptions, filters: list[Filter], layer: str
) -> list[tuple[File, Input | None]]:
    """Return each file, pinned so that it has a version, with what it holds."""
    inspect = Inspector(options, filters, layer)
    return [(file, inspect(file)) for file in map(File.pinned, files)]


def _check_options_apply(inputs: list[Input], names: list[str], options: ReadOptions) -> None:
    """Refuse options that apply to none of the inputs."""
    weights = {str(each.columns.weight).strip().casefold() for each in inputs}
    if options.weight and str(options.weight).strip().casefold() not in weights:
        raise InputError(
            f"None of {', '.join(names)} has a column {options.weight!r}. Check --weight, or give "
            "--unweighted."
        )
    if options.for_text and not any(each.is_text for each in inputs):
        raise InputError(
            f"{flag(options.for_text[0])} is for text files, and {inputs[0].origin} is none. "
            "Leave it out."
        )


def _check_same_columns(inputs: Sequence[Input]) -> None:
    by_weight = {each.columns.weight is not None: each for each in inputs}
    if len(by_weight) > 1:
        raise InputError(
            f"{by_weight[True].origin} has the weight column {by_weight[True].columns.weight!r}, "
            f"but {by_weight[False].origin} has none. Add it there, or use --unweighted."
        )
    # Almost any text splits into columns: a list of nodes or a README must not pass for edges.
    kinds = {tuple(map(str.casefold, each.columns.names)): each for each in inputs}
    if len(kinds) > 1 and any(each.is_text for each in inputs):
        one, other, *_ = kinds.values()
        raise InputError(
            f"{one.origin} has the columns {one.columns.names}, but {other.origin} has "
            f"{other.columns.names}. Name only the edge files, and give all the same header."
        )
