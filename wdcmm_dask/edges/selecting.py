"""Which of an input's columns to read, when some may lie in its path or its table's log."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import pyarrow as pa

from wdcmm_dask.arrow import as_text
from wdcmm_dask.edges.columns import Columns, choose_columns, is_number
from wdcmm_dask.edges.filters import Filter, admit
from wdcmm_dask.edges.names import names_ids
from wdcmm_dask.edges.partitions import Constant
from wdcmm_dask.errors import InputError
from wdcmm_dask.spec.options import ReadOptions

Selection = tuple[Columns, list[Filter]]


@dataclass(frozen=True)
class Selector:
    options: ReadOptions
    filters: list[Filter]
    #: Files mostly come in runs that are alike, so the last answer is kept.
    _last: dict[str, tuple[object, Selection | None]] = field(default_factory=dict)

    def __call__(
        self,
        schema: pa.Schema,
        constants: Mapping[str, Constant],
        origin: str,
        unnamed: bool = False,
    ) -> Selection | None:
        """The columns, and the filters that the rows must still pass; None if no row can.

        A column of the file comes before a folder of the same name.
        """
        question = schema, constants, unnamed
        if self._last.get("answer", (None,))[0] != question:
            own = set(map(str.casefold, schema.names))
            outside = {name: each for name, each in constants.items() if name.casefold() not in own}
            passes = admit(self.filters, outside)
            answer = self._select(schema, outside, origin, unnamed) if passes else None
            self._last["answer"] = question, answer
        return self._last["answer"][1]

    @staticmethod
    def doubled(
        filters: Sequence[Filter], constants: Mapping[str, Constant]
    ) -> dict[str, Constant]:
        """The filtered columns of a file that a folder in its path also names."""
        folded = {name.casefold(): constant for name, constant in constants.items()}
        return {
            f.column: folded[f.column.casefold()] for f in filters if f.column.casefold() in folded
        }

    def _select(
        self, schema: pa.Schema, outside: Mapping[str, Constant], origin: str, unnamed: bool
    ) -> Selection:
        roles = [name for name in outside if self._may_have_role(name, schema.names, outside)]
        whole = pa.schema([*schema, *((name, outside[name].value.type) for name in roles)])
        columns = choose_columns(whole, self.options, origin, unnamed)
        by_folded = {name.casefold(): name for name in schema.names}
        filters = []
        for each in self.filters:
            if each.column.casefold() in map(str.casefold, outside):
                continue
            name = (
                each.column
                if each.column in schema.names
                else by_folded.get(each.column.casefold())
            )
            if name is None:
                known = ", ".join(map(repr, [*schema.names, *outside]))
                raise InputError(f"--filter names {each.column!r}, but {origin} has only {known}.")
            filters.append(replace(each, column=name))
        # A column that is filtered on is no longer one that might have been meant as the weight.
        taken = {each.column for each in filters} | set(outside)
        constants = tuple(
            (name, _value(outside[name], name, columns, schema))
            for name in columns.names
            if name in outside
        )
        unused = tuple(name for name in columns.unused if name not in taken)
        if unused and not (self.options.source and self.options.target):
            raise InputError(
                f"{origin} has numbers in {' and '.join(map(repr, unused[:5]))}, and no column "
                "whose name says that it is the weight. Name one with --weight, or say that there "
                "is none with --unweighted."
            )
        return replace(columns, unused=unused, constants=constants), filters

    def _may_have_role(self, name: str, own: list[str], outside: Mapping[str, Constant]) -> bool:
        """A folder is an id or the weight only if it is called so, or if the file has too few."""
        options = self.options
        asked = options.source, *options.targets, options.weight, options.layer, "weight"
        asked += tuple(name for _, name in getattr(options, "wanted", ()))
        if name.casefold() in (str(each).casefold() for each in asked if each is not None):
            return True
        if names_ids(own):
            return False
        if names_ids([*own, *outside]):
            return any(names_ids([name, other]) for other in [*own, *outside])
        return len(set(own) - {"weight", self.options.weight}) < 2


def _value(constant: Constant, name: str, columns: Columns, schema: pa.Schema) -> pa.Scalar:
    """An id stays as its folder spells it, unless it is plainly a number beside numbers."""
    if constant.text is None or name == columns.weight:
        return constant.value
    other = columns.target if name == columns.source else columns.source
    kind = schema.field(other).type if other in schema.names else pa.int64()
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    is_plain = is_number(constant.value.type) and not constant.is_padded
    return constant.value if is_plain and is_number(kind) else as_text(constant.text)
