"""Choose the columns that hold the two ids, the weight and the layer."""

from dataclasses import dataclass, replace

import pyarrow as pa

from wdcmm_dask.arrow import is_number
from wdcmm_dask.edges.filters import Filter
from wdcmm_dask.edges.ids import FOR_VECTORS
from wdcmm_dask.edges.names import ID_PAIRS, is_key_name, is_time_name, is_weight_name, split_words
from wdcmm_dask.errors import InputError
from wdcmm_dask.spec.options import BY_INPUT, NodeTableOptions, ReadOptions


@dataclass(frozen=True)
class Columns:
    """The columns of one input that are read, by their roles, and the filters on its rows."""

    source: str
    target: str
    weight: str | None
    #: Numeric columns that an unweighted run ignores, although one of them might be the weight.
    unused: tuple[str, ...] = ()
    #: The chosen columns that come from a partition, each with its value in all of the file's rows.
    constants: tuple[tuple[str, pa.Scalar], ...] = ()
    #: In a table of nodes, `source` has the ids. These are the columns that were asked for, and
    #: those of the options' `keys` that the table has. All others are `unused`.
    attributes: tuple[str, ...] = ()
    keys: tuple[str, ...] = ()
    #: If a row has several targets, all their columns, of which `target` is the first.
    targets: tuple[str, ...] = ()
    #: The column that names each row's layer; or the one layer of all these rows.
    layer: str | None = None
    layer_name: str = ""
    #: The filters that the rows must still pass, since their partition does not settle them.
    filters: tuple[Filter, ...] = ()

    @property
    def names(self) -> list[str]:
        names = *self.ids, self.weight, self.layer, *self.attributes, *self.keys
        return [name for name in dict.fromkeys(names) if name is not None]

    @property
    def ids(self) -> list[str]:
        return [self.source, *(self.targets or [self.target])]

    def of_target(self, kind: int) -> "Columns":
        """Return the columns for the edges to one of several targets, counted from 1."""
        return replace(self, target=self.ids[kind], targets=(self.ids[kind],))

    @property
    def in_file(self) -> list[str]:
        """The columns to read from the file: for a role, or for a filter."""
        names = dict.fromkeys([*self.names, *(each.column for each in self.filters)])
        return [name for name in names if name not in dict(self.constants)]

    def with_constants(self, table: pa.Table) -> pa.Table:
        """Return a file's rows with the constant columns appended."""
        for name, constant in self.constants:
            column = pa.repeat(constant, len(table))
            table = table.append_column(name, column) if table.columns else pa.table({name: column})
        return table


class Header:
    """The names of an input's columns, which match without regard to case or padding."""

    def __init__(self, names: list[str], origin: str) -> None:
        self.origin = origin
        # pandas and R write their row labels as a column without a name.
        self.names = [n for n in names if n and not n.startswith("__index_level_")]

    def __str__(self) -> str:
        listed = ", ".join(f"{name!r:.60}" for name in self.names[:40])
        return listed + (f" and {len(self.names) - 40:,} more" if len(self.names) > 40 else "")

    def find(self, name: str, among: list[str] | None = None) -> str | None:
        among = self.names if among is None else among
        matches = [each for each in among if each == name]
        matches = matches or [each for each in among if each.strip().casefold() == name.casefold()]
        if len(matches) > 1:
            raise InputError(
                f"{self.origin} has {len(matches)} columns called {name!r}: {self}. "
                "Rename one, or give the exact name with --source, --target or --weight."
            )
        return matches[0] if matches else None

    def require(self, option: str, name: str) -> str:
        if (found := self.find(str(name))) is not None:
            return found
        remedy = f"Set {option} to one of its columns: {self}"
        if option == "--weight":
            remedy += ", or give --unweighted"
        elif option == "--seeds":
            remedy = f"Its first row must name the columns: node, and perhaps label. It has {self}"
        raise InputError(f"{self.origin} has no column {name!r}. {remedy}.")


