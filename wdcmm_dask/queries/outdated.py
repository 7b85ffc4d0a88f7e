"""Refuse a query that an old result cannot answer, and give the command that renews it."""

import shlex
from typing import Any

from wdcmm_dask.errors import InputError
from wdcmm_dask.methods import DEFAULT
from wdcmm_dask.methods.method import method_of
from wdcmm_dask.results.folder import Contents
from wdcmm_dask.spec.options import CHOICES, flag


def check_current(result: Contents, needed: str) -> None:
    run = result.run
    if result.has_links and {"model", "lineages"} <= set(run):
        return
    folder = str(result.folder or "RESULT").rstrip("/")
    paths = ["EDGES" if path.startswith("<") else path for path in run["input"]["paths"]]
    words = ["wdcmm", "detect", *paths]
    # `--k many` is given without a method.
    method = DEFAULT if run["options"]["k"] == "many" else run["method"]
    for name, value in (run["options"] | {"method": method}).items():
        words += _as_flags(name, value)
    words += ["--previous", folder]
    if run["structure"] == "assortative" and method_of(method).warm_stages:
        words.append("--warm-start")
    command = shlex.join([*words, "--out", f"{folder}-upgraded"])
    raise InputError(
        f"{result.folder or 'This result'} does not store {needed}. "
        f"This makes one that does, with the same community numbers: `{command}`"
    )


def _as_flags(name: str, value: Any) -> list[str]:
    # A method may have a margin of its own.
    usual = None if name == "margin" else CHOICES.get(name, ["auto"])[0]
    if not value or value == usual or (name == "method" and value == DEFAULT):
        return []
    if name == "k" and isinstance(value, list):
        value = f"{value[0]}:{value[-1]}"
    if value is True:
        return [flag(name)]
    values = value if isinstance(value, list) else [value]
    return [word for each in values for word in (flag(name), str(each))]
