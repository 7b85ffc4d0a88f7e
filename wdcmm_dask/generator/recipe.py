"""Check the options of `generate`, and resolve them to the model's Π, P and θ."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, Literal

import numpy as np

from wdcmm_dask.errors import InputError
from wdcmm_dask.generator.distributions import COUNTS, Distribution
from wdcmm_dask.spec.options import (
    MAX_K,
    MAX_LEVELS,
    MAX_NODES,
    check_choice,
    check_one_kind,
    flag,
    real_number,
    whole_number,
    yes_or_no,
)

_MAX_EDGES = 10**11
#: The options that describe a model, and those that give its Π, P and θ themselves.
_SIMPLE = {"nodes", "k", "degree", "mixed", "between", "hubs", "negative"}
_EXPLICIT = {"shares", "block_matrix", "theta"}
_ONLY_MANY = {"sizes", "stray", "most"}
_NOT_MANY = {"between", "parameter", "scale", "mask", *_EXPLICIT}


def _option(default: Any, parse: Callable[..., Any], *limits: float) -> Any:
    """Declare a field whose given value goes through `parse(name, value, *limits)`."""
    return field(default=default, metadata={"parse": parse, "limits": limits})


def _parse_k(name: str, value: Any) -> int | str:
    return value if str(value) == "many" else whole_number(name, value, 2, MAX_K)


@dataclass(init=False, eq=False)
class Recipe:
    """The options of `generate`, with their defaults. Those that apply get their final values."""

    nodes: int = _option(1000, whole_number, 2, MAX_NODES)
    k: Any = _option(3, _parse_k)
    degree: Any = _option(30, real_number, 1e-3, 1e9)
    mixed: float = _option(0.3, real_number, 0, 1)
    between: float = _option(0.05, real_number, -1e9, 1e9)
    hubs: Any = _option(None, real_number, 0.1, 1e3)
    negative: float = _option(0, real_number, 0, 0.99)
    sizes: Any = "20:200"
    stray: float = _option(0.2, real_number, 0, 1)
    most: int = _option(2, whole_number, 2, 64)
    levels: int | None = _option(None, whole_number, 1, MAX_LEVELS)
    branching: int = _option(4, whole_number, 2, 100)
    shares: Any = None
    block_matrix: Any = None
    theta: Any = None
    distribution: str = _option("poisson", check_choice)
    parameter: float | None = _option(None, real_number, -math.inf, math.inf)
    scale: float | None = _option(None, real_number, 1e-300, math.inf)
    mask: Any = 1
    self_loops: str = _option("drop", check_choice)
    seed: int = 0
    bipartite: bool = _option(False, yes_or_no)
    directed: bool = _option(False, yes_or_no)
    targets: int = _option(0, whole_number, 2, MAX_NODES)

    def __init__(self, seed: Any = 0, **options: Any) -> None:
        given = {name: value for name, value in options.items() if value is not None}
        for name, rule in ((each.name, each.metadata) for each in fields(self)):
            if name in given and rule:
                given[name] = rule["parse"](name, given[name], *rule["limits"])
        defaults: dict[str, Any] = {"k": "many", "mixed": 0} if "levels" in given else {}
        vars(self).update(defaults | given, seed=whole_number("seed", seed, 0, 2**32 - 1))
        self._check_combination(set(given))
        if given.keys() & _EXPLICIT:
            self._resolve_explicit()
        self.targets = (self.targets or max(2, self.nodes // 10)) if self.bipartite else self.nodes
        if self.is_many:
            self._resolve_many(given)
            return
        if self.shares is None:
            self._resolve_simple(given)
        self.mask = _parse_mask(self.mask, self.nodes)
        if self.distribution in COUNTS:
            # The model has pure nodes, whose means have the signs of P.
            self.weight_distribution.check(np.minimum(self.block_matrix.ravel(), 0))

    @property
    def is_many(self) -> bool:
        return self.k == "many"

    @property
    def is_two_sided(self) -> bool:
        return bool(self.bipartite or self.directed)

    @property
    def level_sizes(self) -> list[int]:
        """The number of finest communities in a community of each level, the coarsest first."""
        return [self.branching**above for above in reversed(range(self.levels or 1))]

    @property
    def weight_distribution(self) -> Distribution:
        return Distribution.named(self.distribution, self.parameter)

    @property
    def preferred_pairs(self) -> np.ndarray:
        """A k by k indicator: each group links to itself, or to the next in a directed graph."""
        return np.roll(np.eye(self.k), int(bool(self.directed)), axis=1)

    def draw_nodes(self, span: range, side: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Draw Π and θ for a range of nodes, in a model that the simple options describe."""
        rng, size, k = np.random.default_rng([self.seed, 3 * side, span.start]), len(span), self.k
        label = rng.integers(k, size=size)
        other = (label + rng.integers(1, k, size=size)) % k
        ratio = np.where(rng.random(size) < self.mixed, rng.uniform(0.3, 0.7, size), 1)
        shares = np.zeros((size, k))
        shares[np.arange(size), label], shares[np.arange(size), other] = ratio, 1 - ratio
        if self.hubs is None:
            return shares, rng.uniform(0.5, 1, size)
        return shares, np.minimum(1 + rng.pareto(self.hubs, size), math.sqrt(self.nodes))

    def _check_combination(self, given: set[str]) -> None:
        """Refuse options that contradict each other, or that would have no effect."""
        check_one_kind(self.bipartite, self.directed)
        explicit = given & _EXPLICIT
        if explicit and (simple := given & _SIMPLE):
            raise InputError(
                f"{flag(min(simple))} describes a model, and {flag(min(explicit))} gives one. "
                "Use the simple options, or --shares and --block-matrix."
            )
        if explicit and self.bipartite:
            raise InputError(
                f"--bipartite has no use for {flag(min(explicit))}. Use --nodes and --targets."
            )
        if "targets" in given and not self.bipartite:
            raise InputError("--targets counts the nodes of a second side. Add --bipartite.")
        if self.is_two_sided and np.ndim(self.mask):
            raise InputError("With two sides, --mask is a number: the chance that a pair is kept.")
        if self.levels and not self.is_many:
            raise InputError(f"--levels draws many communities. Leave --k {self.k} out.")
        if "branching" in given and not self.levels:
            raise InputError("--branching describes nested communities. Add --levels 3.")
        if not self.is_many and (only := given & _ONLY_MANY):
            raise InputError(f"{flag(min(only))} describes many communities. Add --k many.")
        unusable = given & _NOT_MANY if self.distribution == "poisson" else {"distribution"}
        if self.is_many and unusable:
            raise InputError(f"--k many has no use for {flag(min(unusable))}. Leave it out.")

    def _resolve_many(self, given: dict[str, Any]) -> None:
        self.degree, self.hubs = given.get("degree", 20), given.get("hubs", 2.5)
        check_edge_count(self.nodes * self.degree / 2)
        sizes = self.sizes
        ends = sizes.split(":") if isinstance(sizes, str) else np.ravel(sizes).tolist()
        ends = [whole_number("sizes", end, 2, MAX_NODES) for end in ends]
        if len(ends) not in (1, 2) or ends[0] > ends[-1]:
            raise InputError(f"--sizes is {sizes!r}. Give the least and the most, as in 20:200.")
        self.sizes = ends[0], ends[-1]
        if self.levels and self.nodes < (least := self.level_sizes[0] * sum(self.sizes)):
            raise InputError(
                f"{self.levels} levels with --branching {self.branching} need about {least:,} "
                f"nodes, and --nodes is {self.nodes:,}. Raise it, or lower --sizes."
            )

    def _resolve_simple(self, given: dict[str, Any]) -> None:
        counted = self.distribution in COUNTS
        if "degree" in given and (other := "scale" if counted else "mask") in given:
            raise InputError(f"--degree and --{other} both set the number of edges. Give one.")
        if self.negative and self.distribution != "poisson":
            raise InputError(
                f"--negative is for the poisson distribution, not {self.distribution}. For "
                "negative weights of another, use a negative --between."
            )
        self.block_matrix = self.between + (1 - self.between) * self.preferred_pairs
        if not counted and "mask" not in given:
            self.mask = min(1, self.degree / (self.targets - 1))
        if not counted or self.scale is not None:
            self.degree = None

    def _resolve_explicit(self) -> None:
        shares = _load_array("shares", self.shares, 2)
        blocks = _load_array("block_matrix", self.block_matrix, 2)
        nodes, k = shares.shape
        theta = np.ones(nodes) if self.theta is None else _load_array("theta", self.theta, 1)
        wrong_rows = (shares < 0).any(axis=1) | (np.abs(shares.sum(axis=1) - 1) > 1e-4)
        if wrong_rows.any():
            row = int(wrong_rows.argmax())
            raise InputError(
                f"Row {row} of --shares is {shares[row]}. Make each row's shares 0 or more, "
                "with a sum of 1."
            )
        if blocks.shape != (k, k) or not (self.directed or np.allclose(blocks, blocks.T)):
            raise InputError(
                f"--block-matrix has the shape {blocks.shape}. Give a symmetric {k} by {k} matrix, "
                "to match --shares; with --directed it need not be symmetric."
            )
        if theta.shape != (nodes,) or theta.min() <= 0:
            raise InputError(
                f"--theta has {len(theta):,} values, the least {theta.min():g}. Give one above 0 "
                f"for each of the {nodes:,} rows of --shares."
            )
        self.shares, self.block_matrix, self.theta = shares, blocks, theta
        self.nodes, self.k, self.degree = nodes, k, None


