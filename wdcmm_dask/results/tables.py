"""The tables of a result, made block by block on the workers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.edges.arrow import as_arrow
from wdcmm_dask.graph.numbering import converted
from wdcmm_dask.membership.fit import Fit
from wdcmm_dask.schema import TABLES

#: The paper's bounds on the largest share of a highly mixed and of a highly pure node.
MIXED, PURE = 0.7, 0.9
TYPICAL_NODES = 10


@dataclass(frozen=True, eq=False)
class Tally:
    """Sums over some nodes."""

    members: np.ndarray
    mass: np.ndarray
    unassigned: int
    mixed: int
    pure: int

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            *(
                mine + theirs
                for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True)
            )
        )


def tally(rows: np.ndarray, fit: Fit) -> Tally:
    shares, cover = fit.memberships(rows)
    assigned = np.flatnonzero(np.diff(cover.offsets))
    largest = shares[assigned, cover.communities[cover.offsets[assigned]]]
    unassigned = len(shares) - len(assigned)
    return Tally(
        members=np.bincount(cover.communities, minlength=fit.k),
        mass=np.einsum("ij->j", shares, dtype=np.float64)
        - unassigned * float(np.float32(1 / fit.k)),
        unassigned=unassigned,
        mixed=int((largest <= MIXED).sum()) + unassigned,
        pure=int((largest >= PURE).sum()),
    )


def membership_table(
    rows: np.ndarray, ids: pa.Array, degrees: np.ndarray, start: int, fit: Fit, kind: pa.DataType
) -> tuple[pa.Table, dict[int, Any], list[tuple[int, float, float, Any]]]:
    """A block's memberships, the ids of its corners, and its candidates for typical nodes."""
    shares, cover = fit.memberships(rows)
    ids = converted(ids, kind)
    assigned = np.diff(cover.offsets) > 0
    home = np.zeros(len(shares), np.int32)
    home[assigned] = cover.communities[cover.offsets[:-1][assigned]]
    columns = [
        ids,
        as_arrow(home, assigned),
        _lists(cover.offsets, cover.communities),
        _lists(np.arange(len(shares) + 1) * fit.k, shares.ravel()),
    ]
    corners = {
        community: ids[node - start].as_py()
        for community, node in enumerate([] if fit.corners is None else fit.corners.tolist())
        if start <= node < start + len(ids)
    }

    # Past PURE, purity no longer tells nodes apart, and the best connected say the most.
    purity = np.minimum(shares[np.arange(len(shares)), home], np.float32(PURE))
    strength = degrees.sum(axis=0).astype(np.float32)
    typical = [
        (community, -float(purity[row]), -float(strength[row]), ids[row].as_py())
        for community in range(fit.k)
        for row in _best(np.flatnonzero(assigned & (home == community)), purity, strength).tolist()
    ]
    return pa.Table.from_arrays(columns, list(TABLES["memberships"])), corners, typical


def small_table(name: str, columns: dict[str, Any], id_type: pa.DataType) -> pa.Table:
    """The table `name`, with the types that the schema declares."""

    def arrow_type(declared: str) -> pa.DataType:
        if declared.startswith("list<"):
            return pa.list_(arrow_type(declared[5:-1]))
        return id_type if declared == "id" else pa.type_for_alias(declared)

    schema = pa.schema((column, arrow_type(kind)) for column, (kind, _) in TABLES[name].items())
    return pa.Table.from_pydict(columns, schema)


def _lists(offsets: np.ndarray, values: np.ndarray) -> pa.Array:
    """Lists with 32-bit offsets, in as many chunks as that takes."""
    step = max(1, (2**31 - 1) // max(1, int(np.diff(offsets).max())))
    chunks = []
    for first in range(0, len(offsets) - 1, step):
        own = offsets[first : first + step + 1]
        items = as_arrow(values[own[0] : own[-1]])
        chunks.append(pa.ListArray.from_arrays(as_arrow((own - own[0]).astype(np.int32)), items))
    return pa.chunked_array(chunks)


def _best(rows: np.ndarray, purity: np.ndarray, strength: np.ndarray) -> np.ndarray:
    # Non-negative floats order as their bits do, so the two keys fit in one integer.
    keys = purity[rows].view(np.int32).astype(np.int64) << 32 | strength[rows].view(np.int32)
    if len(rows) > TYPICAL_NODES:
        leading = keys >= np.partition(keys, -TYPICAL_NODES)[-TYPICAL_NODES]
        rows, keys = rows[leading], keys[leading]
    return rows[np.argsort(-keys, kind="stable")[:TYPICAL_NODES]]
