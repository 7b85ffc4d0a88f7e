"""The tables of a result, made block by block on the workers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import pyarrow as pa

from wdcmm_dask.arrow import as_arrow, as_lists, as_numpy
from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.graph.block import Block
from wdcmm_dask.graph.labels import cut, even_spans
from wdcmm_dask.graph.nodes import kind_names, twins
from wdcmm_dask.graph.numbering import converted
from wdcmm_dask.kernels.covers import highest_ranked
from wdcmm_dask.membership.model import volumes_of
from wdcmm_dask.membership.shares import Shares
from wdcmm_dask.membership.solution import Fitted
from wdcmm_dask.results.parts import share_columns
from wdcmm_dask.spec.results import MIXED, PURE, SIDES, TABLES

TYPICAL_NODES = 10
_IN_ONE_TASK = 10_000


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


@dataclass(frozen=True, eq=False)
class Exemplars:
    """Nodes that may be named as a community's corner or among its most typical."""

    ids: pa.Array
    communities: np.ndarray
    sides: np.ndarray
    #: Larger is more typical; a corner has −1.
    ranks: np.ndarray
    #: The numbers of the best-connected highly mixed nodes, and their strengths.
    bridges: np.ndarray
    strengths: np.ndarray

    def among(self, span: tuple[int, int]) -> "Exemplars":
        """Return the exemplars of a range of communities, numbered from 0; and all bridges."""
        rows = np.flatnonzero((self.communities >= span[0]) & (self.communities < span[1]))
        ids, communities = self.ids.take(as_arrow(rows)), self.communities[rows] - span[0]
        sides, ranks = self.sides[rows], self.ranks[rows]
        return Exemplars(ids, communities, sides, ranks, self.bridges, self.strengths)

    def merge(self, other: "Exemplars") -> "Exemplars":
        """Return the best exemplars of two neighbouring blocks."""
        communities, sides, ranks, bridges, strengths = (
            np.concatenate([getattr(self, name), getattr(other, name)])
            for name in list(vars(self))[1:]
        )
        cells = np.where(ranks < 0, -1, (sides.max(initial=0) + 1) * communities + sides)
        typical = _most_typical(cells, ranks, cells.max(initial=0) + 1)[1]
        kept = np.concatenate([typical, np.flatnonzero(ranks < 0)])
        best = np.argsort(-strengths, kind="stable")[:TYPICAL_NODES]
        ids = pa.concat_arrays([self.ids, other.ids]).take(as_arrow(kept))
        return Exemplars(
            ids, communities[kept], sides[kept], ranks[kept], bridges[best], strengths[best]
        )


@dataclass(frozen=True, eq=False)
class RowFormat:
    """The facts that decide the columns of a result's memberships."""

    #: The type of the ids.
    kind: pa.DataType
    k: int
    has_shares: bool
    #: With levels, each community's ancestor at each level.
    ancestors: np.ndarray | None

    def table(self, shares: Shares, ids: pa.Array, block: Block) -> pa.Table:
        columns = {
            "node": converted(ids, self.kind),
            **({} if block.sides is None else {"side": side_names(block.sides)}),
            **share_columns(shares, self.k, self.has_shares),
        }
        if self.ancestors is not None:
            ends = np.append(0, shares.assigned.cumsum()) * len(self.ancestors)
            paths = self.ancestors.T[shares.labels[shares.assigned]]
            columns["path"] = as_lists(ends, paths.ravel())
        return pa.Table.from_arrays(list(columns.values()), list(columns))


def with_confidence(table: pa.Table, chances: np.ndarray) -> pa.Table:
    return table.append_column("confidence", as_arrow(chances, as_numpy(table["community"]) >= 0))


def with_kinds(table: pa.Table, kinds: np.ndarray, names: Sequence[str]) -> pa.Table:
    return table.add_column(table.column_names.index("side") + 1, "kind", kind_names(kinds, names))


