"""From an edge list to row blocks: read, number the ids, shuffle the edges, compress.

The client sees counts and one id for each block. Ids and edges move between workers only.
"""

from dataclasses import replace
from itertools import pairwise, product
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
from wdcmm_dask.graph.bipartite_check import check_one_kind
from wdcmm_dask.graph.chunk import ChunkSummary, check_layer_count, layer_name, read_chunk
from wdcmm_dask.graph.graph import LoadedGraph
from wdcmm_dask.graph.layers import Layer, sum_as_given
from wdcmm_dask.graph.nodes import Nodes
from wdcmm_dask.graph.numbering import choose_splitters, cut_ids, merge_ids
from wdcmm_dask.graph.shuffle import as_matrix, build_block, group_bits, route_edges, total
from wdcmm_dask.graph.spelling import needed_spelling
from wdcmm_dask.spec.options import MAX_NODES, FitOptions, ReadOptions

#: Up to this many nonzeros, a graph is one block.
ONE_BLOCK_NONZEROS = 1_000_000
#: The usual size of a block, which grows once there would be more than `_MANY_BLOCKS`.
BLOCK_NONZEROS = 10_000_000
_MANY_BLOCKS = 64
#: The least blocks on a cluster that may grow, and the nonzeros that are worth a further thread.
_LEAST_TO_SHARE, WORTH_A_THREAD = 6, 2_500_000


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
    units = _largest_weights(plan, options, chunks)
    entries = 2 * total(chunks, "edges")
    dtype = np.result_type(*{chunk.weight_type for chunk in chunks})
    sorting = _sort_footprint(chunks, entries, dtype, runner)
    sorting.admit(runner)
    while True:
        nodes, roles, starts, rows, id_bytes = _number_nodes(
            runner, filled, samples, ids, sorting.tasks, options.sides, plan.columns.ids
        )
        count, width = int(starts[-1]), len(nodes.ids)
        loaded_bytes = entries * (4 + min(dtype.itemsize, 4)) + 24 * count * len(units)
        # Layers are held beside their plain sum and their weighted one.
        loaded_bytes = loaded_bytes * (3 if options.has_layers else 1) + id_bytes
        later = Footprint.fitting(Size(count, entries, width, loaded_bytes), fitting)
        # Blocks that suit the edges are too large where the nodes take most of the memory.
        if later.fits(runner) or (least := least_tasks(runner, later)) <= sorting.tasks:
            break
        replace(later, working=0, movable=0).check(runner)
        del nodes, roles, rows
        sorting = _sort_footprint(chunks, entries, dtype, runner, least)
    is_text = any(each.is_text and not each.is_graph for each in plan.inputs)
    if not spelling and (spelling := needed_spelling(nodes, samples, options, is_text, runner)):
        del nodes, roles, rows, samples, ids, local_edges
        return load_graph(plan, options, runner, fitting, spelling)
    del samples, ids
    plan.chunks.clear()
    read_statistics.check_nodes(nodes, count, plan, runner)
    if options.bipartite is None and not options.directed:
        check_one_kind(plan, chunks, nodes, roles, runner)
    _release_memory(runner, width)
    make_room(runner, int(sorting.movable), sorting, later)

    shape = {"bits": group_bits(count, entries), "dtype": dtype}
    runner.meter.announce("dealing them to blocks")
    numbers, parcels = runner.exchange(rows, len(filled)), {}
    for name in units:
        shared = {"layer": name, "starts": starts} | shape
        parcels[name] = runner.map(route_edges, numbers, local_edges, **shared)
    del local_edges, rows, numbers
    runner.meter.announce("sorting the blocks")
    spans, kinds = list(pairwise(starts.tolist())), nodes.sides or [None] * width
    shape |= {"nodes": count, "duplicates": options.duplicates}
    layers, parts = [], []
    for name, unit in units.items():
        sent = runner.exchange(parcels.pop(name), width)
        built = runner.map(build_block, sent, spans, kinds, unit=unit, **shape)
        del sent
        matrix, summaries = as_matrix(runner, built, starts, unit)
        layers.append(Layer(name, matrix, edges := total(summaries, "pairs")))
        parts += summaries
    read_statistics.check_weights(parts, max(units.values()), plan)
    if options.has_layers:
        matrix, edges = sum_as_given(layers)
    _release_memory(runner, width)

    matrix = replace(matrix, loaded_bytes=matrix.loaded_bytes + id_bytes)
    report = read_statistics.describe_input(plan, chunks, parts, edges)
    warnings = read_statistics.input_warnings(plan, report)
    kept = tuple(layers) if options.has_layers else ()
    told = report, warnings, plan.fingerprint
    return LoadedGraph(matrix, nodes, edges, options, *told, kept, plan.within)


