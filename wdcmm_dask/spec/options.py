"""The options that say what to compute, and their checks. See also `ClusterOptions`."""

from __future__ import annotations

import codecs
import difflib
import operator
import unicodedata
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields
from typing import Any, TypedDict

from wdcmm_dask.errors import InputError

MAX_K, MAX_LEVELS = 512, 8
#: The most communities of `--k few`.
MAX_FEW = 64
MAX_NODES, MAX_LAYERS = 2**31 - 1, 32
#: The value of `--layer` that makes each of the inputs a layer.
BY_INPUT = "input"

#: The values that each option allows; the default is the first.
CHOICES = {
    "margin": ("auto", "hard", "all"),
    "structure": ("auto", "assortative", "disassortative"),
    "transform": ("auto", "none", "log", "rank", "sign"),
    "duplicates": ("sum", "mean", "max"),
    "self_loops": ("drop", "keep"),
    "invalid": ("error", "drop"),
    "estimator": ("bhac", "bha", "bhmc", "bhm", "nb"),
    "distribution": (
        *("poisson", "bernoulli", "binomial", "negative-binomial", "geometric", "signed"),
        *("normal", "uniform", "laplace", "logistic"),
        *("exponential", "gamma", "beta", "lognormal", "pareto", "weibull"),
    ),
    "format": ("parquet", "csv", "delta", "gexf", "graphml"),
    "header": ("auto", "yes", "no"),
}
TEXT_OPTIONS = ("separator", "header", "encoding", "decimal")
SIDE_OPTIONS = ("bipartite", "directed")
#: The options that belong to no one method, and that a result records only if they are given.
OF_ANY_METHOD = ("layer_weight", "max_degree", "seeds")
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


@dataclass(frozen=True)
class ReadOptions:
    """How rows become a matrix."""

    source: str | None = None
    #: A column's name, or a list of several.
    target: Any = None
    weight: str | None = None
    unweighted: bool = False
    duplicates: str = CHOICES["duplicates"][0]
    self_loops: str = CHOICES["self_loops"][0]
    invalid: str = CHOICES["invalid"][0]
    filter: Any = ()
    separator: str | None = None
    header: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    #: None leaves it open, so that id columns that look like two kinds of node stop the run.
    bipartite: bool | None = None
    directed: bool = False
    exact_ids: bool = False
    layer: str | None = None

    def __post_init__(self) -> None:
        filters = [self.filter] if isinstance(self.filter, str) else self.filter or []
        if not isinstance(filters, list | tuple) or not all(isinstance(f, str) for f in filters):
            raise InputError(f"--filter is {self.filter!r}. Give text such as 'day>=2026-01-01'.")
        object.__setattr__(self, "filter", list(filters))
        for name in ("duplicates", "self_loops", "invalid"):
            check_choice(name, getattr(self, name))
        for name in ("unweighted", "exact_ids", *SIDE_OPTIONS):
            yes_or_no(name, getattr(self, name))
        object.__setattr__(self, "layer", None if self.layer in (None, "") else str(self.layer))
        object.__setattr__(self, "target", _parse_targets(self.target))
        if len(self.targets) > 1:
            if self.directed or self.bipartite is False:
                other = "--directed" if self.directed else "--no-bipartite"
                raise InputError(
                    f"Several --target columns hold other kinds of node than the source does, "
                    f"which contradicts {other}. Leave that out, or give one --target."
                )
            object.__setattr__(self, "bipartite", True)
        check_one_kind(bool(self.bipartite), self.directed)
        if self.unweighted and self.weight is not None:
            raise InputError(
                f"--weight {self.weight!r} and --unweighted contradict each other. Give one."
            )
        parsers = _parse_separator, _parse_header, _parse_encoding, _parse_decimal
        for name, parse in zip(TEXT_OPTIONS, parsers, strict=True):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, parse(value))

    @property
    def targets(self) -> list[str]:
        """The columns that `target` names."""
        return [] if self.target is None else as_list(self.target)

    @property
    def has_layers(self) -> bool:
        return bool(self.layer) or len(self.targets) > 1

    @property
    def sides(self) -> str | None:
        """The option that makes sources and targets two sides, if one is set."""
        return next((name for name in SIDE_OPTIONS if getattr(self, name)), None)

    @property
    def for_text(self) -> list[str]:
        """The options that are set and apply to edges in text alone; others serve `--nodes` too."""
        return [name for name in ("separator", "header") if getattr(self, name) is not None]


