"""Define `generate`, the public function that draws a graph with known communities."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any, Literal, Unpack

import pyarrow as pa

from wdcmm_dask.engine.cluster import ClusterOptions
from wdcmm_dask.engine.session import Session
from wdcmm_dask.generator.drawing import draw
from wdcmm_dask.generator.folder import FOLDERS, check_free, write_graph
from wdcmm_dask.generator.recipe import Recipe
from wdcmm_dask.progress.log import Progress
from wdcmm_dask.spec.options import NoMore, given_options, split_options, yes_or_no
from wdcmm_dask.spec.wording import errors_in_python_words
from wdcmm_dask.storage.place import Place

if TYPE_CHECKING:
    from distributed import Client
    from numpy.typing import ArrayLike


@errors_in_python_words()
def generate(
    out: str | os.PathLike[str] | None = None,
    *,
    nodes: int | None = None,
    k: int | Literal["many"] | None = None,
    degree: float | None = None,
    mixed: float | None = None,
    between: float | None = None,
    hubs: float | None = None,
    negative: float | None = None,
    sizes: str | int | tuple[int, int] | None = None,
    stray: float | None = None,
    most: int | None = None,
    levels: int | None = None,
    branching: int | None = None,
    shares: ArrayLike | str | os.PathLike[str] | None = None,
    block_matrix: ArrayLike | str | os.PathLike[str] | None = None,
    theta: ArrayLike | str | os.PathLike[str] | None = None,
    distribution: str = "poisson",
    parameter: float | None = None,
    scale: float | None = None,
    mask: ArrayLike | str | os.PathLike[str] | None = None,
    self_loops: Literal["drop", "keep"] = "drop",
    bipartite: bool = False,
    targets: int | None = None,
    directed: bool = False,
    seed: int = 0,
    overwrite: bool = False,
    quiet: bool = True,
    client: Client | None = None,
    scheduler: str | None = None,
    scheduler_file: str | None = None,
    min_workers: int | None = None,
    workers: int | None = None,
    threads: int | None = None,
    memory_limit: str | int | None = None,
    scratch: str | os.PathLike[str] | None = None,
    **options: Unpack[NoMore],
) -> tuple[Any, Any]:
    """Draw a graph from the WDCMM model, and return its edges and its true shares.

    Parameters
    ----------
    out, overwrite
        The folder for `edges/` and `truth/`, and whether a graph there may be replaced.
    nodes, k, degree
        The numbers of nodes and of communities, or "many", and the mean degree.
    mixed, between
        The part of the nodes that are in several communities, and P off its diagonal.
    hubs, negative
        The Pareto index of θ, and the part of the edges that are negative.
    sizes, stray, most
        With `k="many"`: the least and the most members, the part of the edges that ignore the
        communities, and the most communities of a node.
    levels, branching
        Nest many communities in this many levels, with this many children each. The truth then
        has each node's `path`.
    shares, block_matrix, theta
        In place of all those: Π, P and θ themselves, as arrays or files.
    distribution, parameter, scale
        The law of the weights, its further parameter, and a factor on their means. The parameter
        is, with its default: the trials or successes of "binomial" and "negative-binomial" (5); the
        variance or scale of "normal", "laplace" and "logistic" (1); one end of "uniform" (0); the
        shape of "gamma", "weibull" (2) and "pareto" (3); the second shape of "beta" (2); and the
        logarithm's deviation for "lognormal" (0.5).
    mask
        The chance that a pair is kept, or a matrix of those that are.
    self_loops
        Whether a node may have an edge to itself.
    bipartite, targets, directed
        Two sides: `targets` nodes of a second kind, or one kind with a role as each.
    seed
        The same options and seed give the same graph.
    quiet, client, scheduler, scheduler_file, min_workers, workers, threads, memory_limit, scratch
        As for `detect`.

    Returns
    -------
    edges, truth
        Two pandas frames; or with `out`, their two locations.

    Examples
    --------
    >>> import wdcmm_dask as wd
    >>> edges, truth = wd.generate(nodes=600, k=3, mixed=0.2)
    >>> list(truth.columns), len(truth)
    (['node', 'shares'], 600)
    """
    given = given_options(locals(), Recipe, ClusterOptions) | options | {"seed": seed}
    recipe, cluster = split_options(given, Recipe, ClusterOptions)
    root, progress = None if out is None else Place.at(out), Progress(quiet)
    if root is not None:
        check_free(root, yes_or_no("overwrite", overwrite))
    with Session(client, cluster) as session, session.job() as runner:
        progress.say(f"Drawing {recipe.nodes:,} nodes in {recipe.k} communities")
        if root is None:
            edges, truth = (pa.concat_tables(runner.gather(each)) for each in draw(recipe, runner))
            return edges.to_pandas(), truth.to_pandas()
        progress.say(f"Wrote {write_graph(root, recipe, runner):,} edges")
        edges, truth = (f"{os.fspath(out or '').rstrip('/')}/{name}" for name in FOLDERS)
        return edges, truth
