"""Check the types of node ids, and convert ids of different types so that they compare exactly."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.arrow import as_bytes, as_texts, is_number
from wdcmm_dask.errors import InputError
from wdcmm_dask.kernels.text import are_plain_integers

#: Advice that is added to a message when the rows may be vectors rather than edges.
FOR_VECTORS = (
    " If each row is a vector, such as an embedding, make a graph of nearest neighbours:\n"
    "  from sklearn.neighbors import kneighbors_graph\n"
    "  graph = kneighbors_graph(vectors, n_neighbors=15)\n"
    "  result = wdcmm_dask.detect(graph.maximum(graph.T))"
)
MAX_ID_BYTES = 1 << 16
#: This type holds every int64 and uint64, and the ids that are stored as decimals.
_WIDE = pa.decimal128(38, 0)
_TEXT = (pa.string(), pa.large_string(), pa.string_view())
_BINARY = (pa.binary(), pa.large_binary(), pa.binary_view())
#: What databases, spreadsheets, pandas and R write for a missing value.
NULL_WORDS = (
    "NULL", "Null", "null", "(null)", "None", "NaN", "NAN", "nan", "<NA>", "\\N", "#N/A", "#REF!",
    "NA", "N/A", "n/a", "-", ".", "?",
)  # fmt: skip
#: A whole number written as a float: 7.0, 7,0, 1e+05 or 1.5E7. Not 7.000, which may mean 7000.
FLOAT_ID = r"^-?((0|[1-9]\d*)[.,](0|00|0000+)|\d([.,]\d+[eE]\+?|[eE]\+)\d\d?)$"


@dataclass(frozen=True)
class Spelling:
    """How text ids are normalised when read. Each tuple has the sources first, then the targets."""

    #: The words that stand for a missing id.
    nulls: tuple[Sequence[str], ...] = ((), ())
    #: Whether 7.0 is read as 7.
    floats: tuple[bool, ...] = (False, False)
    #: A table of each `id` that is another Unicode spelling of a `node`, or a reference to it.
    variants: Any = None

    def of_target(self, kind: int) -> "Spelling":
        """Return the spelling of the sources and of one kind of target, counted from 1."""
        at = min(kind, len(self.nulls) - 1)
        nulls, floats = (self.nulls[0], self.nulls[at]), (self.floats[0], self.floats[at])
        return Spelling(nulls, floats, self.variants)

    def applied(self, ids: pa.ChunkedArray, end: int) -> pa.ChunkedArray:
        """Return the normalised ids. `end` is 0 for sources and 1 for targets."""
        if ids.type not in _TEXT:
            return ids
        if self.nulls[end]:
            ids = pc.if_else(pc.is_in(ids, as_texts(self.nulls[end]).cast(ids.type)), None, ids)
        if self.variants is not None:
            known, nodes = (column.cast(ids.type) for column in self.variants.columns)
            ids = pc.coalesce(nodes.take(pc.index_in(ids, known)), ids)
        return without_floats(ids) if self.floats[end] else ids


@dataclass(frozen=True)
class IdColumn:
    """The origin, name and types of one column of ids."""

    origin: str
    name: str
    #: The type in the input, and the type in which its values are compared.
    stored: pa.DataType
    working: pa.DataType

    @property
    def is_text(self) -> bool:
        return self.working == pa.large_string()


def decoded(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return plain values in place of dictionary codes, views and extension types."""
    kind = values.type
    if isinstance(kind, pa.BaseExtensionType):
        return decoded(pa.chunked_array([c.storage for c in values.chunks], kind.storage_type))
    if pa.types.is_dictionary(kind):
        if kind.value_type == pa.string_view():  # As in Polars. Arrow cannot look views up.
            values = values.cast(kind := pa.dictionary(kind.index_type, pa.large_string()))
        return decoded(values.cast(kind.value_type))
    if kind == pa.string_view():
        return values.cast(pa.large_string())
    if kind == pa.binary_view():
        return values.cast(pa.large_binary())
    return values


def parse_integers(columns: Sequence[pa.ChunkedArray]) -> list[pa.ChunkedArray] | None:
    """Return columns of strings as int64, or None if that would change an id such as 007."""
    chunks = (chunk for column in columns for chunk in column.chunks if len(chunk))
    if not all(are_plain_integers(*as_bytes(chunk)) for chunk in chunks):
        return None
    try:
        return [column.cast(pa.int64()) for column in columns]
    except pa.ArrowInvalid:
        return None


def as_printed(ids: Any) -> Any:
    """Return a form that is equal for text ids that print alike: decomposed, with plain spaces."""
    ids = pc.replace_substring_regex(pc.utf8_normalize(ids, "NFD"), r"[\x{200b}\x{feff}]", "")
    return pc.replace_substring_regex(pc.utf8_trim(ids, "\xa0"), r"[\x{a0}\x{202f}]", " ")


