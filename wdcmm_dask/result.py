"""`Result`, through which users read, query and plot the communities; and `load`."""

from __future__ import annotations

import copy
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.engine.dask_collections import to_dataframe
from wdcmm_dask.engine.runner import Runner
from wdcmm_dask.errors import InputError, ResultWarning, warn_all
from wdcmm_dask.queries.assign import Placer, assign_nodes, assign_to_folder
from wdcmm_dask.queries.expand import expand
from wdcmm_dask.queries.explain import explain
from wdcmm_dask.queries.node_attributes import to_anndata, to_networkx
from wdcmm_dask.queries.request import Request
from wdcmm_dask.report import community_charts, node_charts, selection_charts
from wdcmm_dask.report.page import as_cell
from wdcmm_dask.report.summary import as_text
from wdcmm_dask.results.folder import Contents, read_folder, special_files_of
from wdcmm_dask.results.parts import PartitionedTable, shares_in, to_frame
from wdcmm_dask.results.tree import at_level
from wdcmm_dask.results.writing import check_destination, write_folder
from wdcmm_dask.spec.options import AttributeOptions, yes_or_no
from wdcmm_dask.spec.results import SIDES, has_shares
from wdcmm_dask.spec.wording import errors_in_python_words

if TYPE_CHECKING:
    import dask.dataframe as dd
    import pandas as pd
    from distributed import Client
    from matplotlib.figure import Figure
    from scipy.sparse import csr_array

#: Memberships of up to this size are kept in memory for `assign` and `explain`.
_HELD_BYTES = 1 << 30


