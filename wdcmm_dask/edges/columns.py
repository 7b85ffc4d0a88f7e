"""Which columns hold the two ids and the weight."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import pyarrow as pa

from wdcmm_dask.edges.names import ID_PAIRS, names_key, names_time, names_weight, words_of
from wdcmm_dask.errors import InputError
from wdcmm_dask.spec.options import BY_INPUT, NodeTableOptions, ReadOptions

#: The end of a message about what may be points, and no graph.
FOR_VECTORS = (
    " If each row is a vector, such as an embedding, make a graph of nearest neighbours:\n"
    "  from sklearn.neighbors import kneighbors_graph\n"
    "  graph = kneighbors_graph(vectors, n_neighbors=15)\n"
    "  result = wdcmm_dask.detect(graph.maximum(graph.T))"
)


@dataclass(frozen=True)
class Columns:
    source: str
    target: str
    weight: str | None
    #: Numeric columns that were passed over in an unweighted run, and might be the weight.
    unused: tuple[str, ...] = ()
    #: Those of the three that are not in the file, with their value in all of its rows.
    constants: tuple[tuple[str, pa.Scalar], ...] = ()
    #: Of a table of nodes, whose ids are `source`: the attributes after `target`.
    others: tuple[str, ...] = ()
    #: Where a row has several targets: those that are read, of which `target` is the first.
    targets: tuple[str, ...] = ()
    #: The column that names each row's layer; or the one layer of all these rows.
    layer: str | None = None
    layer_name: str = ""

    @property
    def names(self) -> list[str]:
        names = self.source, self.target, self.weight, *self.others, *self.targets, self.layer
        return [name for name in dict.fromkeys(names) if name is not None]

    @property
    def ids(self) -> list[str]:
        return [self.source, *(self.targets or [self.target])]

    def of_target(self, kind: int) -> "Columns":
        """Return the columns for the ties to one of several targets, counted from 1."""
        return replace(self, target=self.ids[kind], targets=(self.ids[kind],))

    @property
    def in_file(self) -> list[str]:
        return [name for name in self.names if name not in dict(self.constants)]

    def completed(self, table: pa.Table) -> pa.Table:
        """A file's rows with the constants beside them."""
        for name, constant in self.constants:
            column = pa.repeat(constant, len(table))
            table = table.append_column(name, column) if table.columns else pa.table({name: column})
        return table


def unlike_weights(by_origin: Mapping[str, Columns]) -> InputError:
    """For inputs of which some have a weight, and others none."""
    origins = {columns.weight is None: origin for origin, columns in by_origin.items()}
    return InputError(
        f"{origins[False]} has the weight column {by_origin[origins[False]].weight!r}, but "
        f"{origins[True]} has none. Add it there, or use --unweighted."
    )