def membership_table(
    rows: np.ndarray,
    ids: pa.Array,
    degrees: np.ndarray,
    block: Block,
    fit: Fitted,
    form: RowFormat,
) -> tuple[pa.Table, Exemplars]:
    shares = fit.memberships(rows)
    assigned, labels, start, sides = shares.assigned, shares.labels, block.start, block.side_of_rows

    # Nodes are ranked by purity up to PURE, and then by strength.
    # Non-negative floats order as their bits do, so the two keys fit in one integer.
    purity = np.minimum(shares.largest, np.float32(PURE))
    strength = (degrees[0] + degrees[1]).astype(np.float32)
    ranks = purity.view(np.int32).astype(np.int64) << 32 | strength.view(np.int32)
    count = 1 + (block.sides is not None)
    typical = _most_typical(np.where(assigned, count * labels + sides, -1), ranks, count * fit.k)[1]
    corners = np.empty(0, int) if fit.corners is None else fit.corners - start
    here = np.flatnonzero((corners >= 0) & (corners < len(ids)))
    is_mixed = assigned & (purity <= MIXED)
    bridges = _most_typical(np.where(is_mixed, 0, -1), strength.view(np.int32), 1)[1]
    exemplars = Exemplars(
        converted(ids.take(as_arrow(np.concatenate([typical, corners[here]]))), form.kind),
        np.concatenate([labels[typical], here.astype(np.int32)]),
        sides[np.concatenate([typical, corners[here]])],
        np.concatenate([ranks[typical], np.full(len(here), -1)]),
        bridges + start,
        strength[bridges],
    )
    return form.table(shares, ids, block), exemplars


def community_table(runner: Runner, totals: Tally, exemplars: Parts) -> pa.Table:
    """Return the table of communities. Most nodes may be exemplars, so tasks share the work."""
    k = len(totals.members)
    spans = even_spans(k, min(len(exemplars), 1 + k // _IN_ONE_TASK))
    own = [totals.renumbered(np.arange(*span)) for span in spans]
    pieces = runner.map(cut, exemplars, spans=spans, among=Exemplars.among)
    parts = runner.collect(_community_rows, spans, own, runner.exchange(pieces, len(own)))
    return pa.concat_tables(parts).combine_chunks()


def find_bridges(runner: Runner, exemplars: Parts) -> np.ndarray:
    alone = runner.map(Exemplars.among, exemplars, span=(0, 0))
    return runner.gather(runner.reduce(Exemplars.merge, alone)).bridges


def _community_rows(span: tuple[int, int], totals: Tally, parts: list[Exemplars]) -> pa.Table:
    exemplars = reduce(Exemplars.merge, parts)
    members, mass = totals.members, totals.mass
    ids, communities, ranks = exemplars.ids, exemplars.communities, exemplars.ranks
    offsets, typical = _most_typical(np.where(ranks < 0, -1, communities), ranks, len(members))
    # Where refinement has moved the corners, the most typical node stands in.
    corners = np.append(typical, 0)[offsets[:-1]]
    corners[communities[ranks < 0]] = np.flatnonzero(ranks < 0)
    columns = [
        as_arrow(np.arange(*span, dtype=np.int32)),
        as_arrow(members),
        as_arrow(mass),
        ids.take(as_arrow(corners, (np.diff(offsets) > 0) | (ranks < 0).any())),
        _id_lists(ids, offsets, typical),
    ]
    if totals.targets:
        columns += [as_arrow(members - totals.target_members), as_arrow(totals.target_members)]
        for side in (0, 1):
            own = np.where((ranks < 0) | (exemplars.sides != side), -1, communities)
            columns.append(_id_lists(ids, *_most_typical(own, ranks, len(members))))
    return pa.Table.from_arrays(columns, list(TABLES["communities"])[: len(columns)])


def _id_lists(ids: pa.Array, offsets: np.ndarray, rows: np.ndarray) -> pa.Array:
    return pa.ListArray.from_arrays(as_arrow(offsets.astype(np.int32)), ids.take(as_arrow(rows)))


def side_names(sides: np.ndarray) -> pa.Array:
    return kind_names(sides, SIDES)


def onward_flow(
    rows: np.ndarray, ids: pa.Array, degrees: np.ndarray, fit: Fitted, numbers: np.ndarray
) -> np.ndarray:
    """Return the weight that nodes send, by their communities' `numbers` as target and source."""
    count, labels = int(numbers.max()) + 1, fit.memberships(rows).labels
    senders = np.flatnonzero(twins(ids) & (labels[:-1] >= 0) & (labels[1:] >= 0))
    cells = numbers[labels[senders + 1]] * count + numbers[labels[senders]]
    return np.bincount(cells, degrees[:, senders].sum(axis=0), count**2).reshape(count, count)


def sweep_table(scores: dict[int, float]) -> pa.Table:
    columns = np.array(list(scores), np.int32), np.array(list(scores.values()))
    return pa.Table.from_arrays([as_arrow(column) for column in columns], list(TABLES["sweep"]))


def _most_typical(labels: np.ndarray, ranks: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the offsets of each community, and its rows of highest rank."""
    best = highest_ranked(labels.astype(np.int32), ranks.astype(np.int64), k, TYPICAL_NODES)
    return np.append(0, (best >= 0).sum(axis=1).cumsum()), best[best >= 0].astype(np.int64)
