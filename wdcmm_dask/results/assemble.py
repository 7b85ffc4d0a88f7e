"""From a solution to a result: number the communities, make the tables, describe the run."""

import operator
from dataclasses import asdict
from functools import reduce
from typing import Any

import numpy as np

from wdcmm_dask._version import __version__
from wdcmm_dask.graph.graph import LoadedGraph
from wdcmm_dask.membership.solution import Solution
from wdcmm_dask.results.aligning import align
from wdcmm_dask.results.folder import Contents
from wdcmm_dask.results.parts import Memberships
from wdcmm_dask.results.sampling import sample_table
from wdcmm_dask.results.tables import (
    Tally,
    best_bridges,
    community_table,
    membership_table,
    sweep_table,
    tally,
)
from wdcmm_dask.spec.options import FitOptions
from wdcmm_dask.spec.results import FORMAT_VERSION

#: What run.json says where a method brings no such evidence.
_NO_EVIDENCE = {
    **dict.fromkeys(("eigenvalues", "residuals", "noise_edge")),
    **{"refined_k": [], "converged": True, "passes": 0},
}


def assemble(
    graph: LoadedGraph, solution: Solution, options: FitOptions, previous: Contents | None
) -> Contents:
    matrix, kind = graph.matrix, graph.nodes.kind
    runner, fit = matrix.runner, solution.fit
    totals: Tally = reduce(operator.add, runner.collect(tally, solution.rows, fit=fit))
    order = np.lexsort((-totals.mass.round(3), -totals.members))
    alignment = previous and align(graph, solution.rows, fit.renumbered(order), previous)
    order = order[alignment.order] if alignment else order
    fit = fit.renumbered(order)

    starts = matrix.starts[:-1].tolist()
    made = runner.map(
        membership_table, solution.rows, graph.nodes.ids, matrix.degrees, starts, fit=fit, kind=kind
    )
    tables, notable = runner.unzip(made, 2)
    notable = runner.gather(notable)
    run = _describe(graph, solution, options, totals, order)
    if alignment:
        run |= {"previous": alignment.report, "warnings": run["warnings"] + alignment.warnings}
    return Contents(
        run,
        community_table(totals.members[order], totals.mass[order], notable),
        sweep_table(solution.sweep),
        sample_table(matrix, tables, best_bridges(notable), solution.cone, order),
        Memberships(runner, tables),
    )


def _describe(
    graph: LoadedGraph, solution: Solution, options: FitOptions, totals: Tally, order: np.ndarray
) -> dict[str, Any]:
    nodes, k = graph.matrix.nodes, solution.fit.k
    column_sums = totals.mass + totals.unassigned / k
    warnings = graph.warnings + solution.warnings
    if empty := int(np.count_nonzero(totals.members == 0)):
        warnings.append(f"No node belongs to {empty} of the {k} communities. Lower --k.")
    if totals.unassigned:
        warnings.append(
            f"No community reaches {totals.unassigned:,} of the {nodes:,} nodes, so they are "
            "unassigned. They have no edge, or their component is tiny or needs a higher --k."
        )
    return {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "method": options.method,
        "k": k,
        "modularity": solution.sweep[k],
        "structure": solution.structure,
        "nodes": nodes,
        "edges": graph.edges,
        "unassigned": totals.unassigned,
        "mixed_fraction": totals.mixed / nodes,
        "pure_fraction": totals.pure / nodes,
        "balance": max(0.0, float(column_sums.min() / column_sums.max())),
        **_NO_EVIDENCE | solution.evidence,
        "block_matrix": solution.fit.block_matrix[np.ix_(order, order)].tolist(),
        "overlap": totals.overlap[np.ix_(order, order)].tolist(),
        "warnings": warnings,
        "options": options.as_dict() | {"k": options.k_as_given} | asdict(graph.options),
        "input": graph.input,
        "previous": None,
        "resumed": [],
        "seconds": {},
        "parts": [],
    }
