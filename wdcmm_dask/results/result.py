"""The result of a run."""

from __future__ import annotations

import copy
import os
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.engine.runner import DaskRunner
from wdcmm_dask.errors import InputError
from wdcmm_dask.report import evidence, nodes
from wdcmm_dask.report.chart import Chart
from wdcmm_dask.report.page import as_cell
from wdcmm_dask.report.summary import as_text
from wdcmm_dask.results.folder import Contents, read_folder
from wdcmm_dask.results.parts import read_part, schema_of, to_frame
from wdcmm_dask.results.writing import check_destination, write_folder

if TYPE_CHECKING:
    import dask.dataframe as dd
    import pandas as pd
    from matplotlib.figure import Figure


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
    def block_matrix(self) -> np.ndarray:
        """The k × k estimate of P: how strongly each pair of communities is linked."""
        return np.array(self._contents.run["block_matrix"])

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
        """A row for each community: `community`, `members`, `mass`, `corner` and `typical`."""
        return to_frame(self._contents.communities)

    @property
    def memberships(self) -> dd.DataFrame:
        """A lazy frame in order of id: `node`, `community`, `communities` and `shares`."""
        import dask.dataframe as dd

        runner, parts = self._contents.memberships.open()
        meta = to_frame(runner.gather(runner.call(schema_of, parts[0])).empty_table())
        if isinstance(runner, DaskRunner):
            return dd.from_delayed(runner.map(to_frame, parts), meta, verify_meta=False)
        return dd.from_map(to_frame, parts, meta=meta, enforce_metadata=False)

    def to_pandas(self) -> pd.DataFrame:
        """The memberships, brought into this process."""
        return to_frame(self._table())

    def to_sets(self) -> list[set[Any]]:
        """The nodes of each community, in the form that NetworkX and CDlib use."""
        table = self._table(["node", "communities"])
        lists = table["communities"].combine_chunks()
        nodes, communities = table["node"].take(pc.list_parent_indices(lists)), lists.flatten()
        return [set(nodes.filter(pc.equal(communities, c)).to_pylist()) for c in range(self.k)]

    def set_node_attributes(self, graph: Any) -> None:
        """Give the nodes of a NetworkX graph their `community`, `communities` and `shares`.

        Nodes that are not in the result are left as they are.
        """
        import networkx as nx

        rows = {row.pop("node"): row for row in self._table().to_pylist()}
        if not any(map(graph.has_node, rows)):
            raise InputError(
                f"The graph has none of this result's nodes, such as {next(iter(rows))!r}. "
                "Check that its ids have the same type."
            )
        nx.set_node_attributes(graph, rows)

    def _table(self, columns: list[str] | None = None) -> pa.Table:
        runner, parts = self._contents.memberships.open()
        return pa.concat_tables(runner.collect(read_part, parts, columns=columns))

    def save(
        self, out: str | os.PathLike[str], *, overwrite: bool = False, no_report: bool = False
    ) -> None:
        """Write a result folder, as `detect` does with the same arguments."""
        check_destination(out, overwrite)
        write_folder(self._contents, out, overwrite, not no_report)

    def plot_sweep(self) -> Figure:
        """Modularity against k."""
        return _figure(evidence.sweep(self._contents))

    def plot_spectrum(self) -> Figure:
        """The eigenvalues against the noise edge."""
        return _figure(evidence.spectrum(self._contents))

    def plot_sizes(self) -> Figure:
        """The communities' members."""
        return _figure(evidence.sizes(self._contents))

    def plot_overlap(self) -> Figure:
        """The members that communities have in common."""
        return _figure(evidence.overlap(self._contents))

    def plot_block_matrix(self) -> Figure:
        """The estimate of P, with its signs."""
        return _figure(evidence.block_matrix(self._contents))

    def plot_shares(self) -> Figure:
        """The shares of a sample of nodes, as stacked bars."""
        return _figure(nodes.shares(self._contents))

    def plot_cone(self) -> Figure:
        """The eigenvectors' rows for a sample of nodes, with the cone's corners."""
        return _figure(nodes.cone(self._contents))

    def plot_network(self) -> Figure:
        """The graph or a sample of it, with mixed nodes and negative edges marked."""
        return _figure(nodes.network(self._contents))

    def _repr_html_(self) -> str:
        return as_cell(self._contents)

    def __str__(self) -> str:
        return as_text(self._contents)

    def __repr__(self) -> str:
        size = self._contents.run["nodes"]
        return f"<Result: {self.k} communities of {size:,} nodes, modularity {self.modularity:.4f}>"


def _figure(chart: Chart | None) -> Figure:
    from wdcmm_dask.report.figures import as_figure

    if chart is None:
        raise InputError("This result does not hold what that plot needs. Run detect again.")
    return as_figure(chart)


def load(folder: str | os.PathLike[str]) -> Result:
    """Open a result folder, on disk or at an fsspec URL. The memberships are read lazily."""
    return Result(read_folder(folder))
