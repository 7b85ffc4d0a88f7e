"""Noticing that the two id columns may hold two kinds of node, whose ids collide."""

from collections.abc import Sequence

import numpy as np

from wdcmm_dask.edges.names import kinds_named
from wdcmm_dask.edges.plan import ReadPlan
from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.errors import InputError
from wdcmm_dask.graph.chunk import ChunkSummary
from wdcmm_dask.graph.nodes import Nodes
from wdcmm_dask.graph.numbering import SOURCE, TARGET
from wdcmm_dask.graph.shuffle import total

#: A range of ids is plainly shorter than the other if it spans under this part of all of them.
_SHORTER, _LEAST_IDS = 0.75, 10


def check_one_kind(
    plan: ReadPlan, chunks: Sequence[ChunkSummary], nodes: Nodes, roles: Parts, runner: Runner
) -> None:
    if all(each.is_graph or each.stated for each in plan.inputs):
        return
    counts = np.array(runner.collect(_count, roles))
    if not (both := int(counts[:, 3].sum())):
        return
    names = plan.inputs[0].columns.names[:2]
    one, other = map(kinds_named, names)
    # A list that always has the lower id first is half of a symmetric matrix.
    is_half = total(chunks, "ascending") in (0, total(chunks, "edges"))
    if one and other and one.isdisjoint(other):
        reason = "Their names suggest"
    elif not (one & other or is_half or nodes.columns[0].is_text) and _is_one_range_short(counts):
        reason = "Their ranges, of very different size, suggest"
    else:
        return
    raise InputError(
        f"{both:,} ids occur in both {names[0]!r} and {names[1]!r}. {reason} two kinds of node. If "
        "they are, give --bipartite; if an id is the same node in both, give --no-bipartite."
    )


def _count(roles: np.ndarray) -> list[int]:
    """Return the counts of ids, sources, targets and both; and where sources and targets end."""
    sources, targets = (np.flatnonzero(roles & role) for role in (SOURCE, TARGET))
    both = np.count_nonzero(roles == SOURCE | TARGET)
    ends = (int(own[-1]) + 1 if len(own) else 0 for own in (sources, targets))
    return [len(roles), len(sources), len(targets), int(both), *ends]


def _is_one_range_short(counts: np.ndarray) -> bool:
    """Return whether one column nearly fills the start of the other's range, as row numbers do."""
    ids, sources, targets, both = counts[:, :4].sum(axis=0)
    fewer, ends = min(sources, targets), counts[:, 4 + (targets < sources)]
    span = ((counts[:, 0].cumsum() - counts[:, 0] + ends) * (ends > 0)).max()
    return fewer >= _LEAST_IDS and span <= _SHORTER * ids and min(fewer / span, both / fewer) > 0.7
