"""Write a drawn graph as `edges/` and `truth/`, so that a failure leaves no part of it."""

import re
import uuid
from contextlib import suppress
from functools import partial

import pyarrow as pa

from wdcmm_dask.edges.parquet import encode_parquet
from wdcmm_dask.engine.runner import Runner
from wdcmm_dask.errors import InputError
from wdcmm_dask.generator.drawing import draw
from wdcmm_dask.generator.recipe import Recipe
from wdcmm_dask.storage.place import Place

FOLDERS = ("edges", "truth")
_DRAFT = re.compile(r"\.wdcmm-[0-9a-f]{12}")
_PART = re.compile(r"drawn-\d+\.parquet")


def check_free(root: Place, overwrite: bool) -> None:
    """Refuse a folder that cannot be written to, or whose graph may not be replaced."""
    root.check_writable("--out")
    for folder in (root / name for name in FOLDERS):
        names = folder.names()
        if others := [name for name in names if not _PART.fullmatch(name)]:
            raise InputError(
                f"{folder} holds {others[0]}, which is not part of a drawn graph and will not be "
                "replaced. Move it, or use another --out."
            )
        if names and not overwrite:
            raise InputError(f"{root} already holds a graph. Use another --out, or --overwrite.")


def write_graph(root: Place, recipe: Recipe, runner: Runner) -> int:
    """Draw a graph into a staging folder, put it in place, and return its number of edges."""
    root.check_shared("--out", runner.workers.all_see)
    for left in filter(_DRAFT.fullmatch, root.names()):
        (root / left).remove()
    staged = root / f".wdcmm-{uuid.uuid4().hex[:12]}"
    try:
        for name in FOLDERS:
            (staged / name).make_folder()
        edges, truth = (staged / name for name in FOLDERS)
        written, shares = draw(recipe, runner, partial(_write, folder=edges))
        # The edges finish first, so that no part of the truth is being written if they fail.
        count = sum(runner.gather(written))
        runner.collect(_write, shares, range(len(shares)), folder=truth)
        for name in FOLDERS:
            (root / name).remove()
            (root / name).make_folder()
            for part in (staged / name).names():
                (root / name / part).copy_from(staged / name / part)
        return count
    finally:
        runner.release()
        with suppress(OSError):
            staged.remove()
        root.remove_if_empty()


def _write(table: pa.Table, at: int, folder: Place) -> int:
    (folder / f"drawn-{at:05}.parquet").write(encode_parquet(table, repetitive="weight"))
    return len(table)