class Result:
    """The communities of a graph, from `detect` or `load`. `print` shows a summary.

    The memberships stay where they are, on the workers or in files, until they are asked for.
    The `plot_` methods return Matplotlib figures, and need the `plot` extra.
    """

    def __init__(self, contents: Contents) -> None:
        self._contents = contents

    @property
    def k(self) -> int:
        """The number of communities."""
        return self._contents.run["k"]

    @property
    def modularity(self) -> float:
        """The overlapping weighted modularity of the `communities` column."""
        return self._contents.run["modularity"]

    @property
    def structure(self) -> str:
        """The sign of the modularity: "assortative" or "disassortative"."""
        return self._contents.run["structure"]

    @property
    def converged(self) -> bool:
        """Whether the eigensolver reached its tolerance."""
        return self._contents.run["converged"]

    @property
    def warnings(self) -> list[str]:
        """Reasons to take care, in plain words."""
        return list(self._contents.run["warnings"])

    @property
    def block_matrix(self) -> np.ndarray | None:
        """The k × k estimate of P: how strongly communities link. None if P was held diagonal."""
        blocks = self._contents.run["block_matrix"]
        return None if blocks is None else np.array(blocks)

    @property
    def links(self) -> pd.DataFrame:
        """The total `weight` between each `source` and `target` community that have edges."""
        if not self._contents.has_links:
            message = (
                "This result is of an early release, which stored no links, so none is listed."
            )
            warnings.warn(message, ResultWarning, stacklevel=2)
        return to_frame(self._contents.links.whole())

    @property
    def tree(self) -> pd.DataFrame | None:
        """With `levels=True`, a row for each `level` and `community`, with its `parent`."""
        return None if self._contents.tree is None else to_frame(self._contents.tree)

    @errors_in_python_words()
    def level(self, level: int) -> Result:
        """Return one level of a result that has levels; 0 is the coarsest, and -1 the finest.

        A node's share in a community is the sum of its shares in those below, and its `community`
        is the one on its `path`.
        """
        return Result(at_level(self._contents, level))

    @property
    def run(self) -> dict[str, Any]:
        """All that `run.json` holds."""
        return copy.deepcopy(self._contents.run)

    @property
    def sweep(self) -> pd.DataFrame:
        """`k` and `modularity` for every k that was tried."""
        return to_frame(self._contents.sweep)

    @property
    def communities(self) -> pd.DataFrame:
        """A row for each community: `community`, `members`, `mass`, `typical`, and more."""
        return to_frame(self._contents.communities)

    @property
    def memberships(self) -> dd.DataFrame:
        """A lazy frame in order of id: `node`, `community`, `communities`, `community_shares`,
        `shares`, and the columns that options ask for."""
        table = self._contents.memberships
        return to_dataframe(table.runner, to_frame, table.parts, to_frame(table.empty_table()))

    def to_pandas(self) -> pd.DataFrame:
        """Return the memberships as a pandas frame in this process."""
        return to_frame(self._table())

    def to_sets(self, side: str | None = None) -> list[set[Any]]:
        """Return the nodes of each community, in the form that NetworkX and CDlib use.

        With two sides, give "source" or "target"; or else each node comes as (id, side). With
        several targets, give a column's name; or else each node comes as (id, kind).
        """
        contents = self._contents
        key, values = ("kind", contents.kinds) if contents.has_kinds else ("side", SIDES)
        is_sided = bool(contents.sides)
        side = values[0] if side == SIDES[0] and side not in values else side
        if side is not None and not (is_sided and side in values):
            remedy = f"Use {' or '.join(map(repr, values))}"
            raise InputError(
                f"side is {side!r}. {remedy if is_sided else 'This result has one; leave it out'}."
            )
        table = self._table(["node", "communities", *([key] if is_sided else [])])
        table = table if side is None else table.filter(pc.equal(table[key], side))
        lists = table["communities"].combine_chunks()
        communities = np.array(lists.flatten())
        order = np.argsort(communities, kind="stable")
        members = table.drop_columns("communities").take(pc.list_parent_indices(lists).take(order))
        nodes = members["node"].to_pylist()
        if is_sided and side is None:
            nodes = list(zip(nodes, members[key].to_pylist(), strict=True))
        ends = np.searchsorted(communities[order], np.arange(len(self._contents.communities) + 1))
        return [set(nodes[low:high]) for low, high in pairwise(ends)]

    def to_sparse(self) -> tuple[np.ndarray, csr_array]:
        """Return the node ids, and a SciPy array with a row of shares for each node."""
        table = self._table()
        return table["node"].to_numpy(), shares_in(table, len(self._contents.communities))

    @errors_in_python_words()
    def set_node_attributes(self, graph: Any, *, overwrite: bool = False) -> None:
        """Give the nodes of a NetworkX graph their `community`, `communities`, `community_shares`
        and any `shares`.

        An AnnData gets `community` and any `confidence` in `obs`, with `community_0` and so on for
        the levels above; and `shares` in `obsm`. Its categories are text, as scanpy's are. In a
        directed graph these names begin with `source_` and `target_`, for a node's two roles.
        Nodes that the result lacks are left with none of these.

        What an earlier call wrote is replaced. It is known by `wdcmm_checksums`, an attribute of
        each node or a key of `uns`. Any other value under these names is an `InputError`, unless
        `overwrite` is true; and so is any value at all, for the result of a run `within` another.

        Examples
        --------
        GEXF, GML and GraphML have no lists and no None, so leave those out of a copy.
        `result.export("karate.gexf", edges=graph)` also writes such a file.

        >>> import io
        >>> import networkx as nx
        >>> import wdcmm_dask as wd
        >>> graph = nx.karate_club_graph()
        >>> wd.detect(graph, k=2).set_node_attributes(graph)
        >>> flat = graph.copy()
        >>> for _, data in flat.nodes(data=True):
        ...     for name, value in list(data.items()):
        ...         if value is None or isinstance(value, list):
        ...             del data[name]
        >>> nx.write_graphml(flat, io.BytesIO())
        >>> nx.write_gexf(flat, file := io.BytesIO())
        >>> b'title="community"' in file.getvalue()
        True
        """
        put = to_anndata if hasattr(graph, "obs_names") else to_networkx
        put(self._contents, graph, yes_or_no("overwrite", overwrite))

    @overload
    def assign(self, edges: Any, *, out: None = None, **options: Any) -> pd.DataFrame: ...
    @overload
    def assign(self, edges: Any, *, out: str | os.PathLike[str], **options: Any) -> None: ...

    @errors_in_python_words()
    def assign(
        self,
        edges: Any,
        *,
        out: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        quiet: bool = True,
        client: Client | None = None,
        **options: Any,
    ) -> pd.DataFrame | None:
        """Place the nodes of `edges` that this result does not have. The result is not changed.

        Parameters
        ----------
        edges
            The new nodes' edges, to known nodes and to each other, in any form that `detect` takes.
        out, overwrite
            For more rows than this process can hold: the folder in which to write `memberships/`,
            and whether one that is there may be replaced. Nothing is then returned.
        quiet, client, **options
            As for `detect`. The edges are otherwise read as this result's own were.

        Returns
        -------
        pandas.DataFrame
            The columns of `memberships`, and `confidence`.

        Examples
        --------
        >>> import wdcmm_dask as wd
        >>> edges, _ = wd.generate(nodes=600, k=3)
        >>> is_new = (edges["source"] == 7) | (edges["target"] == 7)
        >>> wd.detect(edges[~is_new]).assign(edges[is_new])["node"].tolist()
        [7]
        """
        request = Request.of(self._contents, edges, client, options, quiet)
        if out is None:
            with assign_nodes(self._placer, request) as found:
                rows = to_frame(found.memberships.whole())
        else:
            found, rows = assign_to_folder(self._contents, request, out, overwrite), None
        warn_all(found.warnings)
        return rows

    @errors_in_python_words()
    def explain(
        self,
        node: Any,
        edges: Any,
        *,
        quiet: bool = True,
        client: Client | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Show why a node is where it is: sum its edges by the `community` of their other ends.

        Each of the result's `warnings` is raised again, as a `ResultWarning`.

        Parameters
        ----------
        node
            Its id.
        edges
            Those that the result was made from. Any others that hold the node's are explained
            with a `ResultWarning`.
        quiet, client, **options
            As for `detect`. The edges are otherwise read as this result's own were.

        Returns
        -------
        pandas.DataFrame
            For each `community` that the edges reach: the node's `share`; their `positive_weight`
            and `negative_weight`; the `expected_weight` by chance; the heaviest `neighbours`; and
            how many `ties` there are. A result with labels also gives `neighbour_labels`.

        Examples
        --------
        >>> import wdcmm_dask as wd
        >>> edges, _ = wd.generate(nodes=600, k=3, mixed=0)
        >>> first = wd.detect(edges).explain(7, edges).iloc[0]
        >>> bool(first["positive_weight"] > 2 * first["expected_weight"])
        True
        """
        request = Request.of(self._contents, edges, client, options, quiet)
        found = explain(self._searchable, node, request)
        warn_all(found.warnings)
        return to_frame(found.rows)

    @errors_in_python_words()
    def expand(
        self,
        seeds: Any,
        edges: Any,
        top: int = 100,
        *,
        quiet: bool = True,
        client: Client | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Rank the nodes that most likely belong with some known ones.

        Parameters
        ----------
        seeds
            A table with `node` and perhaps `label`, a list of nodes, or a dict from node to label.
            Each label is a group. Seeds that the edges lack are named in a `ResultWarning`.
        edges
            Those that the result was made from, or later ones.
        top
            The most nodes to list for each label. Fewer may be within reach of its seeds.
        quiet, client, **options
            As for `detect`. The edges are otherwise read as this result's own were.

        Returns
        -------
        pandas.DataFrame
            For each `label`, by `rank`: the `node`, its `score`, its `community`, and its
            `nearest_seeds`. The label's own seeds are left out. A result with labels also gives
            each node's, as `node_label`.

        Examples
        --------
        >>> import wdcmm_dask as wd
        >>> edges, _ = wd.generate(nodes=600, k=3, mixed=0)
        >>> result = wd.detect(edges)
        >>> known = result.communities["typical"][2][:5]
        >>> result.expand(known, edges, top=3)["community"].tolist()
        [2, 2, 2]
        """
        request = Request.of(self._contents, edges, client, options, quiet)
        found = expand(self._contents, seeds, top, request)
        warn_all(found.warnings)
        return to_frame(found.rows)

    @errors_in_python_words()
    def export(
        self,
        out: str | os.PathLike[str],
        format: Literal["parquet", "csv", "delta", "gexf", "graphml"] | None = None,
        *,
        run: str | None = None,
        edges: Any = None,
        nodes: Any = None,
        node_id: str | None = None,
        label: str | None = None,
        describe: str | Sequence[str] | None = None,
        overwrite: bool = False,
        quiet: bool = True,
        client: Client | None = None,
        **options: Any,
    ) -> None:
        """Write the result for another tool, and raise each of its `warnings` again.

        Parameters
        ----------
        out, format, overwrite
            A file, or the folder of a Delta table; its format, unless the name ends in that; and
            whether a file that is there, or other rows of the same run, may be replaced. A table
            has a row for each membership, and a graph has the communities and their links.
        run
            The value of a table's column `run`; the default is the name of the result's folder.
            A Delta export leaves the rows of other runs alone.
        edges
            For a graph of the nodes themselves: the edges that the result was made from.
        nodes, node_id, label, describe, quiet, client, **options
            As for `detect`. Any edges are otherwise read as this result's own were.
        """
        from wdcmm_dask.queries.export import export

        attributes = AttributeOptions.of(nodes, node_id, label, describe, edges)
        overwrite = yes_or_no("overwrite", overwrite)
        request = Request.of(self._contents, edges, client, options, quiet)
        warn_all(export(self._contents, request, out, format, run, overwrite, attributes))

    @cached_property
    def _searchable(self) -> Contents:
        """The contents, with the memberships in memory unless large, to speed up later calls."""
        run = self._contents.run
        if run["nodes"] * (64 + 4 * run["k"] * has_shares(run)) > _HELD_BYTES:
            return self._contents
        table = self._contents.memberships.whole().combine_chunks()
        return replace(self._contents, memberships=PartitionedTable(Runner(), [table]))

    @cached_property
    def _placer(self) -> Placer:
        return replace(Placer.of(self._contents), result=self._searchable)

    def _table(self, columns: list[str] | None = None) -> pa.Table:
        return self._contents.memberships.whole(columns)

    @errors_in_python_words()
    def save(
        self, out: str | os.PathLike[str], *, overwrite: bool = False, no_report: bool = False
    ) -> None:
        """Write a result folder, as `detect` does with the same arguments."""
        overwrite, no_report = yes_or_no("overwrite", overwrite), yes_or_no("no_report", no_report)
        check_destination(out, overwrite, special_files_of(self._contents.run))
        write_folder(self._contents, out, overwrite, not no_report)

    def plot_sweep(self) -> Figure:
        """Plot what chose k: the evidence at each scale or k, or in a range the modularity."""
        return self._figure(selection_charts.plot_sweep)

    def plot_spectrum(self) -> Figure:
        """Plot the eigenvalues against the noise edge."""
        return self._figure(selection_charts.plot_spectrum)

    def plot_sizes(self) -> Figure:
        """Plot the number of members of each community."""
        return self._figure(community_charts.plot_sizes)

    def plot_overlap(self) -> Figure:
        """Plot how many members each two communities have in common."""
        return self._figure(community_charts.plot_overlap)

    def plot_block_matrix(self) -> Figure:
        """Plot the signed estimate of P; without one, the links of communities or groups."""
        return self._figure(community_charts.plot_block_matrix)

    def plot_flow(self) -> Figure:
        """Plot, for a directed graph, where the nodes that receive in one community send."""
        return self._figure(community_charts.plot_flow)

    def plot_shares(self) -> Figure:
        """Plot the shares of a sample of nodes, as stacked bars."""
        return self._figure(node_charts.plot_shares)

    def plot_cone(self) -> Figure:
        """Plot the eigenvectors' rows for a sample of nodes, with the cone's corners."""
        return self._figure(node_charts.plot_cone)

    def plot_network(self) -> Figure:
        """Plot the graph or a sample, with mixed nodes marked; for many communities, the groups."""
        return self._figure(node_charts.plot_network)

    def _figure(self, plot: Callable[[Contents], Any]) -> Figure:
        from wdcmm_dask.report.figures import as_figure

        return as_figure(plot, self._contents)

    def _repr_html_(self) -> str:
        return as_cell(self._contents)

    def __str__(self) -> str:
        return as_text(self._contents)

    def __repr__(self) -> str:
        size, noun = self._contents.run["nodes"], "community" if self.k == 1 else "communities"
        return f"<Result: {self.k} {noun} of {size:,} nodes, modularity {self.modularity:.4f}>"


@errors_in_python_words()
def load(folder: str | os.PathLike[str]) -> Result:
    """Open a result folder, on disk or at an fsspec URL. The memberships are read lazily."""
    return Result(read_folder(folder))
