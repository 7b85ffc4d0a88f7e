"""Select the columns to read and the filters to apply, given a file's schema and partitions."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import pyarrow as pa

from wdcmm_dask.arrow import as_text, is_number
from wdcmm_dask.edges.columns import Columns, Header, choose_columns
from wdcmm_dask.edges.filters import Filter, admit_partition
from wdcmm_dask.edges.names import has_id_names
from wdcmm_dask.edges.partitions import Constant
from wdcmm_dask.errors import InputError
from wdcmm_dask.spec.options import ReadOptions


class ColumnSelector:
    def __init__(self, options: ReadOptions, filters: Sequence[Filter], layer: str = "") -> None:
        self.options, self._filters, self._layer = options, filters, layer
        #: Neighbouring files mostly have the same schema, so the last selection is cached.
        self._cache_key: object = None
        self._cached: Columns | None = None

    def __call__(
        self,
        schema: pa.Schema,
        constants: Mapping[str, Constant],
        origin: str,
        unnamed: bool = False,
    ) -> Columns | None:
        """Return the columns of a file, or None if its partition fails a filter.

        A column of the file takes precedence over a partition of the same name.
        """
        if (key := (schema, constants, unnamed)) != self._cache_key:
            own = set(map(str.casefold, schema.names))
            partition = {
                name: each for name, each in constants.items() if name.casefold() not in own
            }
            passes = admit_partition(self._filters, partition)
            self._cached = self._select(schema, partition, origin, unnamed) if passes else None
            self._cache_key = key
        return self._cached

    def _select(
        self, schema: pa.Schema, partition: Mapping[str, Constant], origin: str, unnamed: bool
    ) -> Columns:
        options = self.options
        extra = [name for name in partition if self._may_be_chosen(name, schema.names, partition)]
        whole = pa.schema([*schema, *((name, partition[name].value.type) for name in extra)])
        columns = choose_columns(whole, options, origin, unnamed)
        header, filters = Header([*schema.names, *partition], origin), []
        for each in self._filters:
            if (name := header.find(each.column)) is None:
                raise InputError(f"--filter names {each.column!r}, but {origin} has only {header}.")
            if name not in partition:
                filters.append(replace(each, column=name))
        constants = tuple(
            (name, _constant_value(partition[name], name, columns, schema))
            for name in columns.names
            if name in partition
        )
        # A column that is filtered on was not meant as the weight.
        taken = {each.column for each in filters} | set(partition)
        unused = tuple(name for name in columns.unused if name not in taken)
        if unused and not (columns.attributes or (options.source and options.target)):
            raise InputError(
                f"{origin} has numbers in {' and '.join(map(repr, unused[:5]))}, and no column "
                "whose name says that it is the weight. Name one with --weight, or say that there "
                "is none with --unweighted."
            )
        columns = replace(columns, unused=unused, constants=constants)
        return replace(columns, filters=tuple(filters), layer_name=self._layer)

    def _may_be_chosen(self, name: str, own: list[str], partition: Mapping[str, Constant]) -> bool:
        """Return whether a partition may be an id or the weight.

        It may if its name says so, or if the file has too few columns of its own.
        """
        options = self.options
        asked = options.source, *options.targets, options.weight, options.layer, "weight"
        asked += tuple(name for _, name in getattr(options, "wanted", ()))
        if name.casefold() in (str(each).casefold() for each in asked if each is not None):
            return True
        if has_id_names(own):
            return False
        if has_id_names([*own, *partition]):
            return any(has_id_names([name, other]) for other in [*own, *partition])
        return len(set(own) - {"weight", self.options.weight}) < 2


def _constant_value(
    constant: Constant, name: str, columns: Columns, schema: pa.Schema
) -> pa.Scalar:
    """Return a partition's value. An id stays text, unless both ends are plain numbers."""
    if constant.text is None or name == columns.weight:
        return constant.value
    other = columns.target if name == columns.source else columns.source
    kind = schema.field(other).type if other in schema.names else pa.int64()
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    is_plain = is_number(constant.value.type) and not constant.is_padded
    return constant.value if is_plain and is_number(kind) else as_text(constant.text)
