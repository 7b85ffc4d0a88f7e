"""Build the matrix that a method is given: drop hubs, and transform and add up the layers."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wdcmm_dask.errors import InputError
from wdcmm_dask.graph.graph import LoadedGraph
from wdcmm_dask.graph.layers import Layer, among, weighted_sum, with_neighbours
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.graph.transform import Transform
from wdcmm_dask.selection.layer_weights import learn_weights
from wdcmm_dask.spec.options import BY_INPUT, FitOptions

#: A warm start learns a layer's weight again once it has this many times the edges.
_MOST_GROWTH = 4


@dataclass(frozen=True)
class LayerWeight:
    name: str
    transform: Transform
    weight: float
    is_learned: bool
    edges: int

    @staticmethod
    def stored(run: Mapping[str, Any]) -> dict[str, LayerWeight]:
        found = {}
        for each in run.get("layers", ()):
            name, how = each["name"], Transform.stored(run, each)
            found[name] = LayerWeight(name, how, each["weight"], each["learned"], each["edges"])
        return found


@dataclass(frozen=True, eq=False)
class Weighted:
    matrix: Matrix
    layers: Sequence[LayerWeight] = ()
    #: How many nodes have more neighbours than `--max-degree`.
    hubs: int = 0


def weigh_edges(
    graph: LoadedGraph, options: FitOptions, previous: Mapping[str, Any] | None
) -> Weighted:
    """Return the matrix to fit. `previous` is the run.json that a warm start begins from."""
    matrix, layers, hubs = graph.matrix, graph.layers, 0
    _check_names(layers, options, previous)
    if options.max_degree:
        labels = with_neighbours(matrix, 0, options.max_degree)
        hubs = -int(matrix.runner.sum(np.sum, labels))
        layers = tuple(replace(each, matrix=among(each.matrix, labels)) for each in layers)
        matrix = matrix if layers else among(matrix, labels)
        if not any(each.nonzeros for each in [own.matrix for own in layers] or [matrix]):
            raise InputError(
                f"--max-degree {options.max_degree} leaves no edge: each has an end with more "
                "neighbours than that. Raise it."
            )
    if not layers:
        return Weighted(matrix.placed(), hubs=hubs)
    # Logarithms over the median have no unit, so amounts and counts can be added up.
    name = options.transform
    name = (previous["transform"] if previous else "log") if name == "auto" else name
    transforms = [
        Transform.of(each.matrix, name) if each.edges else Transform(name) for each in graph.layers
    ]
    transformed = [how.applied(each.matrix) for how, each in zip(transforms, layers, strict=True)]
    known = _reusable_weights(layers, previous, name) if previous else {}
    known |= options.layer_weight
    weights = [known.get(each.name, None if each.matrix.nonzeros else 0.0) for each in layers]
    if None in weights:
        weights = [*learn_weights(transformed, weights, options.seed)]
    found = [
        LayerWeight(
            each.name, how, weight or 0.0, each.name not in options.layer_weight, each.edges
        )
        for each, how, weight in zip(layers, transforms, weights, strict=True)
    ]
    return Weighted(_sum_layers(graph.matrix, transformed, found), found, hubs)


def _reusable_weights(layers: Sequence[Layer], previous: Mapping[str, Any], transform: str) -> dict:
    """Return the previous weights, but for those of another transform or of far fewer edges."""
    if previous["transform"] != transform:
        return {}
    edges = {each.name: max(each.edges, 1) for each in layers}
    return {
        each["name"]: each["weight"]
        for each in previous.get("layers", ())
        if _MOST_GROWTH * each["edges"] >= edges.get(each["name"], 1)
    }


def apply_stored_weights(graph: LoadedGraph, run: Mapping[str, Any]) -> Matrix:
    """Return further edges with the transforms and the weights that a stored run had."""
    if not (stored := LayerWeight.stored(run)):
        return Transform.stored(run).applied(graph.matrix)
    # One of the run's several targets may be given alone.
    layers = graph.layers or (Layer(graph.nodes.kinds[1], graph.matrix.unplaced(), graph.edges),)
    layers = tuple(each for each in layers if each.edges)
    if unknown := [each.name for each in layers if each.name not in stored]:
        is_by_input = run["options"]["layer"] == BY_INPUT
        remedy = "name the files as they were" if is_by_input else "--filter"
        raise InputError(
            f"The result has no layer {unknown[0]!r:.60}, but only {_join_names(stored)}. Give "
            f"edges of those layers: check --layer and --target, or {remedy}."
        )
    # A layer without an edge in the run has no transform, and counts for nothing.
    found = [stored[each.name] for each in layers]
    found = [each if each.edges else replace(each, weight=0) for each in found]
    pairs = zip(found, [each.matrix for each in layers], strict=True)
    transformed = [how.transform.applied(own) if how.edges else own for how, own in pairs]
    return _sum_layers(graph.matrix, transformed, found)


def _sum_layers(given: Matrix, layers: Sequence[Matrix], found: Sequence[LayerWeight]) -> Matrix:
    pairs = [(one, own.weight) for one, own in zip(layers, found, strict=True) if one.nonzeros]
    matrix = weighted_sum(*zip(*pairs, strict=True))[0] if any(x for _, x in pairs) else None
    if not (matrix and matrix.nonzeros):
        told = ", ".join(f"{each.name!r:.60} {each.weight:g}" for each in found)
        raise InputError(f"No edge is left, since the layers count for {told}. See --layer-weight.")
    return replace(matrix, digest=given.digest, loaded_bytes=given.loaded_bytes).placed()


def _check_names(
    layers: Sequence[Layer], options: FitOptions, previous: Mapping[str, Any] | None
) -> None:
    """Raise if --layer-weight names a layer that neither this run nor the previous one knows."""
    names = [each.name for each in layers]
    known = {*names, *options.known_layers}
    known.update(previous["options"].get("layer_weight", ()) if previous else ())
    if unknown := [name for name in options.layer_weight if name not in known]:
        has = f"The layers are {_join_names(names)}" if names else "There are none without --layer"
        raise InputError(f"--layer-weight names the unknown layer {unknown[0]!r:.60}. {has}.")


def _join_names(names: Iterable[str]) -> str:
    return ", ".join(f"{name!r:.60}" for name in names)
