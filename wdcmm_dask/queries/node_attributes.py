"""Write a result into a NetworkX graph or an AnnData, without replacing the user's values.

Each value is written with a checksum, by which a later call knows it for its own. The checksums
are per node, so they hold in a copy or a subset, and fail for a value that was edited.
"""

import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow.compute as pc

from wdcmm_dask.arrow import as_numpy
from wdcmm_dask.errors import InputError
from wdcmm_dask.results.folder import Contents
from wdcmm_dask.results.parts import shares_in
from wdcmm_dask.results.tree import ancestors_in
from wdcmm_dask.spec.results import SIDES, has_shares

#: The node attribute of a NetworkX graph, and the key in an AnnData's `uns`, for the checksums.
_CHECKSUMS = "wdcmm_checksums"


def to_networkx(result: Contents, graph: Any, overwrite: bool) -> None:
    rows: dict[Any, dict[str, Any]] = {}
    # Where the ids of two sides differ in type, they are all text here.
    named = {str(node): node for node in graph} if result.sides == "bipartite" else {}
    left_out = {"label"} if has_shares(result.run) else {"label", "shares"}
    for row in result.memberships.whole().to_pylist():
        node, prefix = row.pop("node"), f"{row.pop('side')}_" if result.sides == "directed" else ""
        own = rows.setdefault(node if node in graph else named.get(node, node), {})
        own.update({prefix + name: value for name, value in row.items() if name not in left_out})
    if not any(map(graph.has_node, rows)):
        raise _no_shared_node_error(next(iter(rows)))
    marks = {node: text.split() for node, text in graph.nodes(data=_CHECKSUMS, default="")}
    names = {name for own in rows.values() for name in own}
    names |= {mark.partition("=")[0] for own in marks.values() for mark in own}
    foreign = {
        name
        for node, data in graph.nodes(data=True)
        for name in names.intersection(data)
        if _is_of_a_part(result) or _checksum(name, data) not in marks[node]
    }
    _check_free(foreign, overwrite)
    for node, data in graph.nodes(data=True):
        for name in (*names, _CHECKSUMS):
            data.pop(name, None)
        if new := rows.get(node):
            data.update(new, **{_CHECKSUMS: " ".join(_checksum(name, new) for name in new)})


def _is_of_a_part(result: Contents) -> bool:
    """Return whether the result is of some communities alone, and so replaces no earlier one."""
    return "within" in result.run


def _checksum(name: str, data: dict[str, Any]) -> str:
    return f"{name}={zlib.crc32(repr(data[name]).encode()):08x}"


def to_anndata(result: Contents, cells: Any, overwrite: bool) -> None:
    new, marks = _anndata_values(result, cells.obs_names), cells.uns.get(_CHECKSUMS, {})

    def holder(name: str) -> Any:
        return cells.obsm if name.endswith("shares") else cells.obs

    present = [name for name in {*new, *marks} if name in holder(name)]
    foreign = (
        name
        for name in present
        if _is_of_a_part(result)
        or name not in marks
        or not np.isin(_row_hashes(holder(name)[name], cells.obs_names), marks[name]).all()
    )
    _check_free(foreign, overwrite)
    for name, values in new.items():
        holder(name)[name] = values
    for name in set(present) - set(new):
        del holder(name)[name]
    cells.uns[_CHECKSUMS] = {name: _row_hashes(holder(name)[name], cells.obs_names) for name in new}


def _row_hashes(values: Any, ids: Any) -> np.ndarray:
    import pandas as pd
    import scipy.sparse as sp

    if values.ndim > 1:
        values = sp.csr_array(values).sorted_indices() @ np.sqrt(np.arange(values.shape[1]) + 2)
    return pd.util.hash_pandas_object(pd.Series(values).set_axis(ids)).to_numpy()


def _anndata_values(result: Contents, ids: Any) -> dict[str, Any]:
    """Return the columns for `obs` and the shares for `obsm`, by their names."""
    import pandas as pd
    import scipy.sparse as sp

    whole, ancestors = result.memberships.whole(), ancestors_in(result)
    roles = {None: ["either"], "directed": SIDES, "bipartite": SIDES[:1]}[result.sides]
    values = {}
    for role in roles:
        table = whole.filter(pc.equal(whole["side"], role)) if result.sides else whole
        prefix = f"{role}_" if result.sides == "directed" else ""
        rows = pd.Index(table["node"].to_pandas().astype(str)).get_indexer(ids)
        if not len(known := np.flatnonzero(rows >= 0)):
            raise _no_shared_node_error(table["node"][0].as_py())
        labels = np.append(as_numpy(table["community"]), -1)[rows]
        names = [*(f"community_{level}" for level in range(len(ancestors) - 1)), "community"]
        for name, above in zip(names, ancestors, strict=True):
            categories = np.arange(above.max() + 1).astype(str)
            column = pd.Categorical.from_codes(np.append(above, -1)[labels], categories)
            values[prefix + name] = column.remove_unused_categories()
        if "confidence" in table.column_names:
            values[f"{prefix}confidence"] = np.append(table["confidence"].to_numpy(), np.nan)[rows]
        picks = sp.csr_array(
            (np.ones(len(known), np.float32), (known, rows[known])), (len(rows), len(table))
        )
        shares = sp.csr_matrix(picks @ shares_in(table, result.run["k"]))
        values[f"{prefix}shares"] = shares.toarray() if has_shares(result.run) else shares
    return values


def _check_free(foreign: Iterable[str], overwrite: bool) -> None:
    if not overwrite and (names := ", ".join(map(repr, sorted(foreign)))):
        raise InputError(
            f"The graph has values of its own under {names}, which would be lost. Rename those "
            "attributes, or give overwrite=True."
        )


def _no_shared_node_error(example: Any) -> InputError:
    return InputError(
        f"The graph has none of this result's nodes, such as {example!r}. Check that its ids have "
        "the same type."
    )
