"""Writing a result into the caller's own graph object."""

from typing import Any

import numpy as np
import pyarrow.compute as pc

from wdcmm_dask.edges.arrow import as_numpy
from wdcmm_dask.errors import InputError
from wdcmm_dask.results.folder import Contents
from wdcmm_dask.results.parts import shares_in
from wdcmm_dask.results.tree import ancestors_in
from wdcmm_dask.spec.results import SIDES, is_many


def to_networkx(result: Contents, graph: Any) -> None:
    import networkx as nx

    rows: dict[Any, dict[str, Any]] = {}
    # Where the ids of two sides differ in type, they are all text here.
    named = {str(node): node for node in graph} if result.sides == "bipartite" else {}
    for row in result.memberships.whole().to_pylist():
        node, prefix = row.pop("node"), f"{row.pop('side')}_" if result.sides == "directed" else ""
        own = rows.setdefault(node if node in graph else named.get(node, node), {})
        own.update({prefix + name: value for name, value in row.items() if name != "label"})
    if not any(map(graph.has_node, rows)):
        raise _none_of(next(iter(rows)))
    nx.set_node_attributes(graph, rows)


def to_anndata(result: Contents, cells: Any) -> None:
    import pandas as pd
    import scipy.sparse as sp

    whole, ancestors = result.memberships.whole(), ancestors_in(result)
    roles = {None: ["either"], "directed": SIDES, "bipartite": SIDES[:1]}[result.sides]
    for role in roles:
        table = whole.filter(pc.equal(whole["side"], role)) if result.sides else whole
        prefix = f"{role}_" if result.sides == "directed" else ""
        rows = pd.Index(table["node"].to_pandas().astype(str)).get_indexer(cells.obs_names)
        if not len(known := np.flatnonzero(rows >= 0)):
            raise _none_of(table["node"][0].as_py())
        labels = np.append(as_numpy(table["community"]), -1)[rows]
        names = [*(f"community_{level}" for level in range(len(ancestors) - 1)), "community"]
        for name, above in zip(names, ancestors, strict=True):
            column = pd.Categorical.from_codes(np.append(above, -1)[labels], range(above.max() + 1))
            cells.obs[prefix + name] = column.remove_unused_categories()
        if "confidence" in table.column_names:
            cells.obs[f"{prefix}confidence"] = np.append(table["confidence"].to_numpy(), np.nan)[
                rows
            ]
        picks = sp.csr_array(
            (np.ones(len(known), np.float32), (known, rows[known])), (len(rows), len(table))
        )
        shares = sp.csr_matrix(picks @ shares_in(table, result.run["k"])[0])
        cells.obsm[f"{prefix}shares"] = shares if is_many(result.run) else shares.toarray()


def _none_of(example: Any) -> InputError:
    return InputError(
        f"The graph has none of this result's nodes, such as {example!r}. Check that its ids have "
        "the same type."
    )
