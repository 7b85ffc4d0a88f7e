"""From an edge list to row blocks: read, number the ids, shuffle the edges, compress.

The client sees counts and one id for each block. Ids and edges move between workers only.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.edges import clean
from wdcmm_dask.edges.ids import result_type, working_type
from wdcmm_dask.edges.plan import ReadPlan
from wdcmm_dask.errors import InputError
from wdcmm_dask.graph.block import BlockSummary, build_block
from wdcmm_dask.graph.chunk import ChunkSummary, read_chunk, route_edges
from wdcmm_dask.graph.graph import LoadedGraph
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.graph.memory import Footprint
from wdcmm_dask.graph.nodes import Nodes
from wdcmm_dask.graph.numbering import choose_splitters, cut_ids, merge_ids
from wdcmm_dask.kernels.csr import SMALLEST_WEIGHT
from wdcmm_dask.options import ReadOptions
from wdcmm_dask.runner import Parts, Runner

MAX_NODES = 2**31 - 1
#: Up to this many nonzeros, a graph is one block.
ONE_BLOCK_NONZEROS = 1_000_000
#: The usual size of a block, which grows once there would be more than `_MANY_BLOCKS`.
BLOCK_NONZEROS = 10_000_000
_MANY_BLOCKS = 64


def load_graph(plan: ReadPlan, options: ReadOptions, runner: Runner) -> LoadedGraph:
    """Build the graph, unless the workers could not hold it."""
    chunk_rows = max(sum(piece.rows for piece in chunk) for chunk in plan.chunks)
    Footprint(0, 0, len(plan.chunks), chunk_rows).check(runner)
    read = runner.map(read_chunk, plan.chunks, keep_loops=options.self_loops == "keep")
    summaries, samples, ids, local_edges = runner.unzip(read, 4)
    del read
    chunks: list[ChunkSummary] = runner.gather(summaries)
    _check_rows(chunks, plan, options)
    samples, ids, local_edges, filled = (
        [item for item, chunk in zip(items, chunks, strict=True) if chunk.id_columns]
        for items in (samples, ids, local_edges, chunks)
    )

    nodes, starts, rows = _number_nodes(runner, filled, samples, ids)
    Footprint(int(starts[-1]), 2 * _total(chunks, "edges"), len(nodes.ids)).check(runner)
    unit = max(chunk.largest_weight for chunk in chunks)
    dtype = np.result_type(*{chunk.weight_type for chunk in chunks})
    travel = len(runner.capacities) > 1
    parcels = runner.map(route_edges, local_edges, rows, starts=starts, dtype=dtype, travel=travel)
    del ids, local_edges, rows
    parcels = runner.unzip(parcels, len(nodes.ids))
    bounds = starts.tolist()
    built = runner.map(
        build_block, parcels, bounds[:-1], bounds[1:], duplicates=options.duplicates, unit=unit
    )
    del parcels
    summaries, blocks, degrees = runner.unzip(built, 3)
    del built
    parts: list[BlockSummary] = runner.gather(summaries)

    matrix = Matrix(
        runner,
        blocks,
        degrees,
        starts,
        unit,
        nonzeros=_total(parts, "nonzeros"),
        linked_nodes=_total(parts, "linked_nodes"),
        positive_weight=_total(parts, "positive_weight"),
        negative_weight=_total(parts, "negative_weight"),
    )
    if not matrix.nonzeros:
        raise InputError(
            f"{', '.join(plan.names)} has no edges: the weights of every pair come to zero. "
            "Check --weight and --duplicates, or use --unweighted."
        )
    report = _report(plan, chunks, parts)
    return LoadedGraph(
        matrix,
        nodes,
        _total(parts, "pairs"),
        options,
        report,
        _warnings(plan, report),
        plan.fingerprint,
    )


def block_count(nonzeros: int, threads: int) -> int:
    """Blocks that fit in memory with ease, and keep every thread busy in each round."""
    if nonzeros <= ONE_BLOCK_NONZEROS:
        return 1
    wanted = -(-nonzeros // BLOCK_NONZEROS)
    if wanted > _MANY_BLOCKS:
        # The shuffle makes a task for every chunk and block.
        wanted = round((wanted * _MANY_BLOCKS) ** 0.5)
    return min(-(-wanted // threads) * threads, -(-4 * nonzeros // ONE_BLOCK_NONZEROS))


def _number_nodes(
    runner: Runner, chunks: list[ChunkSummary], samples: Parts, ids: Parts
) -> tuple[Nodes, np.ndarray, list[Parts]]:
    """The id table, the blocks' first rows, and for each chunk its ids' rows in each block."""
    columns = list({(c.stored, c.working): c for each in chunks for c in each.id_columns}.values())
    kind = working_type(columns)
    ends = [2 * chunk.edges for chunk in chunks]
    blocks = block_count(sum(ends), runner.threads)
    splitters = []
    if blocks > 1:
        splitters = runner.gather(runner.call(choose_splitters, samples, ends, kind, blocks))

    slices = runner.unzip(
        runner.map(cut_ids, ids, splitters=splitters, kind=kind), len(splitters) + 1
    )
    block_ids, rows = runner.unzip(runner.map(merge_ids, slices), 2)
    del slices
    rows = runner.unzip(rows, len(chunks))
    sizes, firsts, lasts = zip(*runner.collect(_extent, block_ids), strict=True)
    if sum(sizes) > MAX_NODES:
        raise InputError(
            f"The graph has {sum(sizes):,} nodes, and the limit is {MAX_NODES:,}. "
            "Filter the edges, or split the graph."
        )
    nodes = Nodes(block_ids, splitters, columns, result_type(columns, firsts[0], lasts[-1]))
    return nodes, np.cumsum([0, *sizes]), rows


def _extent(ids: pa.Array) -> tuple[int, Any, Any]:
    return len(ids), ids[0].as_py(), ids[-1].as_py()


def _check_rows(chunks: list[ChunkSummary], plan: ReadPlan, options: ReadOptions) -> None:
    faults = [fault for chunk in chunks for fault in chunk.faults]
    if faults and options.invalid == "error":
        raise clean.refusal(faults)
    if any(chunk.largest_weight for chunk in chunks):
        return
    if _total(chunks, "edges"):
        reason = "every weight is zero. Check --weight, or use --unweighted"
    elif _total(chunks, "dropped_loops"):
        reason = "every row joins a node to itself. Check --source and --target"
    else:
        reason = "no row is left. Check the columns, their values, and any --filter"
    raise InputError(f"{', '.join(plan.names)} has no edges: {reason}.")


def _report(
    plan: ReadPlan, chunks: list[ChunkSummary], blocks: list[BlockSummary]
) -> dict[str, Any]:
    """Account for every row: rows = edges + merged + the sum of dropped."""
    faults = [fault for chunk in chunks for fault in chunk.faults]
    invalid = {
        cause: sum(fault.rows for fault in faults if fault.cause == cause)
        for cause in (clean.MISSING_ID, clean.INVALID_WEIGHT)
    }
    return {
        "paths": plan.names,
        "columns": {role: getattr(plan.columns, role) for role in ("source", "target", "weight")},
        "rows": _total(chunks, "rows"),
        "merged": _total(blocks, "merged_rows"),
        "dropped": {
            "filtered": _total(chunks, "filtered"),
            **invalid,
            "self_loop": _total(chunks, "dropped_loops"),
            "zero_weight": _total(blocks, "zero_pairs"),
            "negligible_weight": _total(blocks, "too_light_pairs"),
        },
    }


def _warnings(plan: ReadPlan, report: dict[str, Any]) -> list[str]:
    warnings = []
    if plan.columns.unused:
        warnings.append(
            "No column is called 'weight', so every row counts as 1. If the weight is "
            f"{' or '.join(map(repr, plan.columns.unused))}, say so with --weight."
        )
    dropped = report["dropped"]
    if invalid := dropped[clean.MISSING_ID] + dropped[clean.INVALID_WEIGHT]:
        warnings.append(f"Rows left out for a missing id or an invalid weight: {invalid:,}.")
    if negligible := dropped["negligible_weight"]:
        warnings.append(
            f"Pairs left out for weighing under {SMALLEST_WEIGHT:g} of the largest weight: "
            f"{negligible:,}. Check the largest weights, or use their logarithms."
        )
    return warnings


def _total(summaries: Sequence[Any], name: str) -> Any:
    return sum(getattr(summary, name) for summary in summaries)
