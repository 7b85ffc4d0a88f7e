"""Normalise numbers that have a decimal comma or thousands separators."""

import pyarrow as pa
import pyarrow.compute as pc

from wdcmm_dask.errors import InputError

_OTHER_MARK = {".": ",", ",": "."}


def with_decimal_points(
    values: pa.ChunkedArray, mark: str | None, separator: str, origin: str
) -> pa.ChunkedArray:
    """Return numbers as Python would write them. What is no number with `mark` stays invalid."""
    mark = mark or decimal_mark(values, separator, origin)
    if mark == "." and not _has_comma(values):
        return values
    other = _OTHER_MARK[mark]
    grouped = pc.match_substring_regex(
        values, rf"^[+-]?\d{{1,3}}([{other}]\d{{3}})+([{mark}]\d*)?$"
    )
    plain = pc.replace_substring(pc.replace_substring(values, other, ""), mark, ".")
    invalid = pc.replace_substring(values, ".", "(.)")
    return pc.if_else(grouped, plain, pc.if_else(pc.match_substring(values, other), invalid, plain))


def _has_comma(values: pa.ChunkedArray) -> bool:
    return any(b"," in chunk.buffers()[2].to_pybytes() for chunk in values.chunks)


def decimal_mark(values: pa.ChunkedArray, separator: str, origin: str) -> str:
    """Return the decimal mark that the numbers use: a point, unless they show a comma."""
    if separator != ";" and not _has_comma(values):
        return "."
    marked = values.filter(pc.match_substring_regex(values, r"^[+-]?[\d.,]*[.,]\d*([eE].*)?$"))
    is_ambiguous = pc.match_substring_regex(marked, r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$")
    if len(unambiguous := marked.filter(pc.invert(is_ambiguous))):
        example = unambiguous[0].as_py()
        last = max(".,", key=example.rfind)
        return last if example.count(last) == 1 else _OTHER_MARK[last]
    if len(marked):
        raise InputError(
            f"In {origin}, the weight {marked[0].as_py()!r} may have a decimal mark or a mark for "
            "thousands. Name the decimal mark, a point or a comma, with --decimal."
        )
    return "."
