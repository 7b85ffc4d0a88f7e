"""What a method is, and what it is given."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from wdcmm_dask.engine.stage import Stage
from wdcmm_dask.errors import InputError
from wdcmm_dask.graph.matrix import Matrix
from wdcmm_dask.methods import METHODS
from wdcmm_dask.spec.options import FitOptions, check_choice, flag, parse_k, whole_number


@dataclass(frozen=True, eq=False)
class Job:
    matrix: Matrix
    options: FitOptions


@dataclass(frozen=True)
class Method:
    #: Each takes the `Job`, and what the one before it returned. The last returns a `Solution`.
    stages: Sequence[Stage]
    #: Its own options: each name, and a function from the given value or None to the one to use.
    options: Mapping[str, Callable[[Any], Any]] = field(default_factory=dict)


def method_of(name: str) -> Method:
    check_choice("method", name, METHODS)
    return import_module(METHODS[name]).METHOD


def fit_options(k: Any, name: str, structure: str, seed: Any, **own: Any) -> FitOptions:
    """The checked options. `own` are those that only some methods have; None is not given."""
    method = method_of(name)
    check_choice("structure", structure)
    for option, value in own.items():
        if value is not None and option not in method.options:
            raise InputError(f"The method {name} has no use for {flag(option)}. Leave it out.")
    return FitOptions(
        parse_k(k),
        name,
        {option: parse(own.get(option)) for option, parse in method.options.items()},
        structure,
        whole_number("seed", seed, 0, 2**32 - 1),
    )