def _largest_weights(
    plan: ReadPlan, options: ReadOptions, chunks: list[ChunkSummary]
) -> dict[str, float]:
    """Return each layer's largest weight. Named layers keep their order, even without rows."""
    targets = options.targets if len(options.targets) > 1 else [""]
    names = [layer_name(*pair) for pair in product(plan.layer_names or [""], targets)]
    if plan.columns.layer:
        names = sorted({name for chunk in chunks for name in chunk.layers})
    check_layer_count(names)
    return {name: max(chunk.layers.get(name, 0) for chunk in chunks) or 1.0 for name in names}


def before_restoring(
    graph: LoadedGraph, _: ReadPlan, __: ReadOptions, runner: Runner, fitting: FitOptions | None
) -> None:
    size = graph.matrix.size
    make_room(runner, size.loaded_bytes, Footprint.fitting(size, fitting))


def block_count(nonzeros: int, threads: int) -> int:
    """Return a number of blocks that fit in memory with ease, and keep every thread busy."""
    if nonzeros <= ONE_BLOCK_NONZEROS:
        return 1
    wanted = max(1, round(nonzeros / BLOCK_NONZEROS))
    if wanted > _MANY_BLOCKS:
        # The shuffle makes a task for every chunk and block.
        wanted = round((wanted * _MANY_BLOCKS) ** 0.5)
    return min(-(-wanted // threads) * threads, -(-4 * nonzeros // ONE_BLOCK_NONZEROS))


def useful_threads(nonzeros: int) -> int:
    """Return how many threads an adaptive cluster is asked for."""
    return min(block_count(nonzeros, _LEAST_TO_SHARE), nonzeros // WORTH_A_THREAD)


def _sort_footprint(
    chunks: list[ChunkSummary], entries: int, weights: np.dtype, runner: Runner, least: int = 1
) -> Footprint:
    """Return the footprint of sorting the edges, in as many blocks as suit the workers."""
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


def _release_memory(runner: Runner, blocks: int) -> None:
    """Return freed memory to the system, since the next step's arrays would not fit its holes."""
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
        pieces, kinds = zip(*product(plan.chunks, range(1, len(plan.columns.ids))), strict=True)
        made = runner.map(read_chunk, pieces, kinds, options=options, text_ids=text_ids, **shared)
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
    kinds: list[str],
) -> tuple[Nodes, Parts, np.ndarray, Parts, int]:
    """Return the id table, id roles, block starts, each chunk's rows, and the ids' bytes."""
    columns = list({(c.stored, c.working): c for each in chunks for c in each.id_columns}.values())
    kind = working_type(columns)
    ends = [2 * chunk.edges for chunk in chunks]
    splitters = []
    if blocks > 1:
        splitters = runner.gather(runner.call(choose_splitters, samples, ends, kind, blocks))

    width = len(splitters) + 1
    runner.meter.announce("numbering the nodes")
    slices = runner.map(cut_ids, ids, splitters=splitters, kind=kind)
    targets = [chunk.kind for chunk in chunks] if sides else None
    merged = runner.map(merge_ids, runner.exchange(slices, width), targets=targets)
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
    of_sides = roles if sides else None, sides == "directed", tuple(kinds)
    nodes = Nodes(block_ids, splitters, columns, kind, *of_sides)
    return nodes, roles, np.cumsum([0, *sizes]), rows, sum(id_bytes)


def _extent(ids: pa.Array) -> tuple[int, int, Any, Any]:
    return len(ids), ids.nbytes, *read_statistics.first_and_last(ids)
