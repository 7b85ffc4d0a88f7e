"""Decide which task reads which rows. Only file names and footers are looked at."""

import hashlib
import json
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from wdcmm_dask.edges.columns import Columns
from wdcmm_dask.edges.files import File, find_files, is_marker
from wdcmm_dask.edges.filters import Filter
from wdcmm_dask.edges.parquet import parquet_pieces
from wdcmm_dask.edges.pieces import Piece, into_chunks
from wdcmm_dask.errors import InputError
from wdcmm_dask.options import ReadOptions
from wdcmm_dask.runner import Runner
from wdcmm_dask.store import Place, absolute, redacted


@dataclass(frozen=True)
class ReadPlan:
    chunks: list[list[Piece]]
    columns: Columns
    #: The input as the user named it, safe to store.
    names: list[str]
    #: Changes with the input or the options; None if a change could go unnoticed.
    fingerprint: str | None


def plan_reading(edges: Any, options: ReadOptions, runner: Runner) -> ReadPlan:
    locations, filters = _locations(edges), [Filter.parse(text) for text in options.filter]
    names = [redacted(location) for location in locations]
    files = runner.gather(runner.call(find_files, [absolute(each) for each in locations], filters))
    step = -(-len(files) // (2 * runner.threads))
    batches = [files[at : at + step] for at in range(0, len(files), step)]
    found = runner.collect(_inspect, batches, options=options, filters=filters)
    pieces = [piece for batch in found for piece in batch]
    if not pieces:
        raise InputError(
            f"There are no rows in {', '.join(names)}{' that pass --filter' if filters else ''}. "
            "A graph needs edges."
        )
    _check_same_weighting(pieces)
    chunks = into_chunks(pieces, runner.threads)
    return ReadPlan(chunks, pieces[0].columns, names, _fingerprint(files, options))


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
    described = [asdict(options), [(str(file.place), file.version) for file in files]]
    return hashlib.sha256(json.dumps(described).encode()).hexdigest()


def _locations(edges: Any) -> list[str]:
    items = edges if isinstance(edges, list | tuple) else [edges]
    if not items or not all(isinstance(item, str | os.PathLike) and item for item in items):
        raise InputError(
            f"Cannot read edges from this {type(edges).__name__}. "
            "Give a path, folder, glob or URL, or a list of them."
        )
    return [os.fspath(item) for item in items]


def _inspect(files: Sequence[File], options: ReadOptions, filters: list[Filter]) -> list[Piece]:
    return [piece for file in files for piece in parquet_pieces(file.place, options, filters)]


def _check_same_weighting(pieces: Sequence[Piece]) -> None:
    examples = {piece.columns.weight is None: piece for piece in pieces}
    if len(examples) > 1:
        raise InputError(
            f"{examples[False].origin} has the weight column {examples[False].columns.weight!r}, "
            f"but {examples[True].origin} has none. Add it there, or use --unweighted."
        )
