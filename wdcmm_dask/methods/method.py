"""What a method is, and what it is given."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from wdcmm_dask.engine.runner import Ref
from wdcmm_dask.engine.stage import Stage
from wdcmm_dask.errors import InputError
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.methods import DEFAULT, FOR_MANY, METHODS
from wdcmm_dask.spec.options import FitOptions, check_choice, flag, parse_k, whole_number
from wdcmm_dask.spec.results import in_use


@dataclass(frozen=True, eq=False)
class WarmStart:
    """What a warm start begins from."""

    #: Each node's community in the previous result, or −1, as a whole array on a worker.
    labels: Ref
    run: Mapping[str, Any]
    #: Changes with `labels`.
    digest: str

    @property
    def k(self) -> int:
        return in_use(self.run)


@dataclass(frozen=True, eq=False)
class Job:
    matrix: Matrix
    options: FitOptions
    warm_start: WarmStart | None = None

    @property
    def identity(self) -> list[Any]:
        """All that decides the result besides the edges, as the keys of checkpoints have it."""
        start = (
            [self.warm_start.digest, self.warm_start.run.get("scales")] if self.warm_start else []
        )
        return [self.matrix.starts.tolist(), self.options.as_dict(), *start]


@dataclass(frozen=True)
class Method:
    #: Each takes the `Job`, and what the one before it returned. The last returns a `Solution`.
    stages: Sequence[Stage]
    #: Its own options: each name, and a function from the given value or None to the one to use.
    options: Mapping[str, Callable[[Any], Any]] = field(default_factory=dict)
    #: Whether it is for `--k many`: it takes no other k, and finds assortative communities.
    finds_many: bool = False
    #: If it has a form for two sides, the options that differ there.
    two_sided: Mapping[str, Callable[[Any], Any]] | None = None
    #: If it can begin from a previous result, the stages that do.
    warm_stages: Sequence[Stage] = ()


def method_of(name: str) -> Method:
    check_choice("method", name, METHODS)
    return import_module(METHODS[name]).METHOD


def fit_options(
    k: Any, name: str, structure: str, seed: Any, sides: str | None = None, **own: Any
) -> FitOptions:
    """The checked options. `own` are those that only some methods have; None is not given.

    `sides` is the option that gives the graph two sides, if one does.
    """
    method = method_of(name)
    check_choice("structure", structure)
    is_many = isinstance(k, str) and k == "many"
    ks = None if is_many else parse_k(k)
    if is_many and not method.finds_many:
        raise InputError(f"--k many has a method of its own, not {name}. Leave --method out.")
    if method.finds_many and ks:
        raise InputError(f"The method {name} finds the number of communities itself. Use --k many.")
    if method.finds_many and structure == "disassortative":
        raise InputError(
            "--k many finds communities whose edges run within them. For --structure "
            "disassortative, use --k auto or a number."
        )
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
            other = ", or add --k many" * (option in method_of(FOR_MANY).options)
            raise InputError(
                f"The method {name} has no use for {flag(option)}. Leave it out{other}."
            )
    return FitOptions(
        ks,
        name,
        {option: parse(own.get(option)) for option, parse in parsers.items()},
        structure,
        whole_number("seed", seed, 0, 2**32 - 1),
        method.finds_many,
    )


def check_warm_start(options: FitOptions, previous: Mapping[str, Any] | None) -> None:
    """`previous` is the run.json of the result to begin from."""
    if not method_of(options.method).warm_stages:
        raise InputError(
            f"The method {options.method} cannot begin from a previous result. Leave --warm-start "
            "out, or use refined or --k many."
        )
    if "disassortative" in (options.structure, previous and previous["structure"]):
        whose = "--structure" if options.structure == "disassortative" else "the --previous result"
        raise InputError(
            f"--warm-start follows communities whose edges run within them, and {whose} is of "
            "another kind: disassortative. Leave --warm-start out."
        )


def change_of_method(options: FitOptions, previous: Mapping[str, Any]) -> list[str]:
    """A warning, if a warm start does not use the method of the run that it begins from."""
    if (before := previous["method"]) == options.method:
        return []
    if before == FOR_MANY:
        was, remedy = f"many communities ({in_use(previous):,})", "add --k many"
    else:
        was, remedy = (
            f"{in_use(previous):,} communities from the method {before}",
            "leave out --k many",
        )
        if before != DEFAULT:
            remedy = f"give --method {before}, without --warm-start"
    return [
        f"The --previous result had {was}, and this run changed to the method {options.method}. "
        f"To keep the previous method, {remedy}."
    ]
