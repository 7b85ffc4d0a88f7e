"""Compare a result with known memberships, matched by node id."""

import operator
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.errors import InputError
from wdcmm_dask.membership.shares import Shares
from wdcmm_dask.results.folder import Contents
from wdcmm_dask.results.join import result_nodes
from wdcmm_dask.results.parts import cover_in, read_part, shares_in
from wdcmm_dask.scoring.scores import Agreement
from wdcmm_dask.scoring.user_memberships import as_matrices, matched_memberships
from wdcmm_dask.spec.results import in_use


def compare(contents: Contents, truth: Any, truth_level: int | None = None) -> dict[str, Any]:
    runner, parts = contents.memberships.runner, contents.memberships.parts
    nodes, firsts = result_nodes(contents, runner, parts)
    matched, labels = matched_memberships(truth, nodes, runner, truth_level)
    found = runner.collect(_compare, parts, matched, labels=labels, k=len(contents.communities))
    sums, strangers = zip(*found, strict=True)
    total: Agreement = reduce(operator.add, sums)
    if 0 < total.nodes < min(len(labels), contents.run["nodes"] / 10):
        raise InputError(
            f"The truth has {len(labels):,} communities, but only {total.nodes:,} of the result's "
            "nodes. Check that its nodes and communities have not changed places."
        )
    if not total.nodes:
        raise InputError(
            f"The truth gives a community to none of the result's nodes, such as {firsts[0]!r}. "
            "Check that both are of the same graph."
        )
    return total.scores() | {
        "k": in_use(contents.run),
        "true_k": int(np.count_nonzero(total.true[0])),
        "nodes": total.nodes,
        "only_in_result": contents.run["nodes"] - total.nodes,
        "only_in_truth": sum(strangers),
    }


def _compare(part: Any, matched: pa.Table, labels: pa.Array, k: int) -> tuple[Agreement, int]:
    """Return the sums over the shared nodes, and the count of those in the truth alone."""
    table = read_part(part)
    shares, listed = shares_in(table, k).astype(np.float64), cover_in(table)
    cover = Shares(listed, np.ones(len(listed.communities))).as_csr(k)
    true_shares, true_cover = as_matrices(matched, len(table), labels)
    known = np.flatnonzero(np.diff(true_shares.indptr))
    strangers = pc.unique(matched["node"].filter(matched["row"].is_null()))
    agreement = Agreement.of(shares[known], cover[known], true_shares[known], true_cover[known])
    return agreement, len(strangers)
