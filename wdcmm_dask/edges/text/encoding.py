"""Decode text by its byte-order mark, or else by the given encoding, or else as UTF-8."""

import codecs
import re
from contextlib import suppress

from wdcmm_dask.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
#: The encodings in which a refusal shows a word, so that its reader can pick the right one.
_COMMON = "cp1252", "cp1250", "cp1251", "mac-roman", "cp932", "gbk"


def decode_head(head: bytes, given: str | None, origin: str) -> tuple[str, str]:
    """Return the encoding, and the text with any byte-order mark still in it."""
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    encoding = marked or given or "utf-8"
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(head)
    except UnicodeError as error:
        raise encoding_error(origin, encoding, error) from None
    if "\0" in text:
        raise InputError(
            f"{origin} is neither Parquet nor {encoding} text: it holds NUL bytes. If it is UTF-16 "
            "with no byte-order mark, give --encoding utf-16-le."
        )
    return encoding, text


def encoding_error(origin: str, encoding: str, error: UnicodeError) -> InputError:
    """Return an error that shows the undecodable word in several common encodings."""
    word, readings = b"", []
    if isinstance(error, UnicodeDecodeError):
        before, after = error.object[: error.start][-20:], error.object[error.start :][:20]
        word = re.split(rb"[\s,;]", before)[-1] + re.split(rb"[\s,;]", after)[0]
    for other in _COMMON if word else ():
        with suppress(UnicodeError):
            readings.append(f"{word.decode(other)!r} with --encoding {other}")
    examples = f": it is {', '.join(readings)}" if readings else ""
    return InputError(
        f"{origin} is not {encoding} text, as at {word!r}. Save it as UTF-8, or give the "
        f"--encoding that spells this word right{examples}."
    )