def without_floats(ids: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return text ids with 7.0 as 7, and 1e+05 as 100000."""
    texts = pc.if_else(pc.match_substring_regex(ids, FLOAT_ID), ids, None)
    numbers = pc.replace_substring(texts, ",", ".").cast(pa.float64())
    is_exact = pc.and_(pc.equal(numbers, pc.floor(numbers)), pc.less(pc.abs(numbers), 2.0**53))
    return pc.coalesce(pc.if_else(is_exact, numbers, None).cast(pa.int64()).cast(ids.type), ids)


def respelled(ids: pa.ChunkedArray, like: IdColumn) -> pa.ChunkedArray:
    """Convert ids between integers and text to match `like`. Text that is no integer is null."""
    if like.is_text and is_number(ids.type):
        return comparable(ids, like.origin, like.name)[0].cast(pa.large_string())
    if _family(like) == "integer" and ids.type in _TEXT:
        ids = without_floats(ids)
        is_plain = pc.match_substring_regex(ids, r"^(0|-?[1-9][0-9]{0,37})$")
        return pc.if_else(is_plain, ids, None).cast(_WIDE)
    return ids


def comparable(ids: pa.ChunkedArray, origin: str, name: str) -> tuple[pa.ChunkedArray, IdColumn]:
    """Return ids in the first working type that holds them exactly, and their `IdColumn`.

    The ids must be `decoded`, and have no nulls.
    """
    stored = ids.type
    if stored in _TEXT:
        candidates = [pa.large_string()]
    elif stored in _BINARY or pa.types.is_fixed_size_binary(stored):
        candidates = [pa.large_binary()]
    elif is_number(stored):
        candidates = [pa.int64(), pa.uint64(), *([_WIDE] if pa.types.is_decimal(stored) else [])]
    else:
        raise InputError(
            f"Column {name!r} of {origin} has the type {stored}, which cannot be a node id. "
            "Use integers, text or binary, or name other columns with --source and --target."
            + (FOR_VECTORS if pa.types.is_nested(stored) else "")
        )
    if not is_number(stored) and (longest := pc.max(pc.binary_length(ids)).as_py()) > MAX_ID_BYTES:
        raise InputError(
            f"Column {name!r} of {origin} has an id of {longest:,} bytes, and the limit is "
            f"{MAX_ID_BYTES:,}. Check --source and --target, or use a hash of each id."
        )
    for working in candidates:
        try:
            converted = ids if stored == working else ids.cast(working)
        except pa.ArrowInvalid:
            continue
        return converted, IdColumn(origin, name, stored, working)
    fractional = ids.filter(pc.not_equal(ids, pc.floor(ids)))
    example = (fractional[0] if len(fractional) else pc.max(pc.abs(ids))).as_py()
    raise InputError(
        f"Column {name!r} of {origin} holds numbers such as {example}, but an id must be a whole "
        "number of at most 64 bits. Store the ids as text, or check --source and --target."
        + (FOR_VECTORS if len(fractional) else "")
    )


def working_type(columns: Sequence[IdColumn]) -> pa.DataType:
    """Return a type in which the ids of all these columns keep their values and their order."""
    kinds = {column.working for column in columns}
    if len(kinds) == 1:
        return kinds.pop()
    first = columns[0]
    for other in columns:
        if _family(other) != _family(first):
            raise InputError(
                f"Column {first.name!r} of {first.origin} holds {_family(first)} ids, but column "
                f"{other.name!r} of {other.origin} holds {_family(other)} ids. Store them all "
                "in one type."
            )
    return _WIDE


def result_type(columns: Sequence[IdColumn], least: object, greatest: object) -> pa.DataType:
    """Return the columns' own type if they agree, or else the simplest that holds all ids."""
    kinds = {column.stored for column in columns}
    if kinds <= set(_TEXT):
        return pa.string()
    if len(kinds) == 1:
        return kinds.pop()
    if _family(columns[0]) == "binary":
        return pa.binary()
    for kind, low, high in ((pa.int64(), -(2**63), 2**63), (pa.uint64(), 0, 2**64)):
        if low <= least and greatest < high:  # type: ignore[operator]
            return kind
    return _WIDE


def _family(column: IdColumn) -> str:
    return {pa.large_string(): "text", pa.large_binary(): "binary"}.get(column.working, "integer")


def spelling_difference(given: Any, known: Any) -> str | None:
    """Return a likely reason why ids like `given` match none like `known`, if they look unlike."""
    one, other = _describe_spelling(given), _describe_spelling(known)
    return None if one == other else f"These ids are {one}, and those are {other}. Spell both alike"


def _describe_spelling(node: Any) -> str:
    """Return how an id looks, as far as a slip in an export could change that."""
    if not isinstance(node, str):
        return "bytes" if isinstance(node, bytes) else "plain numbers"
    if node != node.strip():
        return "text with spaces around it"
    if re.fullmatch(r"0\d+", node):
        return "numbers with leading zeros"
    if re.fullmatch(r"-?\d+(\.\d+)?", node):
        return "numbers with decimals" if "." in node else "plain numbers"
    return "text in capitals" if node.isupper() else "text"
