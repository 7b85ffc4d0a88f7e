"""The graph that users hold between calls."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

from wdcmm_dask.engine.cluster import ClusterOptions
from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.engine.session import Session
from wdcmm_dask.errors import InputError
from wdcmm_dask.graph.layers import Layer
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.graph.nodes import Nodes
from wdcmm_dask.progress.log import Progress
from wdcmm_dask.spec.options import ReadOptions, split_options


@dataclass(frozen=True, eq=False)
class LoadedGraph:
    matrix: Matrix
    nodes: Nodes
    edges: int
    options: ReadOptions
    #: The `input` of run.json.
    input: dict[str, Any]
    warnings: list[str]
    fingerprint: str | None
    #: If the graph has layers, `matrix` is their sum.
    layers: tuple[Layer, ...] = ()
    #: The `within` of run.json.
    within: dict[str, Any] | None = None

    @property
    def parts(self) -> Parts:
        """Every part of the graph that the workers hold."""
        matrix, nodes = self.matrix, self.nodes
        held = matrix.blocks, matrix.degrees, matrix.halos, matrix.wanted, nodes.ids, nodes.sides
        layers = (each.matrix.blocks + each.matrix.degrees for each in self.layers)
        return [part for parts in (*held, *layers) for part in parts or ()]

    def placed(self) -> LoadedGraph:
        """Return the graph laid out for the present workers."""
        self.matrix.runner.workers.deal()
        return replace(self, matrix=self.matrix.placed())


class Graph:
    """A graph held on the workers, from `read_graph`.

    Pass it to `detect` and `modularity` as often as needed; the edges are not read again.
    Its memory, and any cluster that was started for it, are released by `close`, at the end
    of a `with` block, or when it is garbage-collected.
    """

    def __init__(self, loaded: LoadedGraph, session: Session) -> None:
        self._loaded: LoadedGraph | None = loaded
        self._session = session
        self._size = loaded.matrix.nodes, loaded.edges
        # The collector may run on the cluster's own thread, which cannot wait for itself.
        self._finalizer = weakref.finalize(self, threading.Thread(target=session.close).start)
        self._finalizer.atexit = False

    @property
    def nodes(self) -> int:
        """The number of nodes."""
        return self._size[0]

    @property
    def edges(self) -> int:
        """The number of distinct pairs with a nonzero weight."""
        return self._size[1]

    def close(self) -> None:
        """Release the graph. Results that were computed from it stay valid."""
        if self._loaded is not None:
            self._loaded.matrix.runner.release()
        self._loaded = None
        self._finalizer.detach()
        self._session.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Graph: {self.nodes:,} nodes, {self.edges:,} edges>"

    @contextmanager
    def _in_use(self, progress: Progress | None = None) -> Iterator[LoadedGraph]:
        """Yield the graph for one job, whose work is withdrawn if it fails."""
        self._held()
        with self._session.job(progress) as runner:
            yield self._open(runner)

    def _open(self, runner: Runner | None = None) -> LoadedGraph:
        loaded, runner = self._held(), runner or self._session.new_runner(None)
        layers = (replace(own, matrix=replace(own.matrix, runner=runner)) for own in loaded.layers)
        return replace(loaded, matrix=replace(loaded.matrix, runner=runner), layers=tuple(layers))

    def _check_unchanged(self, client: Any, options: dict[str, Any]) -> None:
        if options.get("bipartite") is False and not self._held().options.bipartite:
            options = {name: value for name, value in options.items() if name != "bipartite"}
        if options or client not in (None, self._session.client):
            split_options(options, ReadOptions, ClusterOptions)
            raise InputError(
                f"This graph is already read, so {', '.join(options) or 'another client'} can have "
                "no effect. Pass that to read_graph()."
            )

    def _held(self) -> LoadedGraph:
        if self._loaded is None:
            raise InputError("This graph is closed. Read it again with read_graph().")
        return self._loaded
