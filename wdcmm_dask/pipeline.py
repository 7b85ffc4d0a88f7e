"""The stages of one run, in order: read the graph, fit it, make the tables, and write them."""

from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import Any

from wdcmm_dask.attributes.annotate import annotate, attach_attributes
from wdcmm_dask.attributes.seeds import locate_seeds
from wdcmm_dask.attributes.table import read_attributes
from wdcmm_dask.checkpoints.stages import Stages
from wdcmm_dask.detection import Detection
from wdcmm_dask.edges.plan import plan_reading
from wdcmm_dask.engine.cluster import ClusterOptions
from wdcmm_dask.engine.session import Session
from wdcmm_dask.footprint import Footprint
from wdcmm_dask.graph.build import before_restoring, load_graph, useful_threads
from wdcmm_dask.graph.graph import Graph, LoadedGraph
from wdcmm_dask.membership.solution import Solution
from wdcmm_dask.methods.fitting import fit_with_transform
from wdcmm_dask.methods.method import Job, method_of
from wdcmm_dask.methods.weighting import Weighted, weigh_edges
from wdcmm_dask.progress.stage import Stage
from wdcmm_dask.results.assemble import assemble
from wdcmm_dask.results.folder import TREE_FILE, Contents
from wdcmm_dask.results.join import Joined, join
from wdcmm_dask.results.numbering import number_levels
from wdcmm_dask.results.rerun import join_replaced, repeated_result
from wdcmm_dask.results.within import Within
from wdcmm_dask.results.writing import check_destination, write_folder
from wdcmm_dask.spec.options import ReadOptions, split_options

_START = Stage("start", "Connecting to the workers", Session)
_PLAN = Stage("plan", "Finding the input", plan_reading)
_WITHIN = Stage("within", "Finding the edges among the members", Within.select_edges)
_SEEDS = Stage("seeds", "Finding the seeds", locate_seeds)
_LOAD = Stage("load", "Reading the edges", load_graph, "load", before_restoring)
_REPEAT = Stage("join", "Comparing the edges with the previous ones", repeated_result)
_REPLACED = Stage("join", "Looking for an earlier outcome of this run", join_replaced)
_JOIN = Stage("join", "Joining the previous result", join)
_WEIGH = Stage("weigh", "Weighing the edges", weigh_edges)
_NUMBER = Stage("tables", "Numbering the communities", number_levels)
_MATCH = Stage("match", "Matching the communities with the previous ones", number_levels)
_LIST = Stage("tables", "Listing the memberships", assemble)
_ATTRIBUTES = Stage("attributes", "Reading the table of nodes", read_attributes)
_DESCRIBE = Stage("attributes", "Describing the communities", annotate)
_WRITE = Stage("write", "Writing the result", write_folder)


def run(asked: Detection) -> Contents:
    if asked.out is not None:
        special = {TREE_FILE} if "levels" in asked.fitting.own else set()
        check_destination(asked.out, asked.overwrite, special)
    stages = Stages(asked.quiet, asked.checkpoint)
    with open_graph(asked.edges, asked.client, asked.given, stages, asked) as graph:
        return find(graph, asked, stages)


def open_graph(
    edges: Any, client: Any, given: dict[str, Any], stages: Stages, asked: Detection | None = None
) -> AbstractContextManager[Graph]:
    """Return a context with the caller's graph, which stays open, or one read for this call."""
    if not isinstance(edges, Graph):
        return read(edges, client, given, stages, asked)
    edges._check_unchanged(client, given)
    return nullcontext(edges)


