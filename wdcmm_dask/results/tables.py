"""The tables of a result, made block by block on the workers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.arrow import as_arrow, as_flags, as_lists, as_numpy
from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.labels import even_spans
from wdcmm_dask.graph.nodes import Nodes, kind_names, twins
from wdcmm_dask.graph.numbering import converted
from wdcmm_dask.kernels.covers import highest_ranked
from wdcmm_dask.membership.model import volumes_of
from wdcmm_dask.membership.shares import Shares
from wdcmm_dask.membership.solution import Fitted
from wdcmm_dask.results.parts import as_table, share_columns, with_columns
from wdcmm_dask.spec.results import MIXED, PURE, SIDES

TYPICAL_NODES = 10
IN_ONE_TASK = 10_000


@dataclass(frozen=True, eq=False)
class Tally:
    """Counts and sums over some nodes, which add up across blocks."""

    members: np.ndarray
    #: For each community, the nodes whose largest share is in it.
    nodes: np.ndarray
    #: The members that are targets, and all nodes that are.
    target_members: np.ndarray
    targets: int
    mass: np.ndarray
    volumes: np.ndarray
    unassigned: int
    #: The unassigned nodes that have a positive edge.
    unreached: int
    mixed: int
    pure: int

    def renumbered(self, order: np.ndarray) -> "Tally":
        names = "members", "nodes", "target_members", "mass"
        ordered = {name: getattr(self, name)[order] for name in names}
        return replace(self, volumes=self.volumes[..., order], **ordered)

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*(mine + getattr(other, name) for name, mine in vars(self).items()))


def tally(rows: np.ndarray, block: Block, degrees: np.ndarray, fit: Fitted) -> Tally:
    shares = fit.memberships(rows)
    cover, largest = shares.cover, shares.largest
    of_targets = cover.communities[slice(0) if block.sides is None else block.sides[cover.rows] > 0]
    return Tally(
        members=np.bincount(cover.communities, minlength=fit.k),
        nodes=np.bincount(shares.labels + 1, minlength=fit.k + 1)[1:],
        target_members=np.bincount(of_targets, minlength=fit.k),
        targets=0 if block.sides is None else int(np.count_nonzero(block.sides)),
        mass=shares.mass(fit.k),
        volumes=volumes_of(shares, block, degrees, fit.k),
        unassigned=int(np.count_nonzero(~shares.assigned)),
        unreached=int(np.count_nonzero(degrees[0, ~shares.assigned])),
        mixed=int((largest <= MIXED).sum()),
        pure=int((largest >= PURE).sum()),
    )


def node_keys(runner: Runner, nodes: Nodes, id_type: pa.DataType, names: Sequence[str]) -> Parts:
    """Return each block's `node`, any `side` and, if the kinds of node have `names`, `kind`."""
    kinds = nodes.sides or [None] * len(nodes.ids)
    return runner.map(_key_table, nodes.ids, kinds, id_type=id_type, names=names)


def _key_table(
    ids: pa.Array, kinds: np.ndarray | None, id_type: pa.DataType, names: Sequence[str]
) -> pa.Table:
    columns = {"node": converted(ids, id_type)}
    if kinds is not None:
        columns["side"] = kind_names(np.minimum(kinds, 1), SIDES)
        columns |= {"kind": kind_names(kinds, names)} if names else {}
    return as_table(columns)


def membership_table(
    keys: pa.Table, shares: Shares, k: int, is_filled: bool, ancestors: np.ndarray | None
) -> pa.Table:
    """Return a block's memberships. With levels, `ancestors` has each community's at each one."""
    columns = share_columns(shares, k, is_filled)
    if ancestors is not None:
        ends = np.append(0, shares.assigned.cumsum()) * len(ancestors)
        columns["path"] = as_lists(ends, ancestors.T[shares.labels[shares.assigned]].ravel())
    return with_columns(keys, **columns)


def with_confidence(table: pa.Table, chances: np.ndarray) -> pa.Table:
    return table.append_column("confidence", as_arrow(chances, as_numpy(table["community"]) >= 0))


