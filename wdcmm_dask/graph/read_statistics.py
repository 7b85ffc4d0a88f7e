"""What became of every row that was read."""

from collections import Counter
from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.edges import clean
from wdcmm_dask.edges.plan import ReadPlan
from wdcmm_dask.engine.runner import Runner
from wdcmm_dask.errors import InputError
from wdcmm_dask.graph.chunk import ChunkSummary
from wdcmm_dask.graph.nodes import Nodes
from wdcmm_dask.graph.shuffle import BlockSummary, total
from wdcmm_dask.kernels.csr import SMALLEST_WEIGHT
from wdcmm_dask.spec.options import ReadOptions

#: Ten thousand files with one fault need not be named one by one.
_MOST_FILE_WARNINGS = 3
#: Up to this part of the pairs may be too light to hold. They are counted, and left out.
_MOST_NEGLIGIBLE = 0.1


def check_rows(chunks: list[ChunkSummary], plan: ReadPlan, options: ReadOptions) -> None:
    rows: Counter[str] = Counter()
    for chunk in chunks:
        rows.update(chunk.rows)
    for each in plan.inputs:
        if each.stated and each.stated.rows != rows[each.origin]:
            raise InputError(
                f"{each.origin} declares {each.stated.rows:,} entries, but has "
                f"{rows[each.origin]:,}. If it was cut short, write it again."
            )
    faults = [fault for chunk in chunks for fault in chunk.faults]
    if faults and options.invalid == "error":
        raise clean.refusal(faults, rows.total() - total(chunks, "filtered"))
    if any(any(chunk.layers.values()) for chunk in chunks):
        return
    if total(chunks, "edges"):
        reason = "every weight is zero. Check --weight, or use --unweighted"
    elif total(chunks, "dropped_loops"):
        reason = "every row joins a node to itself. Check --source and --target"
    else:
        reason = "no row is left. Check the columns, their values, and any --filter"
    raise InputError(f"{', '.join(plan.names)} has no edges: {reason}.")


def check_nodes(nodes: Nodes, count: int, plan: ReadPlan, runner: Runner) -> None:
    shapes = [each.stated.shape for each in plan.inputs if each.stated]
    if len(shapes) < len(plan.inputs):
        return
    sizes = np.max(shapes, axis=0).tolist()
    if nodes.is_directed:
        ends = [end for each in runner.collect(first_and_last, nodes.ids) for end in each]
        is_wrong = nodes.columns[0].is_text or min(ends) < 1 or max(ends) > sizes[0]
    else:
        is_wrong = count != (sum(sizes) if nodes.sides else sizes[0])
    if is_wrong:
        raise InputError(
            f"{', '.join(plan.names)} has ids outside 1 to "
            f"{' by '.join(f'{size:,}' for size in dict.fromkeys(sizes))}, the size that it "
            "declares. Correct it, or remove its first lines to read it as a plain edge list."
        )


def first_and_last(ids: pa.Array) -> tuple[Any, Any]:
    return ids[0].as_py(), ids[-1].as_py()


def describe_input(
    plan: ReadPlan, chunks: list[ChunkSummary], blocks: list[BlockSummary], edges: int
) -> dict[str, Any]:
    """Account for every row: rows = edges + merged + the sum of dropped."""
    faults, columns = [fault for chunk in chunks for fault in chunk.faults], plan.columns
    invalid = {
        cause: sum(fault.rows for fault in faults if fault.cause == cause)
        for cause in (clean.MISSING_ID, clean.INVALID_WEIGHT)
    }
    return {
        "paths": plan.names,
        "formats": sorted({each.format for each in plan.inputs}),
        "columns": {
            "source": columns.source,
            "target": list(columns.targets) or columns.target,
            "weight": columns.weight,
            **({"layer": columns.layer} if columns.layer else {}),
        },
        "rows": sum(chunk.rows.total() for chunk in chunks),
        "skipped_lines": total(chunks, "skipped_lines"),
        # The edges that several layers have for one pair are merged too.
        "merged": total(blocks, "merged_rows") + total(blocks, "pairs") - edges,
        "dropped": {
            "filtered": total(chunks, "filtered"),
            **invalid,
            **({"empty_target": total(chunks, "empty_targets")} if columns.targets else {}),
            "self_loop": total(chunks, "dropped_loops"),
            "zero_weight": total(blocks, "zero_pairs"),
            "negligible_weight": total(blocks, "too_light_pairs"),
        },
    }


def check_weights(blocks: list[BlockSummary], unit: float, plan: ReadPlan) -> None:
    """Refuse weights of which none is left, or of which many are too light to hold."""
    names, light = ", ".join(plan.names), total(blocks, "too_light_pairs")
    if light > _MOST_NEGLIGIBLE * (pairs := light + total(blocks, "pairs")):
        raise InputError(
            f"{light:,} of the {pairs:,} pairs in {names} would be lost, since they weigh under "
            f"{SMALLEST_WEIGHT:g} of the largest weight, {unit:g}. If smaller means stronger, as "
            "with e-values and p-values, give their negative logarithms as the weights. If not, "
            "check the largest weights, or leave the lightest rows out with --filter."
        )
    if not pairs:
        raise InputError(
            f"{names} has no edges: the weights of every pair come to zero. Check --weight and "
            "--duplicates, or use --unweighted."
        )


def input_warnings(plan: ReadPlan, report: dict[str, Any]) -> list[str]:
    warnings = [warning for each in plan.inputs for warning in each.warnings][:_MOST_FILE_WARNINGS]
    if unused := plan.columns.unused:
        warnings.append(
            "No column's name says that it is the weight, so every row counts as 1. If it is "
            f"{' or '.join(map(repr, unused))}, say so with --weight."
        )
    dropped = report["dropped"]
    if invalid := dropped[clean.MISSING_ID] + dropped[clean.INVALID_WEIGHT]:
        warnings.append(f"Rows left out for a missing id or an invalid weight: {invalid:,}.")
    return warnings
