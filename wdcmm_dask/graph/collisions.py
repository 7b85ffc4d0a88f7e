"""Noticing that the two columns may hold two kinds of node, whose ids collide."""

import re
from collections.abc import Sequence

import numpy as np

from wdcmm_dask.edges.plan import ReadPlan
from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.graph.chunk import ChunkSummary
from wdcmm_dask.graph.nodes import Nodes
from wdcmm_dask.graph.numbering import SOURCE, TARGET
from wdcmm_dask.graph.read_statistics import total

#: Words in the names of columns. Those on one line may name the same kind of node.
_KINDS = [
    set(line.split())
    for line in (
        "user customer client member person student patient author actor reader account player",
        "item product sku movie film book song track game article asin listing",
        "document doc paper post page video",
        "word term token tag keyword topic category genre skill",
        "order basket session invoice transaction visit",
        "merchant shop store business restaurant venue location company",
        "gene protein",
        "cell sample disease drug",
        "course event group club",
    )
]
#: A range of ids is plainly shorter than the other if it spans under this part of all of them.
_SHORTER, _LEAST_IDS = 0.75, 10


def collision_warnings(
    plan: ReadPlan, chunks: Sequence[ChunkSummary], nodes: Nodes, roles: Parts, runner: Runner
) -> list[str]:
    counts = np.array(runner.collect(_count, roles))
    if not (both := int(counts[:, 3].sum())):
        return []
    names = plan.inputs[0].columns.names[:2]
    one, other = map(_kinds_in, names)
    # A list that always has the lower id first is half of a symmetric matrix.
    is_half = total(chunks, "ascending") in (0, total(chunks, "edges"))
    if one and other and one.isdisjoint(other):
        reason = "Their names suggest"
    elif not is_half and not nodes.columns[0].is_text and _is_one_range_short(counts):
        reason = "Their ranges, of very different size, suggest"
    else:
        return []
    return [
        f"{both:,} ids occur in both {names[0]!r} and {names[1]!r}, and each was read as one node. "
        f"{reason} two kinds of node. If so, add --bipartite."
    ]


def _kinds_in(name: str) -> set[int]:
    words = re.findall("[A-Z]?[a-z]+|[A-Z]+", name)
    stems = {word.lower().removesuffix("id").removesuffix("s") for word in words}
    stems |= {word.lower() for word in words}
    return {number for number, kind in enumerate(_KINDS) if kind & stems}


def _count(roles: np.ndarray) -> list[int]:
    """The ids; those that are a source, a target and both; and where each of the two ends."""
    sources, targets = (np.flatnonzero(roles & role) for role in (SOURCE, TARGET))
    both = np.count_nonzero(roles == SOURCE | TARGET)
    ends = (int(own[-1]) + 1 if len(own) else 0 for own in (sources, targets))
    return [len(roles), len(sources), len(targets), int(both), *ends]


def _is_one_range_short(counts: np.ndarray) -> bool:
    """Whether one column all but fills the start of the other's range, as row numbers would."""
    ids, sources, targets, both = counts[:, :4].sum(axis=0)
    fewer, ends = min(sources, targets), counts[:, 4 + (targets < sources)]
    span = ((counts[:, 0].cumsum() - counts[:, 0] + ends) * (ends > 0)).max()
    return fewer >= _LEAST_IDS and span <= _SHORTER * ids and min(fewer / span, both / fewer) > 0.7
