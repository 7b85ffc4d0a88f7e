"""From an edge list to row blocks: read, number the ids, shuffle the edges, compress.

The client sees counts and one id for each block. Ids and edges move between workers only.
"""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.edges.ids import Spelling, result_type, working_type
from wdcmm_dask.edges.plan import ReadPlan
from wdcmm_dask.engine.allocator import return_freed_memory
from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.errors import InputError
from wdcmm_dask.footprint import Footprint, Size, least_blocks, least_tasks, make_room
from wdcmm_dask.graph import read_statistics
from wdcmm_dask.graph.chunk import ChunkSummary, read_chunk
from wdcmm_dask.graph.graph import LoadedGraph
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.graph.nodes import Nodes
from wdcmm_dask.graph.numbering import choose_splitters, cut_ids, merge_ids
from wdcmm_dask.graph.read_statistics import total
from wdcmm_dask.graph.routing import BlockSummary, build_block, group_bits, route_edges
from wdcmm_dask.graph.spelling import needed_spelling
from wdcmm_dask.graph.two_kinds import check_one_kind
from wdcmm_dask.spec.options import MAX_NODES, FitOptions, ReadOptions

#: Up to this many nonzeros, a graph is one block.
ONE_BLOCK_NONZEROS = 1_000_000
#: The usual size of a block, which grows once there would be more than `_MANY_BLOCKS`.
BLOCK_NONZEROS = 10_000_000
_MANY_BLOCKS = 64
#: The least blocks on a cluster that may grow, and the nonzeros that are worth a further thread.
_LEAST_TO_SHARE, _WORTH_A_THREAD = 6, 2_500_000


def load_graph(
    plan: ReadPlan,
    options: ReadOptions,
    runner: Runner,
    fitting: FitOptions | None = None,
    spelling: Spelling | None = None,
) -> LoadedGraph:
    """Build the graph, unless the workers could not hold it, or could not do the `fitting`.

    Without a `spelling`, the ids are read as they are, and then again if they prove to need one.
    """
    plan.footprint.admit(runner)
    chunks, (samples, ids, local_edges) = _read_chunks(plan, options, spelling, runner)
    if not any(column.is_text for chunk in chunks for column in chunk.id_columns):
        # The pieces of a table from memory are copies of its rows.
        plan.chunks.clear()
    read_statistics.check_rows(chunks, plan, options)
    samples, ids, local_edges, filled = (
        [item for item, chunk in zip(items, chunks, strict=True) if chunk.id_columns]
        for items in (samples, ids, local_edges, chunks)
    )

    runner.workers.deal()
    entries = 2 * total(chunks, "edges")
    dtype = np.result_type(*{chunk.weight_type for chunk in chunks})
    sorting = _sorting(chunks, entries, dtype, runner)
    sorting.admit(runner)
    while True:
        nodes, roles, starts, rows, id_bytes = _number_nodes(
            runner, filled, samples, ids, sorting.tasks, options.sides
        )
        count, width = int(starts[-1]), len(nodes.ids)
        loaded_bytes = entries * (4 + min(dtype.itemsize, 4)) + 24 * count + id_bytes
        later = Footprint.fitting(Size(count, entries, width, loaded_bytes), fitting)
        # Blocks that suit the edges are too large where the nodes take most of the memory.
        if later.fits(runner) or (least := least_tasks(runner, later)) <= sorting.tasks:
            break
        replace(later, working=0, movable=0).check(runner)
        del nodes, roles, rows
        sorting = _sorting(chunks, entries, dtype, runner, least)
    is_text = any(each.is_text and not each.is_graph for each in plan.inputs)
    if not spelling and (spelling := needed_spelling(nodes, samples, options, is_text, runner)):
        del nodes, roles, rows, samples, ids, local_edges
        return load_graph(plan, options, runner, fitting, spelling)
    del samples, ids
    plan.chunks.clear()
    read_statistics.check_nodes(nodes, count, plan, runner)
    if options.bipartite is None and not options.directed:
        check_one_kind(plan, chunks, nodes, roles, runner)
    _tidy_up(runner, width)
    make_room(runner, int(sorting.movable), sorting, later)

    unit = max(chunk.largest_weight for chunk in chunks)
    shape = {"bits": group_bits(count, entries), "dtype": dtype}
    runner.meter.announce("dealing them to blocks")
    numbers = runner.exchange(rows, len(filled))
    parcels = runner.map(route_edges, numbers, local_edges, starts=starts, **shape)
    del local_edges, rows, numbers
    runner.meter.announce("sorting the blocks")
    spans, sides = list(pairwise(starts.tolist())), nodes.sides or [None] * width
    built = runner.map(
        build_block,
        runner.exchange(parcels, width),
        spans,
        sides,
        nodes=count,
        duplicates=options.duplicates,
        unit=unit,
        **shape,
    )
    del parcels
    summaries, blocks, degrees = runner.unzip(built, 3)
    del built
    parts: list[BlockSummary] = runner.gather(summaries)
    read_statistics.check_weights(parts, unit, plan)

    _tidy_up(runner, width)

    matrix = Matrix(
        runner,
        blocks,
        degrees,
        starts,
        unit,
        nonzeros=total(parts, "nonzeros"),
        linked_nodes=total(parts, "linked_nodes"),
        positive_weight=total(parts, "positive_weight"),
        negative_weight=total(parts, "negative_weight"),
        linked_sources=total(parts, "linked_sources"),
        loaded_bytes=total(parts, "size") + id_bytes,
        digest=f"{total(parts, 'digest') % 2**64:016x}",
    )
    report = read_statistics.describe_input(plan, chunks, parts)
    warnings = read_statistics.input_warnings(plan, report)
    return LoadedGraph(
        matrix,
        nodes,
        total(parts, "pairs"),
        options,
        report,
        warnings,
        plan.fingerprint,
    )