@dataclass(frozen=True)
class AttributeOptions:
    nodes: Any
    node_id: str | None
    label: str | None
    describe: tuple[str, ...]

    @staticmethod
    def of(
        nodes: Any, node_id: Any, label: Any, describe: Any, edges: Any = None
    ) -> AttributeOptions | None:
        """Return the options, or None with no table. An AnnData or NetworkX graph is its own."""
        describe = [describe] if isinstance(describe, str) else [] if describe is None else describe
        if not isinstance(describe, Iterable):
            raise InputError(f"--describe is {describe!r}. Give a column's name, or several.")
        describe = tuple(dict.fromkeys(map(str, describe)))
        if nodes is None and (node_id or label or describe):
            if not (hasattr(edges, "obs_names") or hasattr(edges, "is_multigraph")):
                given = "--node-id" if node_id else "--label" if label else "--describe"
                raise InputError(
                    f"{given} names a column of the table of nodes. Give it, with --nodes."
                )
            nodes = edges
        node_id, label = (None if name is None else str(name) for name in (node_id, label))
        return None if nodes is None else AttributeOptions(nodes, node_id, label, describe)


@dataclass(frozen=True)
class NodeTableOptions(ReadOptions):
    """How a table of attributes is read. `source` and `target` only help to find its header."""

    node_id: str | None = None
    #: The columns, each after the option that named it.
    wanted: tuple[tuple[str, str], ...] = ()
    #: The columns that tell nodes with one id apart, if the table has them.
    keys: tuple[str, ...] = ()

    @property
    def for_text(self) -> list[str]:
        return []


def as_list(names: Any) -> list[Any]:
    return list(names) if isinstance(names, list | tuple) else [names]


def _parse_targets(given: Any) -> Any:
    if not isinstance(given, list | tuple):
        return given
    if len(given) > MAX_LAYERS:
        raise InputError(f"--target names {len(given)} columns. Give at most {MAX_LAYERS}.")
    return list(map(str, given)) if len(given) > 1 else next(iter(given), None)


def as_layer_name(given: Any) -> str:
    """Return one spelling for names that print alike, and Arrow's for a truth value."""
    text = str(given).lower() if isinstance(given, bool) else str(given)
    return unicodedata.normalize("NFC", text)


def parse_layer_weights(given: Any) -> dict[str, float]:
    """Return the weights by layer, from a mapping or from texts of the form NAME=X."""
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        pairs = [str(each).rpartition("=")[::2] for each in as_list(given or [])]
    weights = {as_layer_name(name): value for name, value in pairs if name != ""}
    if len(weights) < len(pairs):
        raise InputError(
            f"--layer-weight is {given!r:.200}. Give each layer's weight once, as NAME=X."
        )
    return {name: real_number("layer_weight", x, -1e12, 1e12) for name, x in weights.items()}


def _parse_separator(given: Any) -> str:
    text = _SEPARATOR_NAMES.get(str(given), str(given))
    if len(text) != 1 or text == '"' or not "\x01" <= text <= "~" or text in "\r\n":
        raise InputError(f"--separator is {given!r}. Use one ASCII character, tab or space.")
    return text


def _parse_header(given: Any) -> str | None:
    choice = ("no", "yes")[given] if isinstance(given, bool) else given
    check_choice("header", choice)
    return None if choice == "auto" else choice


def _parse_encoding(given: Any) -> str:
    try:
        "".encode(given)
    except (LookupError, TypeError, ValueError):
        raise InputError(f"--encoding is {given!r}. Use a name such as utf-8 or cp1252.") from None
    name = codecs.lookup(given).name
    return {"utf-8-sig": "utf-8", "utf-16": "utf-16-le", "utf-32": "utf-32-le"}.get(name, name)


def _parse_decimal(given: Any) -> str:
    if given not in (".", ","):
        raise InputError(f"--decimal is {given!r}. Use a point or a comma.")
    return given


@dataclass(frozen=True)
class FitOptions:
    """How a matrix becomes communities."""

    #: The values of k to try, in ascending order; None leaves them to the method.
    k: tuple[int, ...] | None
    method: str
    #: The options that belong to the method.
    own: Mapping[str, Any]
    structure: str
    seed: int
    #: The word that was given in place of numbers: auto, few or many.
    scope: str = "auto"
    transform: str = "none"
    #: Whether the method makes do with rough products, which take less memory.
    is_rough: bool = False
    #: The confidence adds a column, and changes nothing that a checkpoint holds.
    confidence: bool = False
    #: The layers that are not named here get a learned weight.
    layer_weight: Mapping[str, float] = field(default_factory=dict)
    max_degree: int | None = None
    #: Layers that may have a weight though these rows lack them, as one window of many does.
    known_layers: tuple[str, ...] = ()
    #: A digest of the seeds and their labels.
    seeds: str | None = None

    def as_dict(self) -> dict[str, Any]:
        given = {name: value for name in OF_ANY_METHOD if (value := getattr(self, name))}
        first = {"k": self.k or self.scope, "method": self.method}
        return {**first, **self.own, "structure": self.structure, "seed": self.seed, **given}

    @property
    def is_auto(self) -> bool:
        return self.scope == "auto" and not self.k

    @property
    def is_few(self) -> bool:
        return self.scope == "few"

    @property
    def is_many(self) -> bool:
        return self.scope == "many"

    @property
    def k_bounds(self) -> tuple[int, int]:
        """The fewest and the most communities that `k` allows."""
        if self.k:
            return self.k[0], self.k[-1]
        return (2, MAX_FEW) if self.is_few else (1, MAX_NODES)

    @property
    def k_as_given(self) -> str | int | list[int]:
        """`k` in a form that `parse_k` reads again."""
        if self.k is None:
            return self.scope
        if len(self.k) == 1:
            return self.k[0]
        contiguous = self.k[-1] - self.k[0] + 1 == len(self.k)
        return f"{self.k[0]}:{self.k[-1]}" if contiguous else list(self.k)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def check_choice(name: str, value: object, choices: Iterable[str] = ()) -> Any:
    if value not in (choices := tuple(choices) or CHOICES[name]):
        raise InputError(f"{flag(name)} is {value!r}. Use one of: {', '.join(choices)}.")
    return value


