"""Check the options of `generate`, and resolve them to the model's Π, P and θ."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, fields
from typing import Any, Literal

import numpy as np

from wdcmm_dask.errors import InputError
from wdcmm_dask.generator.distributions import COUNTS, Distribution
from wdcmm_dask.spec.options import (
    CHOICES,
    MAX_K,
    MAX_LEVELS,
    MAX_NODES,
    SIDE_OPTIONS,
    check_choice,
    check_one_kind,
    check_switch,
    flag,
    real_number,
    whole_number,
)

MAX_EDGES = 10**11
#: The options that describe a model, each with its default, its minimum and its maximum.
_SIMPLE: dict[str, tuple[float | None, float, float]] = {
    "nodes": (1000, 2, MAX_NODES),
    "k": (3, 2, MAX_K),
    "degree": (30, 1e-3, 1e9),
    "mixed": (0.3, 0, 1),
    "between": (0.05, -1e9, 1e9),
    "hubs": (None, 0.1, 1e3),
    "negative": (0, 0, 0.99),
}
#: The same for `--k many`, and the options that only it has.
_MANY = _SIMPLE | {"degree": (20, 1e-3, 1e9), "hubs": (2.5, 0.1, 1e3)}
_MANY |= {"stray": (0.2, 0, 1), "most": (2, 2, 64)}
_MANY |= {"levels": (None, 1, MAX_LEVELS), "branching": (4, 2, 100)}
_ONLY_MANY = {"sizes", "stray", "most", "branching"}
_WHOLE = "nodes", "k", "most", "levels", "branching"
#: The options that give a model's Π, P and θ themselves.
_EXPLICIT = {"shares", "block_matrix", "theta"}
_NOT_MANY = {"between", "parameter", "scale", "mask", *_EXPLICIT}


@dataclass(frozen=True, eq=False)
class Recipe:
    """The options of `generate`. Once it is made, those that apply have their final values."""

    nodes: Any = None
    k: Any = None
    degree: Any = None
    mixed: Any = None
    between: Any = None
    hubs: Any = None
    negative: Any = None
    sizes: Any = None
    stray: Any = None
    most: Any = None
    levels: Any = None
    branching: Any = None
    shares: Any = None
    block_matrix: Any = None
    theta: Any = None
    distribution: str = CHOICES["distribution"][0]
    parameter: Any = None
    scale: Any = None
    mask: Any = None
    self_loops: str = CHOICES["self_loops"][0]
    seed: Any = 0
    bipartite: bool = False
    directed: bool = False
    targets: Any = None

    def __post_init__(self) -> None:
        check_choice("distribution", self.distribution)
        check_choice("self_loops", self.self_loops)
        given = {field.name for field in fields(self) if getattr(self, field.name) is not None}
        explicit = given & _EXPLICIT
        if explicit and (simple := given & set(_SIMPLE)):
            raise InputError(
                f"{flag(min(simple))} describes a model, and {flag(min(explicit))} gives one. "
                "Use the simple options, or --shares and --block-matrix."
            )
        self._set(seed=whole_number("seed", self.seed, 0, 2**32 - 1))
        self._check_sides(given)
        if "levels" in given:
            if "k" in given and not self.is_many:
                raise InputError(f"--levels draws many communities. Leave --k {self.k} out.")
            self._set(k="many", mixed=self.mixed or 0)
        elif "branching" in given:
            raise InputError("--branching describes nested communities. Add --levels 3.")
        if self.is_many:
            self._resolve_many(given)
            self._resolve_targets()
            return
        if only := given & _ONLY_MANY:
            raise InputError(f"{flag(min(only))} describes many communities. Add --k many.")
        for name, least in (("parameter", -math.inf), ("scale", 1e-300)):
            if name in given:
                self._set(**{name: real_number(name, getattr(self, name), least, math.inf)})
        if explicit:
            self._resolve_explicit()
        else:
            self._resolve_simple()
        self._resolve_targets()
        self._set(mask=_parse_mask(1 if self.mask is None else self.mask, self.nodes))
        if self.distribution in COUNTS:
            # The model has pure nodes, whose means have the signs of P.
            self.weight_distribution.check(np.minimum(self.block_matrix.ravel(), 0))

    @property
    def is_many(self) -> bool:
        return isinstance(self.k, str) and self.k == "many"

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

    def _set(self, **values: Any) -> None:
        vars(self).update(values)

    def _parse_numbers(self, options: dict[str, tuple[float | None, float, float]]) -> None:
        for name, (default, least, most) in options.items():
            parse: Any = whole_number if name in _WHOLE else real_number
            value = getattr(self, name)
            self._set(**{name: default if value is None else parse(name, value, least, most)})

    def _check_sides(self, given: set[str]) -> None:
        for name in SIDE_OPTIONS:
            check_switch(name, getattr(self, name))
        check_one_kind(self.bipartite, self.directed)
        if "targets" in given and not self.bipartite:
            raise InputError("--targets counts the nodes of a second side. Add --bipartite.")
        if self.bipartite and (explicit := given & _EXPLICIT):
            raise InputError(
                f"--bipartite has no use for {flag(min(explicit))}. Use --nodes and --targets."
            )
        if self.is_two_sided and np.ndim(self.mask):
            raise InputError("With two sides, --mask is a number: the chance that a pair is kept.")

    def _resolve_targets(self) -> None:
        if not self.bipartite:
            self._set(targets=self.nodes)
            return
        targets = max(2, self.nodes // 10) if self.targets is None else self.targets
        self._set(targets=whole_number("targets", targets, 2, MAX_NODES))

    def _resolve_many(self, given: set[str]) -> None:
        unusable = given & _NOT_MANY
        if self.distribution != "poisson":
            unusable.add("distribution")
        if unusable:
            raise InputError(f"--k many has no use for {flag(min(unusable))}. Leave it out.")
        self._parse_numbers({name: rule for name, rule in _MANY.items() if name != "k"})
        sizes = "20:200" if self.sizes is None else self.sizes
        ends = sizes.split(":") if isinstance(sizes, str) else np.ravel(sizes).tolist()
        ends = [whole_number("sizes", end, 2, MAX_NODES) for end in ends]
        if len(ends) not in (1, 2) or ends[0] > ends[-1]:
            raise InputError(f"--sizes is {sizes!r}. Give the least and the most, as in 20:200.")
        if (edges := self.nodes * self.degree / 2) > MAX_EDGES:
            raise too_many_edges(edges)
        self._set(sizes=(ends[0], ends[-1]))
        if self.levels and self.nodes < (least := 2 * self.level_sizes[0] * sum(self.sizes) // 2):
            raise InputError(
                f"{self.levels} levels with --branching {self.branching} need about {least:,} "
                f"nodes, and --nodes is {self.nodes:,}. Raise it, or lower --sizes."
            )

    def _resolve_simple(self) -> None:
        counted = self.distribution in COUNTS
        if self.degree is not None and (self.scale if counted else self.mask) is not None:
            other = "--scale" if counted else "--mask"
            raise InputError(f"--degree and {other} both set the number of edges. Give one.")
        self._parse_numbers(_SIMPLE)
        if self.negative and self.distribution != "poisson":
            raise InputError(
                f"--negative is for the poisson distribution, not {self.distribution}. For "
                "negative weights of another, use a negative --between."
            )
        self._resolve_targets()
        self._set(block_matrix=self.between + (1 - self.between) * self.preferred_pairs)
        if not counted and self.mask is None:
            self._set(mask=min(1, self.degree / (self.targets - 1)))
        if not counted or self.scale is not None:
            self._set(degree=None)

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
        self._set(shares=shares, block_matrix=blocks, theta=theta, nodes=nodes, k=k)


def too_many_edges(edges: float) -> InputError:
    return InputError(
        f"This graph would have about {edges:.2g} edges, and the limit is {MAX_EDGES:.0e}. "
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
