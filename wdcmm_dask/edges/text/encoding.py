"""Which encoding a file is in, judged by its first bytes."""

import codecs
import re

from wdcmm_dask.edges.text.source import not_encoded
from wdcmm_dask.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
#: The one encoding that is assumed without proof, and so with a warning.
WESTERN = "cp1252"


def decode_head(head: bytes, given: str | None, origin: str) -> tuple[str, str]:
    """The encoding, and the text with any byte-order mark still in it."""
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    encoding = marked or given or _unmarked(head)
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(head)
        text.encode()
    except UnicodeError as error:
        raise not_encoded(origin, encoding, error) from None
    if "\0" in text:
        raise InputError(
            f"{origin} is neither Parquet nor {encoding} text: it holds NUL bytes. "
            "Give a file in one of those forms, or name its --encoding."
        )
    return encoding, text


def _unmarked(head: bytes) -> str:
    if head.isascii() and b"\0" not in head:
        return "utf-8"
    for name, high, low in (("le", head[1::2], head[::2]), ("be", head[::2], head[1::2])):
        if high.count(0) > len(high) / 4 and low.count(0) < len(low) / 50:
            return f"utf-16-{name}"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeError:
        # Western text has an accent here and there. Runs of them are another script, and
        # any whole UTF-8 character means damaged UTF-8.
        foreign = re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", head)
        if not foreign and head.decode(errors="ignore").isascii():
            return WESTERN
    return "utf-8"
