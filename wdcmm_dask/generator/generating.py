"""`generate`, as users call it."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from wdcmm_dask.engine.cluster import ClusterOptions
from wdcmm_dask.engine.progress import Progress
from wdcmm_dask.engine.session import Session
from wdcmm_dask.generator.drawing import draw
from wdcmm_dask.generator.folder import FOLDERS, check_free, write_graph
from wdcmm_dask.generator.recipe import Recipe
from wdcmm_dask.spec.options import split_options, yes_or_no
from wdcmm_dask.storage.place import Place

if TYPE_CHECKING:
    from distributed import Client


def generate(
    out: str | os.PathLike[str] | None = None,
    *,
    overwrite: bool = False,
    quiet: bool = True,
    client: Client | None = None,
    **options: Any,
) -> tuple[Any, Any]:
    """Draw a graph from the WDCMM model, and return its edges and its true shares.

    Parameters
    ----------
    out, overwrite
        The folder for `edges/` and `truth/`, and whether a graph there may be replaced. Their
        two locations are returned; without `out`, two pandas frames.
    quiet
        False prints the progress on standard error.
    client
        As for `read_graph`.
    **options
        The options of `wdcmm generate`, with underscores. A simple model: `nodes`, `k`,
        `degree`, `mixed`, `between`, `hubs`, `negative`; with `k="many"`, also `sizes`,
        `stray` and `most`. Or a given one, as arrays: `shares`
        (Π), `block_matrix` (P), `theta`. For both: `distribution`, `parameter`, `scale`,
        `self_loops`, `seed`, and `mask`, which is the chance that a pair is kept or a matrix
        of those that are. For two sides, `directed`, or `bipartite` with a number of `targets`.
        For the cluster, as for `read_graph`.
    """
    recipe, cluster = split_options(options, Recipe, ClusterOptions)
    root, progress = None if out is None else Place.at(out), Progress(quiet)
    if root is not None:
        check_free(root, yes_or_no("overwrite", overwrite))
    with Session(client, cluster) as session, session.job() as runner:
        progress.say(f"Drawing {recipe.nodes:,} nodes in {recipe.k} communities")
        if root is None:
            edges, truth = (pa.concat_tables(runner.gather(each)) for each in draw(recipe, runner))
            return edges.to_pandas(), truth.to_pandas()
        progress.say(f"Wrote {write_graph(root, runner, lambda: draw(recipe, runner)):,} edges")
        edges, truth = (f"{os.fspath(out or '').rstrip('/')}/{name}" for name in FOLDERS)
        return edges, truth
