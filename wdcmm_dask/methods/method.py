"""A method's stages and options, the job that it is given, and the checks of those options."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any

import numpy as np

from wdcmm_dask.engine.runner import Parts
from wdcmm_dask.errors import InputError
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.graph.seeds import Seeds
from wdcmm_dask.graph.transform import Transform
from wdcmm_dask.membership.model import Model
from wdcmm_dask.methods import FOR_MANY, METHODS
from wdcmm_dask.methods.weighting import LayerWeight
from wdcmm_dask.progress.stage import Stage
from wdcmm_dask.spec.options import (
    MAX_NODES,
    OF_ANY_METHOD,
    FitOptions,
    check_choice,
    flag,
    parse_k,
    whole_number,
)
from wdcmm_dask.spec.results import has_sparse_model, in_use, unused_numbers


@dataclass(frozen=True, eq=False)
class WarmStart:
    """The previous result, joined to this graph's nodes."""

    #: Each node's community in the previous result, or −1.
    labels: Parts
    #: Each block's previous `Shares`, and the model if the result stores one.
    shares: Parts
    model: Model | None
    run: Mapping[str, Any]
    #: A digest of `labels`, for the keys of checkpoints.
    digest: str
    #: Whether the graph has all of that result's nodes.
    is_complete: bool
    #: With levels: a row for each, with the ancestor of each previous community.
    ancestors: np.ndarray | None = None

    @property
    def k(self) -> int:
        return in_use(self.run)

    @property
    def is_sparse(self) -> bool:
        return has_sparse_model(self.run)

    @property
    def numbers(self) -> np.ndarray:
        """Each previous community's place among those in use, or −1."""
        used = np.isin(np.arange(self.run["k"]), unused_numbers(self.run), invert=True)
        return np.where(used, used.cumsum() - 1, -1).astype(np.int32)


@dataclass(frozen=True, eq=False)
class Job:
    matrix: Matrix
    options: FitOptions
    warm_start: WarmStart | None = None
    #: What was done to the weights of `matrix`.
    transform: Transform = field(default_factory=Transform)
    #: If `matrix` is a weighted sum of layers, the weight of each.
    layers: Sequence[LayerWeight] = ()
    seeds: Seeds | None = None

    @property
    def is_repeat(self) -> bool:
        """Whether the warm start is a fit to these very edges, which leaves nothing to revise."""
        warm = self.warm_start
        if not (warm and warm.model and self.matrix.digest and warm.is_complete):
            return False
        return (
            warm.model.graph == self.matrix.digest
            and self.transform.name == Transform.stored(warm.run).name
            and not changed_options(self.options, warm.run)
        )

    @property
    def identity(self) -> list[Any]:
        """Everything besides the edges that decides the result, for the keys of checkpoints."""
        own = [self.matrix.starts.tolist(), self.options.as_dict(), self.transform.name]
        own += [each.weight for each in self.layers]
        if not (warm := self.warm_start):
            return own
        names = "modularity", "scales", "levels", "model", "lineages"
        return [*own, warm.digest, *map(warm.run.get, names)]


def changed_options(options: FitOptions, run: Mapping[str, Any]) -> list[str]:
    """Return the names of the method's options that differ from those of a stored run."""
    asked = options.as_dict() | {"k": options.k_as_given}
    names = {*asked, *OF_ANY_METHOD, *method_of(options.method).options}
    return sorted(name for name in names if asked.get(name) != run["options"].get(name))


@dataclass(frozen=True)
class Method:
    #: A stage takes the `Job` and the previous stage's result. The last returns a `Solution`.
    stages: Sequence[Stage]
    #: The method's own options: each name, and a function from the given value or None to the value
    #: to use. An option for which that returns None is left out.
    options: Mapping[str, Callable[[Any], Any]] = field(default_factory=dict)
    #: The options that differ for a graph with two sides; None if the method cannot take one.
    two_sided: Mapping[str, Callable[[Any], Any]] | None = None
    #: The stages that begin from a previous result, if the method can do that.
    warm_stages: Sequence[Stage] = ()
    #: Whether the method is a published one, with exact eigenvectors and the weights as given.
    is_exact: bool = True

    def stages_of(self, job: Job) -> list[Stage]:
        stages = self.warm_stages if job.warm_start else self.stages
        return [each for each in stages if each.only_with in (None, *job.options.as_dict())]


def method_of(name: str) -> Method:
    check_choice("method", name, METHODS)
    return import_module(METHODS[name]).METHOD


