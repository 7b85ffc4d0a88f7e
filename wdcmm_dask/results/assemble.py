"""Make the tables and the run.json of a result from a numbered solution."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask._version import __version__
from wdcmm_dask.arrow import as_arrow
from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.graph.graph import LoadedGraph
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.graph.seeds import Seeds
from wdcmm_dask.kernels.covers import count_common
from wdcmm_dask.membership.confidence import Odds, confidences
from wdcmm_dask.membership.model import Model
from wdcmm_dask.membership.shares import labels_of
from wdcmm_dask.membership.solution import shares_by
from wdcmm_dask.membership.sparse_fit import CoarseFit
from wdcmm_dask.methods.method import Job
from wdcmm_dask.partition.contraction import contract
from wdcmm_dask.partition.dispersion import dispersion_of
from wdcmm_dask.results.folder import Contents
from wdcmm_dask.results.join import Joined
from wdcmm_dask.results.layers import layer_records, layer_weights
from wdcmm_dask.results.lineage import assign_lineages
from wdcmm_dask.results.links import conductances, link_and_group, most_cohesive, weights_between
from wdcmm_dask.results.numbering import Numbered, match_replaced
from wdcmm_dask.results.parts import PartitionedTable, cover_in, read_labels, with_columns
from wdcmm_dask.results.plot_sample import sample_table
from wdcmm_dask.results.tables import (
    Tally,
    community_table,
    list_block,
    node_keys,
    onward_flow,
    strongest_bridges,
    sweep_table,
    with_confidence,
)
from wdcmm_dask.results.tree import tree_table
from wdcmm_dask.selection.sweep import modularities_of
from wdcmm_dask.spec.results import FORMAT_VERSION, has_shares

#: What run.json says where a method brings no such evidence.
_NO_EVIDENCE = {
    **dict.fromkeys(("eigenvalues", "residuals", "noise_edge")),
    **{"refined_k": [], "converged": True, "passes": 0},
}


def assemble(
    graph: LoadedGraph,
    job: Job,
    levels: Sequence[Numbered],
    previous: Contents | None,
    replaced: Joined | None,
) -> Contents:
    """Return the contents of the result. The last of `levels`, the finest, is the result's own."""
    solution, totals, order = levels[-1].solution, levels[-1].totals, levels[-1].order
    matrix, rows, fit = graph.matrix, solution.rows, solution.fit
    runner, run = matrix.runner, _describe_run(graph, job, levels[-1])
    ancestors = np.array([_ancestors(level) for level in levels])
    is_filled, numbers = has_shares(run), np.arange(fit.k)
    paths = ancestors if "levels" in run else None
    tables, exemplars, mixed = _list_nodes(graph, levels[-1], is_filled, paths)
    bridges, labels = strongest_bridges(runner.gather(mixed)), runner.map(read_labels, tables)
    sample = sample_table(matrix, tables, bridges, solution.cone, order, with_network=is_filled)
    pairs = zip(graph.layers, job.layers, strict=True)
    layers = [own.transform.applied(layer.matrix) for layer, own in pairs]
    if layers:
        run["layers"] = layer_records(layers, job.layers, labels, fit.k)
    contracted = contract(_link_matrix(graph, job), labels, fit.k)
    if is_filled:
        between = runner.call(weights_between, contracted.blocks, numbers, numbers, contracted.unit)
        run["community_links"] = runner.gather(between)
        run["overlap"] = runner.sum(_count_overlap, tables, k=fit.k).tolist()
    tops = ancestors[0] if len(levels) > 1 else getattr(fit, "broad_labels", None)
    links, groups, run["group_links"] = link_and_group(
        contracted, totals.members, job.options.seed, tops
    )
    del contracted
    found = []
    for level in levels:
        listed = (labels, exemplars) if level is levels[-1] else _list_coarse(graph, level)
        found.append(_make_communities(graph, job, level, groups, layers, *listed))
    del layers, listed
    inherited = [level.alignment.heritage if level.alignment else None for level in levels]
    before = previous.run.get("lineages") if previous else None
    redone = match_replaced(graph, levels, replaced) if replaced else None
    found, run["lineages"] = assign_lineages(found, inherited, run, before, redone)
    communities, tree, model = found[-1], None, _make_model(job, levels[-1])
    run["model"] = model.record() | job.transform.record()
    if job.options.confidence:
        shares, odds = shares_by(fit, runner, rows), Odds.of(model, communities)
        chances = confidences(job.matrix, labels_of(runner, shares), shares, odds)
        tables = runner.map(with_confidence, tables, chances)
    run["cohesive"] = most_cohesive(communities)
    if "levels" in run:
        tree = tree_table(found, ancestors, totals.nodes)
        run["levels"] = [
            {"k": int(np.count_nonzero(level.order >= 0))}
            | entry
            | _level_fields(graph, job, level)
            for level, entry in zip(levels, run["levels"], strict=True)
        ]
    if graph.options.directed:
        parts = rows, graph.nodes.ids, matrix.degrees
        by_group = tree is not None or not is_filled
        run["flow_by"], ends = ("group", groups) if by_group else ("community", numbers)
        flow = runner.sum(onward_flow, *parts, fit=fit, numbers=ends) * matrix.unit
        run["flow"] = [[float(f"{weight:.6g}") for weight in row] for row in flow]
    large = PartitionedTable(runner, tables), PartitionedTable(runner, links)
    return Contents(run, communities, sweep_table(solution.sweep), sample, *large, tree=tree)