def choose_columns(
    schema: pa.Schema, options: ReadOptions, origin: str, unnamed: bool = False
) -> Columns:
    """Take the columns that the options name, and find the others by their usual names.

    `unnamed` columns are only numbered, and are the source, the target and the weight in turn.
    """
    header = Header(schema.names, origin)
    if isinstance(options, NodeTableOptions):
        return _choose_node_columns(options, header, schema.names)
    names = header.names
    source = None if options.source is None else header.require("--source", options.source)
    weight = layer = None
    # Of inputs that are layers, only some need have the weight's column.
    if options.weight is not None and (
        options.layer != BY_INPUT or header.find(str(options.weight))
    ):
        weight = header.require("--weight", options.weight)
    targets = tuple(header.require("--target", name) for name in options.targets)
    if options.layer is not None and options.layer != BY_INPUT:
        layer = header.require("--layer", options.layer)
    given = [name for name in (source, *targets, weight, layer) if name is not None]
    if len(set(given)) < len(given):
        roles = "--target, --weight and --layer" if layer else "--target and --weight"
        raise InputError(f"--source, {roles} must name different columns of {origin}: {header}.")
    target, targets = next(iter(targets), None), targets if len(targets) > 1 else ()

    free = [name for name in names if name not in given]
    numeric = [field.name for field in schema if field.name in free and is_number(field.type)]
    if unnamed:
        source = source or (free.pop(0) if free else None)
        target = target or (free.pop(0) if free else None)
        later = [name for name in free if names.index(name) > names.index(source or name)]
        if later and not weight and (later[0] in numeric or [source, target] == names[:2]):
            weight = later[0]
    elif weight is None:
        # If there are only two columns they are the ids, unless one is called `weight`.
        others = free if len(names) - bool(layer) > 2 else []
        if weight := _find_weight(others, numeric, header.find("weight", free), options, origin):
            free.remove(weight)

    source, target = _find_ids(header, free, source, target)
    if source is None or target is None:
        raise InputError(
            f"Cannot tell which columns of {origin} hold the node ids. If each row is one edge, "
            f"name them with --source and --target, and any --weight; its columns are {header}. A "
            "matrix needs the same names on both axes, unless they are two kinds of node."
            + (FOR_VECTORS if len(numeric) > 2 or any(map(_may_hold_vectors, schema)) else "")
        )
    found = Columns(
        source, target, None if options.unweighted else weight, targets=targets, layer=layer
    )
    # Beside several targets, a number such as an amount is seldom meant as their weight.
    if weight is not None or options.unweighted or unnamed or targets:
        return found
    others = [name for name in numeric if name not in (source, target)]
    return replace(
        found, unused=tuple(n for n in others if not (is_time_name(n) or is_key_name(n)))
    )


def _find_ids(
    header: Header, free: list[str], source: str | None, target: str | None
) -> tuple[str | None, str | None]:
    """Fill in a missing source or target: by the usual names, or as the only columns left."""
    for usual_source, usual_target in ID_PAIRS:
        one, other = (
            source or header.find(usual_source, free),
            target or header.find(usual_target, free),
        )
        if one and other:
            return one, other
    if len(free) == (source is None) + (target is None):
        return source or free[0], target or free[-1]
    return source, target


def _may_hold_vectors(field: pa.Field) -> bool:
    return pa.types.is_nested(field.type) or bool(
        {"embedding", "vector"} & {*split_words(field.name)}
    )


def _find_weight(
    names: list[str], numeric: list[str], usual: str | None, options: ReadOptions, origin: str
) -> str | None:
    """Return the one column whose name says that it is the weight. `usual` is one named weight."""
    # A text column named sign or weight is chosen too, so that it is refused and not ignored.
    signs = [name for name in names if split_words(name) == ["sign"]]
    named = [
        n for n in names if is_weight_name(n) and (n in numeric or split_words(n) == ["weight"])
    ]
    found = list(dict.fromkeys([*([usual] if usual else named), *signs]))
    if len(found) > 1 and not options.unweighted:
        raise InputError(
            f"The weight in {origin} could be {' or '.join(map(repr, found))}. Name it with "
            "--weight. A signed weight must be in one column."
        )
    return found[0] if found else None


def _choose_node_columns(options: NodeTableOptions, header: Header, names: list[str]) -> Columns:
    """Return the id column of a table of nodes as the source, with its attributes and keys."""
    wanted = [header.require(option, name) for option, name in options.wanted]
    if options.node_id:
        node: str | None = header.require("--node-id", options.node_id)
    else:
        node = header.find("node") or header.find("id")
    if not (wanted := wanted or list(filter(None, map(header.find, ("label", "name"))))[:1]):
        raise InputError(f"Name a column of {header.origin} with --label or --describe: {header}.")
    if node is None:
        # pandas writes an index, which may hold the ids, as a last column.
        index = next((name for name in names if name.startswith("__index_level_")), names[0])
        node = index if names[0] in wanted else names[0]
    keys = tuple(filter(None, map(header.find, options.keys)))
    unused = tuple(name for name in header.names if name not in (node, *wanted, *keys))
    return Columns(node, wanted[0], None, unused, attributes=tuple(wanted), keys=keys)