def check_edge_count(edges: float) -> None:
    if edges > _MAX_EDGES:
        raise InputError(
            f"This graph would have about {edges:.2g} edges, and the limit is {_MAX_EDGES:.0e}. "
            "Lower --degree, --scale or --mask."
        )


def _load_array(name: str, given: Any, dimensions: Literal[1, 2]) -> np.ndarray:
    try:
        if isinstance(given, str | os.PathLike) and os.fspath(given).endswith(".npy"):
            given = np.load(given)
        elif isinstance(given, str | os.PathLike):
            given = np.loadtxt(given, delimiter=",", ndmin=dimensions)
        array = np.asarray(given, np.float64)
        if array.ndim == dimensions and array.size and np.isfinite(array).all():
            return array
        reason = "it is missing" if given is None else f"its shape is {array.shape}"
    except (OSError, TypeError, ValueError) as error:
        reason = str(error).rstrip(".")
    raise InputError(
        f"Cannot use {flag(name)}: {reason}. Give finite numbers in {dimensions} dimension(s): "
        "an array, a .npy file, or a CSV file with no header."
    )


def _parse_mask(given: Any, nodes: int) -> Any:
    if not hasattr(given, "shape") or not given.shape:
        return real_number("mask", given, 1e-15, 1)
    import scipy.sparse as sp

    if given.shape != (nodes, nodes):
        raise InputError(f"The mask has the shape {given.shape}. Give one of {(nodes, nodes)}.")
    kept = sp.csr_array(given) != 0
    return kept + kept.T
