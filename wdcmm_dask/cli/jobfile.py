"""Job files: the options of `detect` in TOML, with `{NAME}` placeholders."""

import codecs
import difflib
import re
import tomllib
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from wdcmm_dask.cli.keys import JOB
from wdcmm_dask.errors import InputError
from wdcmm_dask.spec.results import JSON_TYPES

_PLACEHOLDER = re.compile(r"\{\{|\}\}|\{(\w+)\}")


def read_job(path: str, values: Mapping[str, str]) -> dict[str, Any]:
    """Return the keywords for `detect`, with the placeholders filled from `values`."""
    job = _parse(path)
    _check_keys(job, path)
    used = set()

    def substitute(match: re.Match[str]) -> str:
        if (name := match[1]) is None:
            return match[0][0]
        if name not in values:
            close = difflib.get_close_matches(name, values, n=1, cutoff=0.8)
            remedy = f"Add --set {name}=VALUE" + (f"; is {close[0]!r} a slip?" if close else ".")
            raise InputError(f"{path} has the placeholder {{{name}}}. {remedy}")
        used.add(name)
        return values[name]

    def fill(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: fill(each) for name, each in value.items()}
        if isinstance(value, list):
            return [fill(each) for each in value]
        return _PLACEHOLDER.sub(substitute, value) if isinstance(value, str) else value

    filled = {key: fill(value) for key, value in job.items()}
    if unused := sorted(set(values) - used):
        raise InputError(f"--set {unused[0]} fills nothing: {path} has no {{{unused[0]}}}.")
    # An empty value leaves the option out. An empty `previous` marks a chain's first run.
    kept = {*JOB["required"], "previous"}
    return {key: value for key, value in filled.items() if value != "" or key in kept}


def _parse(path: str) -> dict[str, Any]:
    try:
        content = Path(path).read_bytes()
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = re.sub(r"\r\n?", "\n", content.decode("utf-16" if wide else "utf-8-sig"))
        return tomllib.loads(text)
    except OSError as error:
        raise InputError(f"Cannot read the job file {path}: {error.strerror}.") from None
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"The job file {path} is not UTF-8: line {line} has the byte "
            f"0x{error.object[error.start]:02X}, as text in Windows-1252 may. Save it as UTF-8."
        ) from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"The job file {path} is not valid TOML: {error}.{_name_lookalike(text, str(error))}"
        ) from None


def _name_lookalike(text: str, error: str) -> str:
    """Name the character at fault, if it only looks like a space or a quote."""
    if not (place := re.search(r"line (\d+), column (\d+)", error)):
        return ""
    char = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1]
    if char.isascii():
        return ""
    name = unicodedata.name(char, "character").lower().replace("no-break", "non-breaking")
    return f" There is a {name} (U+{ord(char):04X}) there. Type the plain character in its place."


def _check_keys(job: dict[str, Any], path: str) -> None:
    known = JOB["properties"]
    for key, value in job.items():
        if key not in known:
            close = difflib.get_close_matches(key.lower(), known, n=1)
            remedy = f"Did you mean {close[0]!r}?" if close else f"Known: {', '.join(known)}."
            raise InputError(f"{path} has the unknown key {key!r}. {remedy}")
        kinds = known[key]["type"]
        if not any(type(value) in JSON_TYPES[kind] for kind in kinds):
            raise InputError(f"In {path}, {key} must be of the type {' or '.join(kinds)}.")
        texts = value if isinstance(value, list) else [] if key == "separator" else [value]
        if odd := [each for each in texts if re.search(r"[\x00-\x1f]", str(each))]:
            raise InputError(
                f"In {path}, {key} is {odd[0]!r}, which holds a control character. In TOML, put a "
                "path that has backslashes in single quotes."
            )
    if missing := [key for key in JOB["required"] if key not in job]:
        raise InputError(f'{path} does not say where "{missing[0]}" is. Add {missing[0]} = "...".')
