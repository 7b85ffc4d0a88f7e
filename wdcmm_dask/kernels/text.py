"""Bringing untidy lines of text to the strict CSV that Arrow parses."""

import numpy as np

from wdcmm_dask.kernels.jit import kernel
from wdcmm_dask.kernels.primitives import full

FINE, LONG_LINE, EXTRA_FIELD, OPEN_QUOTE, AFTER_QUOTE, NUL_BYTE, COMMENT_OR_ROW = range(7)
_TAB, _NEWLINE, _RETURN, _SPACE, _QUOTE, _HASH, _PERCENT, _MINUS, _ZERO = b'\t\n\r "#%-0'
_SLASH, _BANG, _QUERY = b"/!?"


@kernel
def tidy_lines(
    text: np.ndarray,
    separator: int,
    wanted: np.ndarray,
    numeric_ids: bool,
    longest: int,
    out: np.ndarray,
) -> tuple[np.uint64, int, int, np.uint64]:
    """Copy the `wanted` fields of each row, trimmed, with one separator between them.

    `text` ends in a newline. A space as `separator` stands for any run of spaces and tabs. Blank
    rows and comments are left out, and short rows are filled with empty fields. Returns the bytes
    written, the comments, the first problem, and where its line begins.
    """
    blank, stop = full(256, False, np.bool_), full(256, False, np.bool_)
    spaced = separator == _SPACE
    blank[_SPACE], blank[_TAB] = True, separator != _TAB
    stop[_TAB] = spaced
    stop[0] = stop[separator] = stop[_NEWLINE] = stop[_RETURN] = True
    one, size = np.uint64(1), np.uint64(len(text))
    at = written = np.uint64(0)
    comments = 0
    while at < size:
        line, row = at, written
        # Files that were joined end to end have a byte-order mark at each joint.
        if text[at] == 0xEF and text[at + one] == 0xBB and text[at + one + one] == 0xBF:
            at += np.uint64(3)
        while blank[text[at]]:
            at += one
        marked = text[at] == _HASH or text[at] == _PERCENT
        # Among names, "#python" may be a node; "# python" is not.
        comment = marked and (
            _opens_comment(text, at) or (numeric_ids and not _is_error_cell(text, at, stop))
        )
        if comment and not (numeric_ids or spaced) and _is_row(text, at, separator, len(wanted)):
            return row, 0, COMMENT_OR_ROW, line
        field = filled = 0
        while not comment:
            begin = at
            if text[at] == _QUOTE:
                at = _after_quoted(text, at)
                if at >= size:
                    return row, 0, OPEN_QUOTE, line
                end = at
                while not spaced and blank[text[at]]:
                    at += one
                if not stop[text[at]]:
                    return row, 0, AFTER_QUOTE, line
            else:
                while not stop[text[at]]:
                    at += one
                end = at
                while end > begin and blank[text[end - one]]:
                    end -= one
            if text[at] == 0:
                return row, 0, NUL_BYTE, line
            if end - begin > (2 if text[begin] == _QUOTE else 0):
                filled = field + 1
            else:
                end = begin
            if field < len(wanted) and wanted[field]:
                for offset in range(end - begin):
                    out[written + np.uint64(offset)] = text[begin + np.uint64(offset)]
                written += end - begin + one
                out[written - one] = separator
            field += 1
            if text[at] == _NEWLINE or text[at] == _RETURN:
                break
            at += one
            while blank[text[at]]:
                at += one
            if spaced and field > 1 and text[at] == _HASH and _opens_comment(text, at):
                break
        while text[at] != _NEWLINE and text[at] != _RETURN:
            at += one
        if at - line > longest:
            return row, 0, LONG_LINE, line
        at += one

        if comment or (marked and filled != len(wanted) and field != len(wanted)):
            written, comments = row, comments + 1
        elif filled > len(wanted):
            return row, 0, EXTRA_FIELD, line
        elif not filled:
            written = row
        else:
            for absent in range(field, len(wanted)):
                out[written] = separator
                written += np.uint64(wanted[absent])
            out[written - one] = _NEWLINE
    return written, comments, FINE, at


@kernel
def _opens_comment(text: np.ndarray, at: np.uint64) -> bool:
    after = text[at + np.uint64(1)]
    return after <= _SPACE or after == text[at]


@kernel
def _is_row(text: np.ndarray, at: np.uint64, separator: int, width: int) -> bool:
    """Return whether a line has a row's separators. In a sentence, a space would follow them."""
    fields = separators = 1
    while text[at] != _NEWLINE and text[at] != _RETURN:
        if text[at] == separator:
            separators += 1
        elif separators > 1 and text[at - np.uint64(1)] == separator:
            if text[at] == _SPACE:
                return False
            fields = separators
            if text[at] == _QUOTE:
                at = min(_after_quoted(text, at), np.uint64(len(text) - 1)) - np.uint64(1)
        at += np.uint64(1)
    return fields == width


@kernel
def _is_error_cell(text: np.ndarray, at: np.uint64, stop: np.ndarray) -> bool:
    """Return whether this is a spreadsheet's #N/A, #REF! or #NAME?, whose row must be kept."""
    while not stop[text[at]] and text[at] != _SPACE:
        if text[at] == _SLASH or text[at] == _BANG or text[at] == _QUERY:
            return True
        at += np.uint64(1)
    return False


@kernel
def _after_quoted(text: np.ndarray, at: np.uint64) -> np.uint64:
    """Return the end of the quoted field that begins `at`; past the text if it is unclosed."""
    one = np.uint64(1)
    while at < len(text) and text[at] == _QUOTE:
        at += one
        while at < len(text) and text[at] != _QUOTE:
            at += one
        at += one
    return at


@kernel
def are_plain_integers(offsets: np.ndarray, text: np.ndarray) -> bool:
    """Return whether no string is a number spelled another way, such as 007, +7, -0 or 0x7."""
    for at in range(len(offsets) - 1):
        begin, size = offsets[at], offsets[at + 1] - offsets[at]
        first = text[begin + (size > 1 and text[begin] == _MINUS)] if size else 0
        if not _ZERO + (size > 1) <= first <= _ZERO + 9:
            return False
    return True