def read(
    edges: Any, client: Any, given: dict[str, Any], stages: Stages, asked: Detection | None = None
) -> Graph:
    options, cluster = split_options(given, ReadOptions, ClusterOptions)
    with ExitStack() as on_failure:
        session = on_failure.enter_context(stages.run(_START, client, cluster))
        with session.job(stages.progress) as runner:
            plan = stages.run(_PLAN, edges, options, runner)
            if asked and asked.within:
                plan = stages.run(_WITHIN, asked.within, plan, options, runner)
            arguments = plan, options, runner, asked and asked.fitting
            with runner.workers.wanting(useful_threads(2 * plan.rows)):
                key = plan.fingerprint, plan.within
                loaded = stages.resume([_LOAD], key, runner, *arguments).placed()
                runner.snapshot()
            runner.release(keep=loaded.parts)
        on_failure.pop_all()
    return Graph(loaded, session)


def find(graph: Graph, asked: Detection, stages: Stages) -> Contents:
    """Fit the graph, make the result's tables, write them to any `out`, and return them."""
    previous, out, progress = asked.previous, asked.out, stages.progress
    with (
        graph._in_use(progress) as loaded,
        loaded.matrix.runner.workers.wanting(useful_threads(loaded.matrix.nonzeros)),
    ):
        loaded.matrix.runner.snapshot(loaded.parts)
        loaded = loaded.placed()
        runner, contents, replaced = loaded.matrix.runner, None, None
        if previous and out is not None:
            contents = stages.run(_REPEAT, loaded, asked.fitting, previous, asked.warm_start, out)
        if not contents:
            if out is not None and asked.overwrite and asked.is_chained:
                replaced = stages.run(_REPLACED, loaded, previous, out)
            contents = _fit(loaded, asked, replaced, stages)
        elif asked.attributes:
            contents = attach_attributes(contents, asked.attributes, loaded.options, runner)[0]
            contents.run["warnings"] = list(dict.fromkeys(contents.run["warnings"]))
        contents.run.update(
            seconds=dict(progress.seconds), resumed=stages.resumed, losses=progress.losses
        )
        if out is not None:
            contents = stages.run(_WRITE, contents, out, asked.overwrite, asked.report)
        elif not graph._session.borrowed:
            contents = contents.fetch()
        # Left to the garbage collector, the rest could fill a shared cluster for a long time.
        runner.release(keep=contents.parts)
        return contents


def _fit(
    loaded: LoadedGraph, asked: Detection, replaced: Joined | None, stages: Stages
) -> Contents:
    matrix, options, previous = loaded.matrix, asked.fitting, asked.previous
    Footprint.fitting(matrix.size, options).admit(matrix.runner)
    node_table = asked.attributes and stages.run(
        _ATTRIBUTES, asked.attributes, loaded.options, loaded.nodes, matrix.runner
    )
    seeds = stages.run(_SEEDS, asked.seeds, loaded) if asked.seeds else None
    joined = stages.run(_JOIN, loaded, previous, asked.warm_start) if previous else None
    # A previous result with a single community is useless as a warm start.
    warm = joined.warm_start if joined and joined.warm_start and joined.warm_start.k > 1 else None

    def solve(job: Job) -> Solution:
        key = loaded.fingerprint, [loaded.within, job.identity]
        return stages.resume(method_of(options.method).stages_of(job), key, matrix.runner, job)

    given = Weighted(matrix)
    if loaded.layers or options.layer_weight or options.max_degree:
        before = previous.run if previous and asked.warm_start else None
        given = stages.run(_WEIGH, loaded, options, before)
    job, solution = fit_with_transform(Job(given.matrix, options, warm, seeds=seeds), given, solve)
    levels = stages.run(_MATCH if joined else _NUMBER, loaded, job, solution, joined)
    contents = stages.run(_LIST, loaded, job, levels, previous, replaced)
    if warm and "seeds" in warm.run and not seeds:
        contents.run["warnings"].append(
            "The previous result had seeds, and this run has none, so their labels no longer hold. "
            "Give --seeds on every run."
        )
    if node_table:
        parts = contents.memberships.parts
        contents = stages.run(_DESCRIBE, contents, parts, node_table, matrix.runner)
    return contents
