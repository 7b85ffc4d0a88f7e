"""One call of `detect`: its options, checked and completed from any previous result."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from wdcmm_dask.attributes.seeds import read_seeds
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
from wdcmm_dask.results.folder import Contents, read_folder
from wdcmm_dask.results.within import Within
from wdcmm_dask.spec.options import (
    MAX_NODES,
    AttributeOptions,
    FitOptions,
    ReadOptions,
    check_same_sides,
    given_options,
    parse_layer_weights,
    split_options,
    whole_number,
    yes_or_no,
)
from wdcmm_dask.spectral.eigenpairs import NOT_CONVERGED
from wdcmm_dask.storage.place import Place

_SCALE_OPTIONS = "k", "resolution", "levels", "max_size", "min_size"


class Detection:
    """The run that the arguments of `detect` ask for. Making it checks them, and reads no edge."""

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        self.edges, self.client, self.out = (arguments[n] for n in ("edges", "client", "out"))
        self.quiet, self.checkpoint = arguments["quiet"], arguments["checkpoint"]
        self.overwrite = yes_or_no("overwrite", arguments["overwrite"])
        self.report = not yes_or_no("no_report", arguments["no_report"])
        self.warm_start = yes_or_no("warm_start", arguments["warm_start"])
        self.previous = _open_previous(arguments["previous"], self.warm_start)
        #: Whether `previous` was given, if only as the empty string of a chain's first run.
        self.is_chained = arguments["previous"] is not None
        self.within = _open_within(arguments)
        start = self.previous if self.warm_start else None
        given = given_options(arguments, ReadOptions, ClusterOptions) | arguments["options"]
        if self.within:
            given = with_lifted_filter(given)
            settled = {} if "directed" in given else {"bipartite": False}
            given = settled | stored_read_options(self.within.result, given) | given
        if start and not isinstance(self.edges, Graph):
            given = inherited_reading(start, given) | given
        self.fitting = _parse_fit_options(arguments, given, start)
        #: The options of the reading and of the cluster that were given or inherited.
        self.given, self.reading = given, read_options(self.edges, given)
        self._check_earlier_results()
        self.seeds = None
        if arguments["seeds"] is not None:
            self.seeds = read_seeds(arguments["seeds"], self.reading)
            self.fitting = with_seeds(self.fitting, len(self.seeds.labels), self.seeds.digest)
        of_nodes = {name: arguments[name] for name in ("nodes", "node_id", "label", "describe")}
        self.attributes = AttributeOptions.of(**of_nodes, edges=self.edges)
        if self.within and not self.attributes:
            self.attributes = self.within.labels()
        if self.out is not None:
            check_outside(self.out, self.edges)

    def _check_earlier_results(self) -> None:
        previous, sides = self.previous, self.reading.sides
        if self.within:
            check_same_sides("The --within result", self.within.result.sides, sides)
        if previous:
            or_else = ", or leave --previous out"
            check_same_sides("The --previous result", previous.sides, sides, or_else)
        if self.warm_start:
            check_warm_start(self.fitting, previous.run if previous else None, bool(self.within))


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
