"""One call of `detect`: its options, checked and completed from any previous result."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

from wdcmm_dask import pipeline
from wdcmm_dask.attributes.seeds import SeedTable, read_seeds
from wdcmm_dask.checkpoints.stages import Stages
from wdcmm_dask.edges.plan import check_outside
from wdcmm_dask.engine.cluster import ClusterOptions
from wdcmm_dask.errors import ConvergenceWarning, InputError, ResultWarning
from wdcmm_dask.graph.graph import Graph
from wdcmm_dask.methods import is_given, named
from wdcmm_dask.methods.method import (
    check_warm_start,
    fit_options,
    inherited_options,
    method_of,
    with_seeds,
)
from wdcmm_dask.queries.request import stored_read_options, with_lifted_filter
from wdcmm_dask.result import Result
from wdcmm_dask.results.folder import TREE_FILE, Contents, read_folder
from wdcmm_dask.results.within import Within
from wdcmm_dask.results.writing import check_destination
from wdcmm_dask.spec.options import (
    MAX_NODES,
    AttributeOptions,
    FitOptions,
    ReadOptions,
    check_same_sides,
    check_switch,
    given_options,
    parse_layer_weights,
    split_options,
    whole_number,
    yes_or_no,
)
from wdcmm_dask.spectral.eigenpairs import NOT_CONVERGED
from wdcmm_dask.storage.place import Place

_SCALE_OPTIONS = "k", "resolution", "levels", "max_size", "min_size"


@dataclass(frozen=True, eq=False)
class Detection:
    edges: Any
    client: Any
    #: The options of the reading and of the cluster that were given or inherited.
    given: dict[str, Any]
    fitting: FitOptions
    attributes: AttributeOptions | None
    seeds: SeedTable | None
    within: Within | None
    previous: pipeline.Previous | None
    output: pipeline.Output | None
    quiet: Any
    checkpoint: Any

    @staticmethod
    def of(arguments: Mapping[str, Any]) -> Detection:
        """Check the arguments of `detect`, given by name, and return the run they ask for."""
        edges, is_warm, out = arguments["edges"], arguments["warm_start"], arguments["out"]
        given = given_options(arguments, ReadOptions, ClusterOptions) | arguments["options"]
        earlier = _open_previous(arguments["previous"], is_warm)
        if within := _open_within(arguments):
            given = with_lifted_filter(given)
            settled = {} if "directed" in given else {"bipartite": False}
            given = settled | stored_read_options(within.result, given) | given
            sides = read_options(edges, given).sides
            check_same_sides("The --within result", within.result.sides, sides)
        if earlier and is_warm and not isinstance(edges, Graph):
            given = inherited_reading(earlier, given) | given
        fitting = _parse_fit_options(arguments, given, earlier if is_warm else None)
        seeds = None
        if arguments["seeds"] is not None:
            seeds = read_seeds(arguments["seeds"], read_options(edges, given))
            fitting = with_seeds(fitting, len(seeds.labels), seeds.digest)
        of_nodes = {name: arguments[name] for name in ("nodes", "node_id", "label", "describe")}
        attributes = AttributeOptions.of(**of_nodes, edges=edges)
        overwrite, no_report = (yes_or_no(n, arguments[n]) for n in ("overwrite", "no_report"))
        output = None
        if out is not None:
            is_chained = arguments["previous"] is not None
            output = pipeline.Output(out, overwrite, not no_report, is_chained)
            check_outside(out, edges)
        if earlier:
            sides = read_options(edges, given).sides
            or_else = ", or leave --previous out"
            check_same_sides("The --previous result", earlier.sides, sides, or_else)
        if is_warm:
            check_warm_start(fitting, earlier.run if earlier else None, bool(within))
        start = pipeline.Previous(earlier, bool(is_warm)) if earlier else None
        rest = seeds, within, start, output, arguments["quiet"], arguments["checkpoint"]
        return Detection(edges, arguments["client"], given, fitting, attributes, *rest)

    @property
    def reading(self) -> ReadOptions:
        return read_options(self.edges, self.given)

    def run(self) -> Result:
        if out := self.output:
            special = {TREE_FILE} if "levels" in self.fitting.own else set()
            check_destination(out.folder, out.overwrite, special)
        stages = Stages(self.quiet, self.checkpoint)
        reading = self.edges, self.client, self.given, stages
        with open_graph(*reading, fitting=self.fitting, within=self.within) as graph:
            steps = self.fitting, self.previous, self.attributes, self.seeds, self.output, stages
            return Result(pipeline.find(graph, *steps))


def warning_category(message: str, result: Result) -> type[Warning]:
    """Return the class of one of a result's warnings."""
    not_converged = NOT_CONVERGED.format(passes=result._contents.run["passes"])
    return ConvergenceWarning if message == not_converged else ResultWarning


