"""Rewrite the flags in an error message as Python arguments, for callers in Python."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from wdcmm_dask.errors import InputError
from wdcmm_dask.spec.options import CHOICES

_SWITCHES = {
    *("overwrite", "no_report", "warm_start", "unweighted", "bipartite", "directed"),
    *("levels", "confidence", "exact_ids"),
}
_COLUMNS = {"source", "target", "weight", "node_id", "label", "describe", "layer", "time"}
#: The words that are a value where they follow a flag, besides numbers and quoted text.
_WORDS = {
    *(word for words in CHOICES.values() for word in words),
    *("many", "refined", "scd", "spacl", "geonmf", "mixed-score", "occam"),
    *("cp1252", "cp1250", "cp1251", "mac-roman", "cp932", "gbk", "utf-16-le"),
}
_QUOTED = r"""(?<!\w)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|`[^`]*`)"""
# Quoted text is the user's own, or another program's command, and is passed over.
_FLAG = re.compile(
    rf"{_QUOTED}|(?<![^\s(])--(?P<name>[a-z][a-z-]*)"
    rf"(?: (?P<value>{_QUOTED}|\d+(?::\d+)?|[.,](?= |$)|[a-z][\w-]*))?"
)
_keeps_flags = ContextVar("keeps_flags", default=False)


def in_python_words(message: str) -> str:
    """Return the message with k='many' for --k many, and `seed` for a bare --seed."""
    return _FLAG.sub(_as_argument, message)


def _as_argument(match: re.Match[str]) -> str:
    if not match["name"]:
        return match[0]
    name, value = match["name"].replace("-", "_"), match["value"] or ""
    if name == "no_bipartite":
        return f"bipartite=False {value}".rstrip()
    if name in _SWITCHES:
        return f"{name}=True {value}".rstrip()
    if value.startswith(("'", '"')) or (value.isdecimal() and name not in _COLUMNS):
        return f"{name}={value}"
    if value in _WORDS or (value and not value[0].isalpha()):
        return f"{name}={value!r}"
    return f"`{name}` {value}".rstrip()


@contextmanager
def errors_in_python_words() -> Iterator[None]:
    """Rewrite the flags in the errors of a decorated public function."""
    try:
        yield
    except (InputError, OSError) as error:
        if not _keeps_flags.get() and len(error.args) == 1 and isinstance(error.args[0], str):
            error.args = (in_python_words(error.args[0]),)
        raise


@contextmanager
def flags_kept() -> Iterator[None]:
    """Leave the flags in errors as they are, while the command line calls the public functions."""
    token = _keeps_flags.set(True)
    try:
        yield
    finally:
        _keeps_flags.reset(token)