def _link_matrix(graph: LoadedGraph, job: Job) -> Matrix:
    """Return the matrix of the links and the conductances. Layers add up only once weighted."""
    return job.matrix if graph.layers else graph.matrix


def _ancestors(level: Numbered) -> np.ndarray:
    """Return, for each community of the finest level, the one of this level that holds it."""
    if isinstance(fit := level.solution.fit, CoarseFit):
        return fit.ancestors
    return np.where(level.order < 0, -1, np.arange(fit.k)).astype(np.int32)


def _make_model(job: Job, level: Numbered) -> Model:
    matrix, fit = job.matrix, level.solution.fit
    # Single precision hides the last bits of the sums, which depend on the layout.
    volumes = level.totals.volumes.astype(np.float32).astype(float) * matrix.unit
    dispersion = dispersion_of(matrix)[1]
    noise = [unit * matrix.unit for unit in dispersion.units[:2]], dispersion.variance
    of_graph = level.solution.background, matrix.unit, matrix.digest
    return Model(volumes, fit.rates, *of_graph, *noise, fit.of_largest)


def _count_overlap(memberships: pa.Table, k: int) -> np.ndarray:
    cover = cover_in(memberships)
    return count_common(cover.offsets, cover.communities, k)


def _list_nodes(
    graph: LoadedGraph, level: Numbered, is_filled: bool = False, paths: np.ndarray | None = None
) -> list[Parts]:
    """Return the parts of each of the three outcomes of `list_block`."""
    matrix, runner, nodes = graph.matrix, graph.matrix.runner, graph.nodes
    keys = node_keys(runner, nodes, nodes.kind, nodes.kinds if len(nodes.kinds) > 2 else ())
    parts = level.solution.rows, keys, matrix.degrees, matrix.blocks
    form = {"is_filled": is_filled, "ancestors": paths}
    return runner.unzip(runner.map(list_block, *parts, fit=level.solution.fit, **form), 3)


def _list_coarse(graph: LoadedGraph, level: Numbered) -> tuple[Parts, Parts]:
    """Return the labels and the exemplars of a coarser level, whose memberships are not kept."""
    tables, exemplars, _ = _list_nodes(graph, level)
    return graph.matrix.runner.map(read_labels, tables), exemplars


def _make_communities(
    graph: LoadedGraph,
    job: Job,
    level: Numbered,
    groups: np.ndarray,
    layers: Sequence[Matrix],
    labels: Parts,
    exemplars: Parts,
) -> pa.Table:
    """Return a level's table of communities. `groups` has one for each finest community."""
    runner, fit = graph.matrix.runner, level.solution.fit
    leaving = conductances(_link_matrix(graph, job), labels, fit.k)
    table, leaving = community_table(runner, level.totals, exemplars), runner.gather(leaving)
    own = np.zeros(fit.k + 1, np.int32)
    own[_ancestors(level)] = groups
    columns = {"group": as_arrow(own[:-1]), **_make_model(job, level).columns()}
    columns["conductance"], columns["negative_conductance"] = map(as_arrow, leaving)
    if layers:
        columns["layer_weights"] = layer_weights(graph.matrix, layers, labels, fit.k)
    if job.seeds:
        columns["seed_label"] = _seed_labels(job.matrix, job.seeds, labels, fit.k)
    return with_columns(table, **columns)