def fit_options(
    k: Any,
    name: str,
    structure: str,
    seed: Any,
    sides: str | None = None,
    transform: str = "auto",
    **own: Any,
) -> FitOptions:
    """Return the checked options. `own` are those of only some methods; None is not given.

    `sides` is the option that gives the graph two sides, if one does.
    """
    method = method_of(name)
    check_choice("structure", structure)
    check_choice("transform", transform)
    ks = parse_k(k)
    scope = "many" if name == FOR_MANY else "auto" if ks else str(k)
    _check_k(k, ks, name, structure, bool(own.get("levels")))
    parsers = dict(method.options)
    if sides:
        if method.two_sided is None:
            raise InputError(f"The method {name} has no form for --{sides}. Use refined or scd.")
        if structure == "disassortative":
            raise InputError(
                f"With --{sides}, a community is some sources and the targets that they prefer, "
                "so none is disassortative. Leave --structure out."
            )
        parsers, structure = parsers | dict(method.two_sided), "assortative"
    for option, value in own.items():
        if value is not None and option not in method.options:
            is_for_many = option in method_of(FOR_MANY).options
            remedy = "Leave it out" + (", or leave --k and --method out" if is_for_many else "")
            raise InputError(f"The method {name} has no use for {flag(option)}. {remedy}.")
    own = {option: parse(own.get(option)) for option, parse in parsers.items()}
    own = {option: value for option, value in own.items() if value is not None}
    _check_conflicts(own)
    if transform == "auto" and (method.is_exact or own.get("resolution", "auto") != "auto"):
        transform = "none"
    seed = whole_number("seed", seed, 0, 2**32 - 1)
    return FitOptions(ks, name, own, structure, seed, scope, transform, not method.is_exact)


def _check_k(k: Any, ks: Any, name: str, structure: str, has_levels: bool) -> None:
    finds_many, is_many, is_few = name == FOR_MANY, not ks and k == "many", ks or k == "few"
    if has_levels and is_few:
        raise InputError(
            f"--levels finds the numbers of communities itself, and --k is {k!r}. Leave --k out."
        )
    if (is_many or has_levels) and not finds_many:
        asked = "--levels" if has_levels else "--k many"
        raise InputError(f"{asked} has a method of its own, not {name}. Leave --method out.")
    if finds_many and is_few:
        raise InputError(f"The method {name} finds the number of communities itself. Use --k many.")
    if finds_many and structure == "disassortative":
        raise InputError(
            "--k many finds communities whose edges run within them. For --structure "
            "disassortative, use --k auto or a number."
        )


def _check_conflicts(own: dict[str, Any]) -> None:
    if "levels" in own and own["resolution"] != "auto":
        raise InputError(
            f"--levels finds every scale, and --resolution {own['resolution']:g} asks for one. "
            "Give one of the two."
        )
    if (least := own.get("min_size", 1)) > (most := own.get("max_size", MAX_NODES)):
        raise InputError(
            f"--min-size is {least:,} and --max-size is {most:,}, so no community could keep to "
            "both. Lower the first, or raise the second."
        )


def with_seeds(options: FitOptions, labels: int, digest: str) -> FitOptions:
    """Return the options with the seeds' digest; raise if they conflict with so many `labels`."""
    rivals = [flag(name) for name in ("max_size", "min_size") if name in options.own]
    rivals += [f"--method {options.method}"] * method_of(options.method).is_exact
    if rivals:
        raise InputError(
            f"--seeds joins and divides communities to suit the labels, so it cannot keep to "
            f"{rivals[0]}. Leave one of them out."
        )
    if labels > (most := options.k_bounds[1]):
        raise InputError(
            f"--seeds has {labels:,} labels, and each needs a community, but --k allows at most "
            f"{most}. Raise --k, or leave it out."
        )
    return replace(options, seeds=digest)


def check_warm_start(
    options: FitOptions, previous: Mapping[str, Any] | None, is_within: bool
) -> None:
    """Raise if the run cannot begin from the result whose run.json is `previous`."""
    if not method_of(options.method).warm_stages:
        raise InputError(
            f"The method {options.method} cannot begin from a previous result. Leave --warm-start "
            "out, or use refined or --k many."
        )
    if previous and "within" in previous and not is_within:
        raise InputError(
            "The --previous result is of the edges --within some communities, and this run would "
            "read all. Give the same --within and --community, or leave --warm-start out."
        )
    if "disassortative" in (options.structure, previous and previous["structure"]):
        whose = "--structure" if options.structure == "disassortative" else "the --previous result"
        raise InputError(
            f"--warm-start follows communities whose edges run within them, and {whose} is of "
            "another kind: disassortative. Leave --warm-start out."
        )


def inherited_options(run: Mapping[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """Return the options that a warm start takes from the previous run, for want of `given` ones.

    A k that is given puts the options of `--k many` out of force, unless it is "many" too.
    """
    stored, names = run["options"], list(method_of(FOR_MANY).options)
    if "k" in given and not (isinstance(given["k"], str) and given["k"] == "many"):
        return {}
    if any(given.get(name) for name in names):
        stored = {**stored, "k": "many"}
    # These two options exclude each other, so neither is inherited if the other is given.
    rivals = {"levels": "resolution", "resolution": "levels"}
    return {
        name: stored[name]
        for name in ("k", *names)
        if stored.get(name) is not None
        and name not in given
        and not given.get(rivals.get(name, ""))
    }
