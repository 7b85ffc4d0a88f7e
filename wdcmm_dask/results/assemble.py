"""From a solution to a result: number the communities, make the tables, describe the run."""

import operator
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from wdcmm_dask._version import __version__
from wdcmm_dask.edges.arrow import as_arrow
from wdcmm_dask.graph.graph import LoadedGraph
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.kernels.overlap import BACKGROUND
from wdcmm_dask.membership.model import Model
from wdcmm_dask.membership.solution import Solution
from wdcmm_dask.results.aligning import Alignment, align
from wdcmm_dask.results.folder import Contents
from wdcmm_dask.results.joining import Joined
from wdcmm_dask.results.links import relations
from wdcmm_dask.results.parts import PartitionedTable
from wdcmm_dask.results.sampling import bridge_table, sample_table
from wdcmm_dask.results.tables import (
    Exemplars,
    Tally,
    community_table,
    membership_table,
    onward_flow,
    sweep_table,
    tally,
)
from wdcmm_dask.selection.sweep import modularities_of
from wdcmm_dask.spec.options import FitOptions

#: What run.json says where a method brings no such evidence.
_NO_EVIDENCE = {
    **dict.fromkeys(("eigenvalues", "residuals", "noise_edge")),
    **{"refined_k": [], "converged": True, "passes": 0},
}


@dataclass(frozen=True, eq=False)
class Numbered:
    """A solution whose communities have their final numbers."""

    solution: Solution
    totals: Tally
    #: Community c was the method's `order[c]`; −1 is a number that no community has.
    order: np.ndarray
    alignment: Alignment | None


def number(
    graph: LoadedGraph, solution: Solution, options: FitOptions, joined: Joined | None
) -> Numbered:
    """Those with the most members first, or as the previous result numbered them."""
    matrix, fit = graph.matrix, solution.fit
    totals = _totals(matrix, solution)
    order = np.lexsort((-totals.mass.round(3), -totals.members))
    gaps = bool(joined and joined.warm_start) and len(options.k or ()) != 1
    alignment = align(graph, solution.rows, fit.renumbered(order), joined, gaps) if joined else None
    order = np.append(order, -1)[alignment.order] if alignment else order
    if len(order) == fit.k:
        solution, totals = replace(solution, fit=fit.renumbered(order)), totals.renumbered(order)
    else:
        solution = _with_gaps(matrix, solution, order)
        totals = _totals(matrix, solution)
    return Numbered(solution, totals, order, alignment)


def assemble(graph: LoadedGraph, numbered: Numbered, options: FitOptions) -> Contents:
    solution, totals, order, alignment = vars(numbered).values()
    matrix, rows, fit = graph.matrix, solution.rows, solution.fit
    runner = matrix.runner
    parts = rows, graph.nodes.ids, matrix.degrees, matrix.blocks
    tables, exemplars = runner.unzip(
        runner.map(membership_table, *parts, fit=fit, kind=graph.nodes.kind), 2
    )
    exemplars = runner.reduce(Exemplars.merged, exemplars)
    communities, bridges = runner.gather(
        [
            runner.call(community_table, totals, exemplars),
            runner.call(getattr, exemplars, "bridges"),
        ]
    )
    run = _describe(graph, solution, options, totals, order >= 0)
    if alignment:
        run |= {"previous": alignment.report, "warnings": run["warnings"] + alignment.warnings}
    if not fit.is_many:
        sample, links = sample_table(matrix, tables, bridges, solution.cone, order), None
        groups = np.arange(fit.k)
    else:
        related = relations(matrix, rows, fit, totals.members, options.seed)
        communities = communities.append_column("group", as_arrow(related.groups))
        sample, links = (
            bridge_table(matrix, tables, bridges),
            PartitionedTable(runner, related.links),
        )
        run, groups = run | related.run, related.groups
    background = BACKGROUND if fit.is_many else 0.0
    # Single precision hides the last bits of the sums, which depend on the layout.
    volumes = totals.volumes.astype(np.float32).astype(float) * matrix.unit
    model = Model(volumes, fit.rates, background, matrix.unit, matrix.digest)
    for name, column in model.columns().items():
        communities = communities.append_column(name, column)
    run["model"] = model.record()
    if graph.options.directed:
        flow = runner.sum(onward_flow, *parts[:3], fit=fit, numbers=groups) * matrix.unit
        run["flow"] = [[float(f"{weight:.6g}") for weight in row] for row in flow]
    sweep = sweep_table(solution.sweep)
    return Contents(run, communities, sweep, sample, PartitionedTable(runner, tables), links)


def _totals(matrix: Matrix, solution: Solution) -> Tally:
    tallies = matrix.runner.map(
        tally, solution.rows, matrix.blocks, matrix.degrees, fit=solution.fit
    )
    return matrix.runner.gather(matrix.runner.reduce(operator.add, tallies))


def _with_gaps(matrix: Matrix, solution: Solution, order: np.ndarray) -> Solution:
    """k now counts the unused numbers too, and a node belongs where its share is 1/k or more."""
    fit, modularity = solution.fit.renumbered(order), solution.sweep[solution.fit.k]
    if not fit.is_many:
        (modularity,) = modularities_of(matrix, [(fit, solution.rows)])
    refined = {"refined_k": [fit.k]} if solution.evidence.get("refined_k") else {}
    return replace(
        solution, fit=fit, sweep={fit.k: modularity}, evidence=solution.evidence | refined
    )


def _describe(
    graph: LoadedGraph, solution: Solution, options: FitOptions, totals: Tally, used: np.ndarray
) -> dict[str, Any]:
    nodes, k, blocks = graph.matrix.nodes, solution.fit.k, solution.fit.block_matrix
    is_many = solution.fit.is_many
    column_sums = totals.mass[used] + (0 if is_many else totals.unassigned / k)
    warnings = graph.warnings + solution.warnings
    if empty := int(np.count_nonzero(totals.members[used] == 0)):
        warnings.append(
            f"No node belongs to {empty} of the {k} communities. Try --k {max(k - empty, 2)}."
        )
    if totals.unassigned:
        tiny = ", or their component is tiny, and only --k many gives it a community"
        warnings.append(
            f"No community reaches {totals.unassigned:,} of the {nodes:,} nodes, so they are "
            f"unassigned. They have no edge{'' if is_many else tiny}."
        )
    return {
        "format_version": 2 if is_many or totals.targets else 1,
        "version": __version__,
        "method": options.method,
        "k": k,
        "modularity": solution.sweep[k],
        "structure": solution.structure,
        "nodes": nodes,
        **({"sources": nodes - totals.targets} if totals.targets else {}),
        "edges": graph.edges,
        "unassigned": totals.unassigned,
        "mixed_fraction": totals.mixed / nodes,
        "pure_fraction": totals.pure / nodes,
        "balance": max(0.0, float(column_sums.min() / column_sums.max())),
        **_NO_EVIDENCE | solution.evidence,
        "model": None,
        "block_matrix": None if blocks is None else blocks.tolist(),
        **({} if is_many else {"overlap": totals.overlap.tolist()}),
        "warnings": warnings,
        "options": options.as_dict() | {"k": options.k_as_given} | asdict(graph.options),
        "input": graph.input,
        "previous": None,
        "resumed": [],
        "losses": [],
        "seconds": {},
        "parts": [],
    }
