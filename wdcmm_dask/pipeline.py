"""The stages of one run, in order: read the graph, fit it, make the tables, and write them."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, NamedTuple

from wdcmm_dask.attributes.annotate import annotate
from wdcmm_dask.attributes.seeds import SeedTable, locate_seeds
from wdcmm_dask.attributes.table import Attributes, read_attributes
from wdcmm_dask.checkpoints.stages import Key, Stages
from wdcmm_dask.edges.plan import plan_reading
from wdcmm_dask.engine.cluster import ClusterOptions
from wdcmm_dask.engine.runner import Parts, Runner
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
from wdcmm_dask.results.folder import Contents
from wdcmm_dask.results.join import Joined, join, result_nodes
from wdcmm_dask.results.numbering import number_levels
from wdcmm_dask.results.parts import read_part
from wdcmm_dask.results.rerun import join_replaced, repeated_result
from wdcmm_dask.results.within import Within
from wdcmm_dask.results.writing import write_folder
from wdcmm_dask.spec.options import AttributeOptions, FitOptions, ReadOptions, split_options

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


@dataclass(frozen=True)
class Output:
    folder: Any
    overwrite: bool
    report: bool
    #: Whether `previous` was given, if only as the empty string of a chain's first run.
    is_chained: bool


class Previous(NamedTuple):
    contents: Contents
    warm_start: bool


def read(
    edges: Any,
    client: Any,
    given: dict[str, Any],
    stages: Stages,
    fitting: FitOptions | None = None,
    within: Within | None = None,
) -> Graph:
    options, cluster = split_options(given, ReadOptions, ClusterOptions)
    with ExitStack() as on_failure:
        session = on_failure.enter_context(stages.run(_START, client, cluster))
        with session.job(stages.progress) as runner:
            plan = stages.run(_PLAN, edges, options, runner)
            if within:
                plan = stages.run(_WITHIN, within, plan, options, runner)
            key, arguments = Key(plan.fingerprint, plan.within), (plan, options, runner, fitting)
            with runner.workers.wanting(useful_threads(2 * plan.rows)):
                loaded = stages.resume([_LOAD], key, runner, *arguments).placed()
                runner.snapshot()
            runner.release(keep=loaded.parts)
        on_failure.pop_all()
    return Graph(loaded, session)


def find(
    graph: Graph,
    options: FitOptions,
    previous: Previous | None,
    attributes: AttributeOptions | None,
    seeds: SeedTable | None,
    out: Output | None,
    stages: Stages,
) -> Contents:
    """Fit the graph, make the result's tables, write them to any `out`, and return them."""
    with (
        graph._in_use(stages.progress) as loaded,
        loaded.matrix.runner.workers.wanting(useful_threads(loaded.matrix.nonzeros)),
    ):
        loaded.matrix.runner.snapshot(loaded.parts)
        loaded = loaded.placed()
        runner, contents, replaced = loaded.matrix.runner, None, None
        if previous and out:
            contents = stages.run(_REPEAT, loaded, options, *previous, out.folder)
        if contents and attributes:
            contents = attach_attributes(contents, attributes, loaded.options, runner)[0]
            contents.run["warnings"] = list(dict.fromkeys(contents.run["warnings"]))
        elif not contents:
            if out and out.overwrite and out.is_chained:
                replaced = stages.run(_REPLACED, loaded, previous and previous.contents, out.folder)
            contents = _fit(loaded, options, previous, replaced, attributes, seeds, stages)
        progress = stages.progress
        contents.run.update(
            seconds=dict(progress.seconds), resumed=stages.resumed, losses=progress.losses
        )
        if out is not None:
            contents = stages.run(_WRITE, contents, out.folder, out.overwrite, out.report)
        elif not graph._session.borrowed:
            contents = contents.fetch()
        # Left to the garbage collector, the rest could fill a shared cluster for a long time.
        runner.release(keep=contents.parts)
        return contents


def _fit(
    loaded: LoadedGraph,
    options: FitOptions,
    previous: Previous | None,
    replaced: Joined | None,
    attributes: AttributeOptions | None,
    seed_table: SeedTable | None,
    stages: Stages,
) -> Contents:
    matrix, method = loaded.matrix, method_of(options.method)
    Footprint.fitting(matrix.size, options).admit(matrix.runner)
    node_table = attributes and stages.run(
        _ATTRIBUTES, attributes, loaded.options, loaded.nodes, matrix.runner
    )
    seeds = stages.run(_SEEDS, seed_table, loaded) if seed_table else None
    joined = stages.run(_JOIN, loaded, *previous) if previous else None
    # A previous result with a single community is useless as a warm start.
    warm = joined.warm_start if joined and joined.warm_start and joined.warm_start.k > 1 else None

    def solve(job: Job) -> Solution:
        key = Key(loaded.fingerprint, [loaded.within, job.identity])
        return stages.resume(method.stages_of(job), key, matrix.runner, job)

    given = Weighted(matrix)
    if loaded.layers or options.layer_weight or options.max_degree:
        before = previous.contents.run if previous and previous.warm_start else None
        given = stages.run(_WEIGH, loaded, options, before)
    job, solution = fit_with_transform(Job(given.matrix, options, warm, seeds=seeds), given, solve)
    levels = stages.run(_MATCH if joined else _NUMBER, loaded, job, solution, joined)
    contents = stages.run(_LIST, loaded, job, levels, previous and previous.contents, replaced)
    if warm and "seeds" in warm.run and not seeds:
        contents.run["warnings"].append(
            "The previous result had seeds, and this run has none, so their labels no longer hold. "
            "Give --seeds on every run."
        )
    if node_table:
        parts = contents.memberships.parts
        contents = stages.run(_DESCRIBE, contents, parts, node_table, matrix.runner)
    return contents


def attach_attributes(
    result: Contents, asked: AttributeOptions | None, reading: ReadOptions, runner: Runner
) -> tuple[Contents, Parts, Attributes | None]:
    """Return the result with any attributes, its memberships on `runner`, and the attributes."""
    parts = result.memberships.map_on(runner, read_part)
    if asked is None:
        return result, parts, None
    found = read_attributes(asked, reading, result_nodes(result, runner, parts)[0], runner)
    result = annotate(result, parts, found, runner)
    return result, result.memberships.parts if found.labels else parts, found
