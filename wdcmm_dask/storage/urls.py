"""Make paths and URLs absolute, and remove credentials from them."""

import os
import re

#: In these schemes, what stands before an @ is a container or part of a file's name.
_NO_USER = ("abfs", "abfss", "az", "wasb", "wasbs", "file", "zip", "tar")
#: A user and password; the second form is a password that holds a slash.
_USER = re.compile(r"(\w+)://([^\s/]*@|[^\s/:@\[]+:(?![\d:]*(?:[/\s]|$)|:)[^\s@]*@)")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s/=]*=[^\s'\"]*")


def absolute(location: str | os.PathLike[str]) -> str:
    """Return a location that means the same on a worker, whose working folder may differ."""
    text = os.fspath(location)
    if "://" not in text:
        return os.path.abspath(os.path.expanduser(text))
    outer, chained, inner = text.rpartition("::")
    is_path = chained and "://" not in inner and "]" not in inner
    return f"{outer}::{absolute(inner)}" if is_path else text


def redacted(text: object) -> str:
    """Return text without the user, password and query of any URL in it, which may be secret."""
    if "://" not in (text := str(text)):
        return text

    def without_user(match: re.Match[str]) -> str:
        scheme, user = match.groups()
        return match[0] if scheme in _NO_USER and ":" not in user else f"{scheme}://"

    return _QUERY.sub(r"\1", _USER.sub(without_user, text))
