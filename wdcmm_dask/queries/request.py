"""Read the edges for a query with the options of the result's own run."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from wdcmm_dask.arrow import as_numpy
from wdcmm_dask.checkpoints.stages import Stages
from wdcmm_dask.edges.plan import ReadPlan, plan_reading
from wdcmm_dask.engine.cluster import ClusterOptions
from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.engine.session import Session
from wdcmm_dask.errors import InputError
from wdcmm_dask.graph.build import load_graph
from wdcmm_dask.graph.graph import Graph, LoadedGraph
from wdcmm_dask.graph.layers import among, with_neighbours
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.methods.weighting import apply_stored_weights
from wdcmm_dask.results.folder import Contents
from wdcmm_dask.results.tables import node_keys
from wdcmm_dask.spec.options import ReadOptions, check_same_sides, flag, split_options

#: A table of up to this many rows is done with before a pool of threads would have started.
_FEW_ROWS = 20_000
_DEFAULTS = vars(ReadOptions())
#: If one of these options is given, its opposite is not inherited.
_OPPOSITES = {
    "weight": "unweighted",
    "unweighted": "weight",
    "bipartite": "directed",
    "directed": "bipartite",
}


@dataclass(frozen=True)
class _InheritedOptions(ReadOptions):
    #: The options that come from the result.
    inherited: tuple[str, ...] = ()

    @property
    def for_text(self) -> list[str]:
        """The text options that were given. Inherited ones may not suit these edges' format."""
        return [name for name in super().for_text if name not in self.inherited]


@dataclass(frozen=True)
class Request:
    """Edges, and how and where to read them."""

    edges: Any
    reading: _InheritedOptions
    client: Any
    cluster: ClusterOptions
    stages: Stages

    @staticmethod
    def of(
        result: Contents, edges: Any, client: Any, options: dict[str, Any], quiet: bool
    ) -> Request:
        given = with_lifted_filter(options)
        if isinstance(edges, Graph):
            edges._check_unchanged(client, given)
        inherited = stored_read_options(result, given)
        # What the run detected about its edges holds for these too.
        settled = {} if "directed" in given else {"bipartite": False}
        if result.run["input"]["columns"]["weight"] is None and "weight" not in given:
            settled["unweighted"] = True
        own, cluster = split_options(settled | inherited | given, ReadOptions, ClusterOptions)
        sides = edges._held().options.sides if isinstance(edges, Graph) else own.sides
        check_same_sides("The result", result.sides, sides)
        reading = _InheritedOptions(**vars(own), inherited=tuple(inherited))
        return Request(edges, reading, client, cluster, Stages(quiet))

    def plan(self, runner: Runner) -> ReadPlan:
        with self.noting_inherited():
            return plan_reading(self.edges, self.reading, runner)

    def load(self, runner: Runner) -> LoadedGraph:
        if isinstance(self.edges, Graph):
            return self.edges._open(runner).placed()
        plan = self.plan(runner)
        with self.noting_inherited():
            graph = load_graph(plan, self.reading, runner).placed()
        runner.snapshot()
        return graph

    @contextmanager
    def noting_inherited(self) -> Iterator[None]:
        """Add to an `InputError` any inherited option that it names, as the user never typed it."""
        try:
            yield
        except InputError as error:
            if not (names := [name for name in self.reading.inherited if flag(name) in str(error)]):
                raise
            used = ", ".join(f"{flag(name)} is {getattr(self.reading, name)!r}" for name in names)
            remedy = "Give --filter '' for none" if "filter" in names else "Give another"
            raise InputError(f"{error} As in the result's own run, {used}. {remedy}.") from None

    @contextmanager
    def runner(self) -> Iterator[Runner]:
        is_held = not hasattr(self.edges, "to_delayed") and hasattr(self.edges, "columns")
        is_small = is_held and getattr(self.edges, "shape", [_FEW_ROWS])[0] < _FEW_ROWS
        if is_small and self.client is None and self.cluster == ClusterOptions():
            yield Runner()
            return
        # A `Graph` is used on its own workers.
        held: Any = nullcontext(self.edges._session) if isinstance(self.edges, Graph) else None
        session = held or Session(self.client, self.cluster)
        with session as own, own.job(self.stages.progress) as runner:
            yield runner
            runner.release()


def with_lifted_filter(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that were given, among which an empty filter lifts an inherited one."""
    given = {name: value for name, value in options.items() if value is not None}
    return given | ({"filter": []} if given.get("filter") in ("", [""]) else {})


def stored_read_options(result: Contents, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that a result's edges were read with, less those overruled by `given`."""
    stored = result.run["options"]
    overruled = {_OPPOSITES.get(name) for name in given if given[name]}
    return {
        name: stored[name]
        for name, default in _DEFAULTS.items()
        if name not in {*given, *overruled} and stored.get(name) not in (None, default)
    }


def check_weights(result: Contents, graph: LoadedGraph) -> None:
    """Refuse edges without weights if the run had them, or the other way round."""
    had_weights = result.run["input"]["columns"]["weight"] is not None
    has_weights = graph.input["columns"]["weight"] is not None
    if had_weights and not (has_weights or graph.options.unweighted):
        raise InputError(
            "The result's edges had weights, and these have none. Name their column with "
            "--weight, or give --unweighted to count each row as 1."
        )
    if has_weights and not had_weights and graph.options.weight is None:
        raise InputError("The result's edges had no weights. Read this graph with --unweighted.")


def weighted_as_in_the_run(graph: LoadedGraph, run: Mapping[str, Any], known: Parts) -> Matrix:
    """Return the matrix with a run's transforms and layer weights, and without its hubs.

    `known` are the run's memberships, as `locate_rows` gives them.
    """
    matrix = apply_stored_weights(graph, run)
    if not (most := run["options"].get("max_degree")):
        return matrix
    labels = matrix.runner.map(_mask_hubs, with_neighbours(graph.matrix, 0, most), known)
    return among(matrix, labels).placed()


def _mask_hubs(labels: np.ndarray, known: pa.Table) -> np.ndarray:
    """Return −1 also for the run's unassigned nodes, whose hubs may have few edges here."""
    return np.where(as_numpy(known["row"]) < 0, labels, np.minimum(as_numpy(known["community"]), 0))


def keys_as_in_the_run(graph: LoadedGraph, result: Contents) -> Parts:
    """Return each block's `node`, `side` and `kind`, in the form that the result has them."""
    is_text = result.communities["corner"].type == pa.string()
    names = (result.kinds[0], *graph.nodes.kinds[1:]) if result.has_kinds else ()
    id_type = pa.string() if is_text else graph.nodes.kind
    return node_keys(graph.matrix.runner, graph.nodes, id_type, names)