def choose_columns(
    schema: pa.Schema, options: ReadOptions, origin: str, unnamed: bool = False
) -> Columns:
    """Take the columns that the options name, and find the others by their usual names.

    `unnamed` columns are only numbered, and are the source, the target and the weight in turn.
    """
    # pandas and R write their row labels as a column without a name.
    names = [name for name in schema.names if name and not name.startswith("__index_level_")]
    listed = ", ".join(f"{name!r:.60}" for name in names[:40])
    listed += f" and {len(names) - 40:,} more" if len(names) > 40 else ""

    def find(name: str, among: list[str]) -> str | None:
        matches = [each for each in among if each == name] or [
            each for each in among if each.strip().casefold() == name.casefold()
        ]
        if len(matches) > 1:
            raise InputError(
                f"{origin} has {len(matches)} columns called {name!r}: {listed}. "
                "Rename one, or give the exact name with --source, --target or --weight."
            )
        return matches[0] if matches else None

    def named(role: str, name: str | None) -> str | None:
        if name is None:
            return None
        if (found := find(str(name), names)) is None:
            other = ", or give --unweighted" if role == "weight" else ""
            raise InputError(
                f"{origin} has no column {name!r}. Set --{role} to one of its columns: "
                f"{listed}{other}."
            )
        return found

    if isinstance(options, NodeTableOptions):
        return _of_nodes(options, lambda name: find(name, names), schema.names, origin, listed)
    # Of inputs that are layers, only some need have the weight's column.
    lacks_weight = options.layer == BY_INPUT and not find(str(options.weight), names)
    source = named("source", options.source)
    weight = None if lacks_weight else named("weight", options.weight)
    targets = tuple(filter(None, (named("target", name) for name in options.targets)))
    target, targets = next(iter(targets), None), targets if len(targets) > 1 else ()
    layer = None if options.layer == BY_INPUT else named("layer", options.layer)
    given = [name for name in (source, target, *targets[1:], weight, layer) if name is not None]
    if len(set(given)) < len(given):
        roles = (
            "--source, --target, --weight and --layer"
            if layer
            else "--source, --target and --weight"
        )
        raise InputError(f"{roles} must name different columns of {origin}: {listed}.")
    free = [name for name in names if name not in given]
    numeric = [field.name for field in schema if field.name in free and is_number(field.type)]
    if unnamed:
        source = source or (free.pop(0) if free else None)
        target = target or (free.pop(0) if free else None)
        later = [name for name in free if names.index(name) > names.index(source or name)][:1]
        if later and not weight and (later[0] in numeric or [source, target] == names[:2]):
            weight = later[0]
    elif weight is None:
        # Two columns are the ids, whatever else than `weight` they are called.
        others = free if len(names) - bool(layer) > 2 else []
        if weight := _weight_among(others, numeric, find("weight", free), options, origin):
            free.remove(weight)

    for usual_source, usual_target in ID_PAIRS:
        if source is not None and target is not None:
            break
        one = source if source is not None else find(usual_source, free)
        other = target if target is not None else find(usual_target, free)
        if one is not None and other is not None:
            source, target = one, other
    free = [name for name in free if name not in (source, target)]
    if len(free) == (source is None) + (target is None):
        source = source if source is not None else free.pop(0)
        target = target if target is not None else free.pop(0)
    if source is None or target is None:
        raise InputError(
            f"Cannot tell which columns of {origin} hold the node ids. If each row is one edge, "
            f"name them with --source and --target, and any --weight; its columns are {listed}. A "
            "matrix needs the same names on both axes, unless they are two kinds of node."
            + (FOR_VECTORS if len(numeric) > 2 or any(map(_may_hold_vectors, schema)) else "")
        )

    found = Columns(source, target, weight, targets=targets, layer=layer)
    if weight is not None or options.unweighted or unnamed:
        return replace(found, weight=None) if options.unweighted else found
    unused = (name for name in numeric if name in free and not names_time(name))
    # Beside several targets, a number such as an amount is seldom meant as their weight.
    return replace(found, unused=tuple(name for name in unused if not (targets or names_key(name))))


def _may_hold_vectors(field: pa.Field) -> bool:
    return pa.types.is_nested(field.type) or bool({"embedding", "vector"} & {*words_of(field.name)})


def _weight_among(
    names: list[str], numeric: list[str], usual: str | None, options: ReadOptions, origin: str
) -> str | None:
    """Return the one column whose name says that it is the weight. `usual` is called just that."""
    # Text that is called a sign or a weight is refused later, and not passed over.
    signs = [name for name in names if words_of(name) == ["sign"]]
    named = [n for n in names if names_weight(n) and (n in numeric or words_of(n) == ["weight"])]
    found = list(dict.fromkeys([*([usual] if usual else named), *signs]))
    if len(found) > 1 and not options.unweighted:
        raise InputError(
            f"The weight in {origin} could be {' or '.join(map(repr, found))}. Name it with "
            "--weight. A signed weight must be in one column."
        )
    return found[0] if found else None


def _of_nodes(
    options: NodeTableOptions,
    find: Callable[[str], str | None],
    names: list[str],
    origin: str,
    listed: str,
) -> Columns:
    def named(option: str, name: str) -> str:
        if (found := find(name)) is None:
            raise InputError(
                f"{origin} has no column {name!r}. Set {option} to one of its columns: {listed}."
            )
        return found

    # pandas writes an index, which may hold the ids, as a last column.
    first = next((name for name in names if name.startswith("__index_level_")), names[0])
    wanted = [named(option, name) for option, name in options.wanted]
    node = named("--node-id", options.node_id) if options.node_id else find("node") or find("id")
    if not (wanted := wanted or list(filter(None, map(find, ("label", "name"))))[:1]):
        raise InputError(f"Name a column of {origin} with --label or --describe: {listed}.")
    if node is None and first != names[0] and names[0] not in wanted:
        first = names[0]
    others = (*wanted[1:], *filter(None, map(find, options.keys)))
    return Columns(first if node is None else node, wanted[0], None, others=others)


def is_string(kind: pa.DataType) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind)


def is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