def _seed_labels(matrix: Matrix, seeds: Seeds, labels: Parts, k: int) -> pa.Array:
    """Return each community's label. It is null without seeds, or above the seeds of several."""
    communities, own = np.unique([seeds.values_at(matrix, labels), seeds.groups], axis=1)
    groups = np.zeros(k, np.int32)
    groups[communities] = own
    places = as_arrow(groups, np.bincount(communities, minlength=k) == 1)
    return seeds.labels.cast(pa.string()).take(places)


def _level_fields(graph: LoadedGraph, job: Job, level: Numbered) -> dict[str, Any]:
    """Return the fields of run.json that each level has too."""
    solution, totals, nodes = level.solution, level.totals, job.matrix.nodes
    fit = solution.fit
    if fit.k in solution.sweep and job.matrix is graph.matrix:
        modularity = solution.sweep[fit.k]
    else:
        sign = 1 if solution.structure == "assortative" else -1
        modularity = sign * modularities_of(graph.matrix, [(fit, solution.rows)])[0]
    column_sums = totals.mass[level.order >= 0] + totals.unassigned / fit.k
    return {
        "modularity": modularity,
        "lone_nodes": int(np.count_nonzero(totals.nodes == 1)),
        "mixed_fraction": totals.mixed / nodes,
        "pure_fraction": totals.pure / nodes,
        "balance": max(0.0, float(column_sums.min() / column_sums.max())),
        "previous": level.alignment.report if level.alignment else None,
    }


def _count_nodes_in_stars(totals: Tally) -> int:
    fewer = np.minimum(totals.target_members, totals.members - totals.target_members)
    return int(totals.nodes[fewer <= 1].sum())


def _collect_warnings(graph: LoadedGraph, job: Job, level: Numbered) -> list[str]:
    solution, totals, options = level.solution, level.totals, job.options
    nodes, k = graph.matrix.nodes, solution.fit.k
    warnings = graph.warnings + (job.seeds.warnings if job.seeds else []) + solution.warnings
    warnings += [
        f"The layer {own.name!r:.60} has no edge." for own in graph.layers if not own.edges
    ]
    if empty := int(np.count_nonzero(totals.members[level.order >= 0] == 0)):
        warnings.append(f"No node belongs to {empty} of the {k} communities.")
    if totals.unreached:
        cause = "Their part of the graph is too small, or too weakly tied to the rest"
        if "min_size" in options.own:
            cause = "Their community was below --min-size and could join no other"
        warnings.append(
            f"No community reaches {totals.unreached:,} of the {nodes:,} nodes, though they have "
            f"edges, so they are unassigned. {cause}."
        )
    if graph.options.directed and 2 * _count_nodes_in_stars(totals) > nodes:
        warnings.append(
            "Most of these communities have one sender or one receiver, so few nodes share their "
            "partners. For groups whose members send to each other, leave --directed out."
        )
    return warnings + (level.alignment.warnings if level.alignment else [])


def _describe_run(graph: LoadedGraph, job: Job, level: Numbered) -> dict[str, Any]:
    solution, totals, options = level.solution, level.totals, job.options
    nodes, k, blocks = graph.matrix.nodes, solution.fit.k, solution.fit.block_matrix
    asked = {"k": options.k_as_given, "transform": options.transform}
    asked |= {"confidence": True} if options.confidence else {}
    evidence = {name: value for name, value in solution.evidence.items() if value is not None}
    return {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "method": options.method,
        "k": k,
        **_level_fields(graph, job, level),
        "structure": solution.structure,
        "nodes": nodes,
        **({"sources": nodes - totals.targets} if totals.targets else {}),
        "edges": graph.edges,
        "unassigned": totals.unassigned,
        **_NO_EVIDENCE | evidence,
        **dict.fromkeys(("model", "lineages")),
        "block_matrix": None if blocks is None else blocks.tolist(),
        "warnings": _collect_warnings(graph, job, level),
        "options": options.as_dict() | asked | asdict(graph.options),
        "input": graph.input | {"fingerprint": graph.fingerprint},
        **({"within": graph.within} if graph.within else {}),
        **({"seeds": job.seeds.record} if job.seeds else {}),
        "resumed": [],
        "losses": [],
        "seconds": {},
        "parts": [],
    }