def list_block(
    rows: np.ndarray, keys: pa.Table, degrees: np.ndarray, block: Block, fit: Fitted, **form: Any
) -> tuple[pa.Table, pa.Table, np.ndarray]:
    """Return a block's memberships; its exemplars; and its best-connected highly mixed nodes, as
    rows of their numbers and their strengths. `form` is for `membership_table`.

    The exemplars are the nodes that may be named among a community's most typical, by their `rank`;
    or as its corner, with a rank of −1.
    """
    shares = fit.memberships(rows)
    assigned, labels, sides = shares.assigned, shares.labels, block.side_of_rows
    # Nodes are ranked by purity up to PURE, and then by strength.
    # Non-negative floats order as their bits do, so the two keys fit in one integer.
    purity = np.minimum(shares.largest, np.float32(PURE))
    strength = (degrees[0] + degrees[1]).astype(np.float32)
    ranks = purity.view(np.int32).astype(np.int64) << 32 | strength.view(np.int32)
    count = 1 + (block.sides is not None)
    typical = _most_typical(np.where(assigned, count * labels + sides, -1), ranks, count * fit.k)[1]
    corners = np.empty(0, int) if fit.corners is None else fit.corners - block.start
    here = np.flatnonzero((corners >= 0) & (corners < block.rows))
    named = np.concatenate([typical, corners[here]])
    exemplars = {
        "node": keys["node"].take(as_arrow(named)),
        "community": as_arrow(np.concatenate([labels[typical], here.astype(np.int32)])),
        "side": as_arrow(sides[named].astype(np.int32)),
        "rank": as_arrow(np.concatenate([ranks[typical], np.full(len(here), -1)])),
    }
    is_mixed = assigned & (purity <= MIXED)
    bridges = _most_typical(np.where(is_mixed, 0, -1), strength.view(np.int32), 1)[1]
    table = membership_table(keys, shares, fit.k, **form)
    return table, as_table(exemplars), np.array([bridges + block.start, strength[bridges]])


def strongest_bridges(parts: Sequence[np.ndarray]) -> np.ndarray:
    numbers, strengths = np.hstack(parts)
    return numbers[np.argsort(-strengths, kind="stable")[:TYPICAL_NODES]].astype(np.int64)


def community_table(runner: Runner, totals: Tally, exemplars: Parts) -> pa.Table:
    """Return the table of communities. Most nodes may be exemplars, so tasks share the work."""
    k = len(totals.members)
    spans = even_spans(k, min(len(exemplars), 1 + k // IN_ONE_TASK))
    own = [totals.renumbered(np.arange(*span)) for span in spans]
    pieces = runner.exchange(runner.map(_split_by_community, exemplars, spans=spans), len(spans))
    return pa.concat_tables(runner.collect(_community_rows, spans, own, pieces)).combine_chunks()


def _split_by_community(table: pa.Table, spans: Sequence[tuple[int, int]]) -> list[pa.Table]:
    numbers = as_numpy(table["community"])
    return [table.filter(as_flags((numbers >= low) & (numbers < high))) for low, high in spans]


def _community_rows(span: tuple[int, int], totals: Tally, parts: list[pa.Table]) -> pa.Table:
    # Among equal ranks, the sources come first whatever the layout.
    exemplars, members = pa.concat_tables(parts).sort_by("side"), totals.members
    ids, ranks = exemplars["node"].combine_chunks(), as_numpy(exemplars["rank"])
    communities, is_corner = as_numpy(exemplars["community"]) - span[0], ranks < 0
    offsets, typical = _most_typical(np.where(is_corner, -1, communities), ranks, len(members))
    # Where refinement has moved the corners, the most typical node stands in.
    corners = np.append(typical, 0)[offsets[:-1]]
    corners[communities[is_corner]] = np.flatnonzero(is_corner)
    columns = {
        "community": as_arrow(np.arange(*span, dtype=np.int32)),
        "members": as_arrow(members),
        "mass": as_arrow(totals.mass),
        "corner": ids.take(as_arrow(corners, (np.diff(offsets) > 0) | is_corner.any())),
        "typical": _id_lists(ids, offsets, typical),
    }
    if totals.targets:
        columns["source_members"] = as_arrow(members - totals.target_members)
        columns["target_members"] = as_arrow(totals.target_members)
        for number, side in enumerate(SIDES):
            own = np.where(is_corner | (as_numpy(exemplars["side"]) != number), -1, communities)
            columns[f"typical_{side}s"] = _id_lists(ids, *_most_typical(own, ranks, len(members)))
    return as_table(columns)


def _id_lists(ids: pa.Array, offsets: np.ndarray, rows: np.ndarray) -> pa.Array:
    return pa.ListArray.from_arrays(as_arrow(offsets.astype(np.int32)), ids.take(as_arrow(rows)))


def onward_flow(
    rows: np.ndarray, ids: pa.Array, degrees: np.ndarray, fit: Fitted, numbers: np.ndarray
) -> np.ndarray:
    """Return the weight that nodes send, by their communities' `numbers` as target and source."""
    count, labels = int(numbers.max()) + 1, fit.memberships(rows).labels
    senders = np.flatnonzero(twins(ids) & (labels[:-1] >= 0) & (labels[1:] >= 0))
    cells = numbers[labels[senders + 1]] * count + numbers[labels[senders]]
    return np.bincount(cells, degrees[:, senders].sum(axis=0), count**2).reshape(count, count)


def sweep_table(scores: dict[int, float]) -> pa.Table:
    ks, modularities = np.array(list(scores), np.int32), np.array(list(scores.values()))
    return as_table({"k": as_arrow(ks), "modularity": as_arrow(modularities)})


def _most_typical(labels: np.ndarray, ranks: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the offsets of each community, and its rows of highest rank."""
    best = highest_ranked(labels.astype(np.int32), ranks.astype(np.int64), k, TYPICAL_NODES)
    return np.append(0, (best >= 0).sum(axis=1).cumsum()), best[best >= 0].astype(np.int64)
