"""Decide which task reads which rows. Files are only glanced at, and on the workers."""

import hashlib
import json
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from wdcmm_dask.edges.files import File, find_files, is_marker
from wdcmm_dask.edges.filters import Filter
from wdcmm_dask.edges.formats import inspect_file
from wdcmm_dask.edges.objects import object_input
from wdcmm_dask.edges.pieces import Input, into_chunks
from wdcmm_dask.errors import InputError
from wdcmm_dask.options import TEXT_OPTIONS, ReadOptions, flag
from wdcmm_dask.runner import Ref, Runner
from wdcmm_dask.store import Place, absolute, redacted


@dataclass(frozen=True)
class ReadPlan:
    #: For each task its pieces, or references to them; and the most rows that one task reads.
    chunks: list[list[Ref]]
    chunk_rows: int
    inputs: list[Input]
    #: The input as the user named it, safe to store.
    names: list[str]
    #: Changes with the input or the options; None if a change could go unnoticed.
    fingerprint: str | None


def plan_reading(edges: Any, options: ReadOptions, runner: Runner) -> ReadPlan:
    filters = [Filter.parse(text) for text in options.filter]
    if isinstance(edges, str | os.PathLike | list | tuple):
        locations = _locations(edges)
        names = [redacted(location) for location in locations]
        files = runner.gather(runner.call(find_files, list(map(absolute, locations)), filters))
        step = max(1, -(-len(files) // (2 * runner.threads)))
        batches = [files[at : at + step] for at in range(0, len(files), step)]
        found = runner.collect(_inspect, batches, options=options, filters=filters)
        inputs = [each for batch in found for each in batch if each and each.pieces]
        rows = [piece.rows for each in inputs for piece in each.pieces]
        fingerprint = _fingerprint(files, options)
    else:
        held, rows = object_input(edges, options, filters, runner)
        inputs, names, fingerprint = [held], [held.origin], None
    if not rows:
        raise InputError(
            f"There are no rows in {', '.join(names)}{' that pass --filter' if filters else ''}. "
            "A graph needs edges."
        )
    _check_alike(inputs)
    if options.for_text and not any(each.is_text for each in inputs):
        raise InputError(
            f"{flag(options.for_text[0])} is for text files, and {inputs[0].origin} is none. "
            "Leave it out."
        )
    pieces = [piece for each in inputs for piece in each.pieces]
    return ReadPlan(*into_chunks(pieces, rows, runner.threads), inputs, names, fingerprint)


def check_outside(out: Any, edges: Any) -> None:
    """Refuse a result folder that the next run would read as edges."""
    items = edges if isinstance(edges, list | tuple) else [edges]
    folder = f"{Place.at(out)}/"
    for item in items:
        if isinstance(item, str | os.PathLike) and item:
            root = f"{absolute(item).rstrip('/')}/"
            if folder.startswith(root) and not is_marker(f"{folder}run.json", root):
                raise InputError(
                    f"--out {folder} lies inside the input {redacted(root)}. Put it elsewhere."
                )


def _fingerprint(files: Sequence[File], options: ReadOptions) -> str | None:
    if any(file.version is None for file in files):
        return None
    # Text options that are not set stay out, so that the keys of kept checkpoints still match.
    unset = set(TEXT_OPTIONS) - set(options.for_text)
    settings = {name: value for name, value in asdict(options).items() if name not in unset}
    described = [settings, [(str(file.place), file.version) for file in files]]
    return hashlib.sha256(json.dumps(described).encode()).hexdigest()


def _locations(edges: Any) -> list[str]:
    items = edges if isinstance(edges, list | tuple) else [edges]
    if not items or not all(isinstance(item, str | os.PathLike) and item for item in items):
        raise InputError(
            f"Cannot read edges from this {type(edges).__name__}. Give a path, folder, glob or "
            "URL, or a list of them; put rows of edges in a DataFrame."
        )
    return [os.fspath(item) for item in items]


def _inspect(
    files: Sequence[File], options: ReadOptions, filters: list[Filter]
) -> list[Input | None]:
    return [inspect_file(file, options, filters) for file in files]


def _check_alike(inputs: Sequence[Input]) -> None:
    examples = {each.columns.weight is None: each for each in inputs}
    if len(examples) > 1:
        raise InputError(
            f"{examples[False].origin} has the weight column {examples[False].columns.weight!r}, "
            f"but {examples[True].origin} has none. Add it there, or use --unweighted."
        )
    # Almost any text splits into columns: a list of nodes or a README must not pass for edges.
    kinds = {tuple(map(str.casefold, each.columns.names)): each for each in inputs}
    if len(kinds) > 1 and any(each.is_text for each in inputs):
        one, other, *_ = kinds.values()
        raise InputError(
            f"{one.origin} has the columns {one.columns.names}, but {other.origin} has "
            f"{other.columns.names}. Name only the edge files, and if they have no header, add "
            "--header no."
        )
