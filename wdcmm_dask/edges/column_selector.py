"""Select the columns to read and the filters to apply, given a file's schema and partitions."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import pyarrow as pa

from wdcmm_dask.arrow import as_text
from wdcmm_dask.edges.columns import Columns, choose_columns, is_number
from wdcmm_dask.edges.filters import Filter, admit_partition
from wdcmm_dask.edges.names import has_id_names
from wdcmm_dask.edges.partitions import Constant
from wdcmm_dask.errors import InputError
from wdcmm_dask.spec.options import ReadOptions

Selection = tuple[Columns, list[Filter]]


class ColumnSelector:
    def __init__(self, options: ReadOptions, filters: list[Filter]) -> None:
        self.options, self.filters = options, filters
        #: Neighbouring files mostly have the same schema, so the last selection is cached.
        self._cache_key: object = None
        self._cached: Selection | None = None

    def __call__(
        self,
        schema: pa.Schema,
        constants: Mapping[str, Constant],
        origin: str,
        unnamed: bool = False,
    ) -> Selection | None:
        """Return the columns and the filters that rows must still pass; None if no row can.

        A column of the file takes precedence over a partition of the same name.
        """
        if (key := (schema, constants, unnamed)) != self._cache_key:
            own = set(map(str.casefold, schema.names))
            partition = {
                name: each for name, each in constants.items() if name.casefold() not in own
            }
            passes = admit_partition(self.filters, partition)
            self._cached = self._select(schema, partition, origin, unnamed) if passes else None
            self._cache_key = key
        return self._cached

    @staticmethod
    def also_partitioned(
        filters: Sequence[Filter], constants: Mapping[str, Constant]
    ) -> dict[str, Constant]:
        """Return the filtered columns of a file that are also partitions in its path."""
        folded = {name.casefold(): constant for name, constant in constants.items()}
        return {
            f.column: folded[f.column.casefold()] for f in filters if f.column.casefold() in folded
        }

    def _select(
        self, schema: pa.Schema, partition: Mapping[str, Constant], origin: str, unnamed: bool
    ) -> Selection:
        extra = [name for name in partition if self._may_be_chosen(name, schema.names, partition)]
        whole = pa.schema([*schema, *((name, partition[name].value.type) for name in extra)])
        columns = choose_columns(whole, self.options, origin, unnamed)
        by_folded_name = {name.casefold(): name for name in schema.names}
        filters = []
        for each in self.filters:
            if each.column.casefold() in map(str.casefold, partition):
                continue
            name: str | None = each.column
            if name not in schema.names:
                name = by_folded_name.get(each.column.casefold())
            if name is None:
                known = ", ".join(map(repr, [*schema.names, *partition]))
                raise InputError(f"--filter names {each.column!r}, but {origin} has only {known}.")
            filters.append(replace(each, column=name))
        # A column that is filtered on was not meant as the weight.
        taken = {each.column for each in filters} | set(partition)
        constants = tuple(
            (name, _constant_value(partition[name], name, columns, schema))
            for name in columns.names
            if name in partition
        )
        unused = tuple(name for name in columns.unused if name not in taken)
        if unused and not (self.options.source and self.options.target):
            raise InputError(
                f"{origin} has numbers in {' and '.join(map(repr, unused[:5]))}, and no column "
                "whose name says that it is the weight. Name one with --weight, or say that there "
                "is none with --unweighted."
            )
        return replace(columns, unused=unused, constants=constants), filters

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