def before_restoring(
    graph: LoadedGraph, _: ReadPlan, __: ReadOptions, runner: Runner, fitting: FitOptions | None
) -> None:
    size = graph.matrix.size
    make_room(runner, size.loaded_bytes, Footprint.fitting(size, fitting))


def block_count(nonzeros: int, threads: int) -> int:
    """Blocks that fit in memory with ease, and keep every thread busy in each round."""
    if nonzeros <= ONE_BLOCK_NONZEROS:
        return 1
    wanted = max(1, round(nonzeros / BLOCK_NONZEROS))
    if wanted > _MANY_BLOCKS:
        # The shuffle makes a task for every chunk and block.
        wanted = round((wanted * _MANY_BLOCKS) ** 0.5)
    return min(-(-wanted // threads) * threads, -(-4 * nonzeros // ONE_BLOCK_NONZEROS))


def useful_threads(nonzeros: int) -> int:
    """Return how many threads an adaptive cluster is asked for."""
    return min(block_count(nonzeros, _LEAST_TO_SHARE), nonzeros // _WORTH_A_THREAD)


def _sorting(
    chunks: list[ChunkSummary], entries: int, weights: np.dtype, runner: Runner, least: int = 1
) -> Footprint:
    """The memory that it takes, in as many blocks as suit the workers."""
    ids, threads = (total(chunks, "ids"), total(chunks, "id_bytes")), runner.workers.threads
    # A worker that joins later can only take whole blocks.
    slots = threads * (-(-_LEAST_TO_SHARE // threads) if runner.workers.may_grow else 1)
    blocks = block_count(entries, slots)
    if (workers := len(runner.workers.capacities)) > 1:
        # Each block costs the scheduler a task in every step, and one for each worker in a shuffle.
        blocks = min(blocks, -(-blocks // (2 * slots)) * slots)
    least = max(least, least_blocks(runner, Footprint.sorting(entries, weights, 1, *ids), entries))
    blocks = blocks if blocks >= least else -(-least // threads) * threads
    return Footprint.sorting(entries, weights, blocks, *ids, workers)


def _tidy_up(runner: Runner, blocks: int) -> None:
    """The next step's arrays would not fit in the holes that this one has left."""
    if blocks > 1:
        runner.workers.run(return_freed_memory)


def _read_chunks(
    plan: ReadPlan, options: ReadOptions, spelling: Spelling | None, runner: Runner
) -> tuple[list[ChunkSummary], list[Parts]]:
    spelling = spelling or Spelling()
    # A reference must be an argument of its own.
    shared = {"spelling": replace(spelling, variants=None), "variants": spelling.variants}

    def read(text_ids: bool) -> tuple[list[ChunkSummary], list[Parts]]:
        runner.meter.announce("reading the rows")
        made = runner.map(read_chunk, plan.chunks, options=options, text_ids=text_ids, **shared)
        summaries, *rest = runner.unzip(made, 4)
        del made
        return runner.gather(summaries), rest

    chunks, rest = read(text_ids=False)
    # A single id such as 007, anywhere, makes text of all the others.
    any_text = any(column.is_text for chunk in chunks for column in chunk.id_columns)
    if any_text and any(chunk.guessed for chunk in chunks):
        del rest
        return read(text_ids=True)
    return chunks, rest


def _number_nodes(
    runner: Runner,
    chunks: list[ChunkSummary],
    samples: Parts,
    ids: Parts,
    blocks: int,
    sides: str | None,
) -> tuple[Nodes, Parts, np.ndarray, Parts, int]:
    """The id table, the ids' roles, the blocks' first rows, their rows by chunk, the ids' bytes."""
    columns = list({(c.stored, c.working): c for each in chunks for c in each.id_columns}.values())
    kind = working_type(columns)
    ends = [2 * chunk.edges for chunk in chunks]
    splitters = []
    if blocks > 1:
        splitters = runner.gather(runner.call(choose_splitters, samples, ends, kind, blocks))

    width = len(splitters) + 1
    runner.meter.announce("numbering the nodes")
    slices = runner.map(cut_ids, ids, splitters=splitters, kind=kind)
    merged = runner.map(merge_ids, runner.exchange(slices, width), two_sided=bool(sides))
    del slices
    block_ids, roles, rows = runner.unzip(merged, 3)
    del merged
    sizes, id_bytes, firsts, lasts = zip(*runner.collect(_extent, block_ids), strict=True)
    if sum(sizes) > MAX_NODES:
        raise InputError(
            f"The graph has {sum(sizes):,} nodes, and the limit is {MAX_NODES:,}. "
            "Filter the edges, or split the graph."
        )
    kind = result_type(columns, firsts[0], lasts[-1])
    nodes = Nodes(
        block_ids, splitters, columns, kind, roles if sides else None, sides == "directed"
    )
    return nodes, roles, np.cumsum([0, *sizes]), rows, sum(id_bytes)


def _extent(ids: pa.Array) -> tuple[int, int, Any, Any]:
    return len(ids), ids.nbytes, ids[0].as_py(), ids[-1].as_py()