def _parse_fit_options(
    arguments: Mapping[str, Any], given: dict[str, Any], start: Contents | None
) -> FitOptions:
    """Return the fit's options, with defaults from a warm `start`. Pops them from `given`."""
    asked = {name: arguments[name] for name in _SCALE_OPTIONS if is_given(arguments[name])}
    asked |= inherited_options(start.run, asked) if start else {}
    k, asked["levels"] = asked.pop("k", arguments["k"]), asked.get("levels") or None
    asked = {name: value for name, value in asked.items() if value not in (None, "auto")}
    method = named(arguments["method"], k, bool(asked))
    own = {name: given.pop(name) for name in method_of(method).options if name in given}
    own |= {"margin": arguments["margin"]} | asked
    reading, stored = read_options(arguments["edges"], given), start.run["options"] if start else {}
    structure, seed, transform = (arguments[name] for name in ("structure", "seed", "transform"))
    weights = stored.get("layer_weight", {}) if reading.has_layers else {}
    most = stored.get("max_degree") if arguments["max_degree"] is None else arguments["max_degree"]
    return replace(
        fit_options(k, method, structure, seed, reading.sides, transform, **own),
        confidence=yes_or_no("confidence", arguments["confidence"]),
        layer_weight=weights | parse_layer_weights(arguments["layer_weight"]),
        max_degree=None if most is None else whole_number("max_degree", most, 1, MAX_NODES),
    )


def inherited_reading(previous: Contents, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the sides and the layers that a warm start takes from the previous result."""
    stored = previous.run["options"]
    found: dict[str, Any] = {}
    if previous.sides and not {"bipartite", "directed"} & set(given):
        found[previous.sides] = True
    if previous.has_kinds and "target" not in given:
        found |= {"source": stored["source"], "target": stored["target"]}
    return found | {"layer": stored.get("layer")}


def _open_previous(given: Any, warm_start: bool) -> Contents | None:
    check_switch("warm_start", warm_start)
    if warm_start and given is None:
        raise InputError(
            "--warm-start needs --previous, the result to begin from. On a job's first run, give "
            "it empty: --previous ''."
        )
    if given is None or (isinstance(given, str) and not given):
        return None
    remedy = "After a missed run, give the last one that finished; on a job's first run, leave it"
    return _open_result(given, "previous", f" {remedy} empty.")


def _open_within(arguments: Mapping[str, Any]) -> Within | None:
    given, communities, out = (arguments[name] for name in ("within", "community", "out"))
    if given is None and communities is None:
        return None
    if given is None or communities is None:
        raise InputError("Give both --within, a result, and --community, a number in that result.")
    if isinstance(arguments["edges"], Graph):
        raise InputError(
            "--within chooses rows before they become a graph, and this graph is already read. "
            "Give the files or the table that it was read from."
        )
    result = _open_result(given, "within")
    if out and result.folder and str(result.folder.resolved) == str(Place.at(out).resolved):
        raise InputError(f"--out would replace {result.folder}, which --within reads. Use another.")
    return Within.of(result, communities)


def _open_result(given: Any, option: str, remedy: str = "") -> Contents:
    """Return the contents of the result that an option names."""
    if isinstance(given, Result):
        return given._contents
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"{option} is a {type(given).__name__}. Give a Result, or its folder.")
    try:
        return read_folder(given)
    except InputError as error:
        raise InputError(f"--{option}: {error}{remedy}") from None


def read_options(edges: Any, options: dict[str, Any]) -> ReadOptions:
    if isinstance(edges, Graph):
        return edges._held().options
    return split_options(options, ReadOptions, ClusterOptions)[0]


def open_graph(
    edges: Any, client: Any, options: dict[str, Any], stages: Stages, **keywords: Any
) -> AbstractContextManager[Graph]:
    """Return a context with the caller's graph, which stays open, or one read for this call."""
    if not isinstance(edges, Graph):
        return pipeline.read(edges, client, options, stages, **keywords)
    edges._check_unchanged(client, options)
    return nullcontext(edges)