def yes_or_no(name: str, value: object) -> bool:
    """Return a switch's value. Text is refused, since "no" would count as true."""
    if value not in (True, False, None):
        raise InputError(f"{name} is {value!r}. Use True or False.")
    return bool(value)


def check_one_kind(bipartite: bool, directed: bool) -> None:
    if bipartite and directed:
        raise InputError(
            "Give one of --bipartite, if sources and targets are two kinds of node, and "
            "--directed, if they are one."
        )


def check_same_sides(result: str, was: str | None, now: str | None, or_else: str = "") -> None:
    """Refuse two graphs of which only one is bipartite, or only one is directed."""
    if was != now:
        raise InputError(
            f"{result} is of another kind: its graph was {was or 'undirected'}, and this one is "
            f"{now or 'undirected'}. Read both alike{or_else}."
        )


def whole_number(name: str, value: Any, least: int, most: int) -> int:
    try:
        number = int(value) if isinstance(value, str) else operator.index(value)
    except (TypeError, ValueError):
        number = None
    if number is None or isinstance(value, bool) or not least <= number <= most:
        raise InputError(f"{flag(name)} is {value!r}. Use a whole number from {least} to {most}.")
    return number


def real_number(name: str, value: Any, least: float, most: float) -> float:
    with suppress(TypeError, ValueError):
        if least <= float(value) <= most:
            return float(value)
    raise InputError(f"{flag(name)} is {value!r}. Use a number from {least:g} to {most:g}.")


class NoMore(TypedDict):
    """An empty type for `**options`, so that a type checker refuses a misspelled option."""


def given_options(arguments: Mapping[str, Any], *groups: type) -> dict[str, Any]:
    """Return the arguments that are fields of these dataclasses, and were given."""
    unset = {
        each.name: False if each.default is False else None
        for group in groups
        for each in fields(group)
    }
    return {
        name: value
        for name in unset
        if (value := arguments[name]) is not None and value is not unset[name]
    }


def split_options(given: Mapping[str, Any], *groups: type) -> list[Any]:
    """Return an instance of each dataclass in `groups`. Any unknown keyword is refused."""
    names = [[each.name for each in fields(group)] for group in groups]
    known = [name for group in names for name in group]
    for name in given:
        if name not in known:
            close = difflib.get_close_matches(name, {*known, *CHOICES, "method"} - {name}, n=1)
            remedy = f"Did you mean {close[0]!r}?" if close else "See this function's help."
            remedy = "For windows, call detect_windows." if name in ("time", "window") else remedy
            raise InputError(f"There is no option {name!r}. {remedy}")
    return [
        group(**{name: given[name] for name in own if name in given})
        for group, own in zip(groups, names, strict=True)
    ]


def parse_k(k: Any) -> tuple[int, ...] | None:
    if isinstance(k, str):
        if k in ("auto", "few", "many"):
            return None
        low, colon, high = k.partition(":")
        if not (low.isdecimal() and (high.isdecimal() or not colon)):
            raise InputError(
                f"--k is {k!r}. Use auto, few, many, a number such as 8, or a range such as 2:16."
            )
        values: Iterable[Any] = range(int(low), int(high or low) + 1)
    else:
        values = k if isinstance(k, Iterable) else [k]
    if isinstance(values, range) and values and values[0] <= MAX_K < values[-1]:
        values = range(values.start, MAX_K + 1, values.step)
    try:
        ks = tuple(sorted({whole_number("k", value, 2, MAX_K) for value in values}))
    except InputError as error:
        raise InputError(f"{error} For more communities than that, use --k many.") from None
    if not ks:
        raise InputError(
            f"--k is {k!r}, which holds no value. Put the lower end first, as in 2:16."
        )
    return ks
