"""`--k many`: the default method with partitions as its only candidates, and their options."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

from wdcmm_dask.errors import InputError
from wdcmm_dask.methods import refined
from wdcmm_dask.spec.options import MAX_NODES, real_number, whole_number, yes_or_no


def _parse_resolution(given: Any) -> float | str:
    if given in (None, "auto"):
        return "auto"
    try:
        return real_number("resolution", math.nan if given is True else given, 1e-9, 1e12)
    except InputError:
        raise InputError(f"--resolution is {given!r}. Use auto, or a number above 0.") from None


def _parse_levels(given: Any) -> bool | None:
    return yes_or_no("levels", given) or None


def _parse_size(name: str, given: Any) -> int | None:
    return None if given is None else whole_number(name, given, 1, MAX_NODES)


METHOD = replace(
    refined.METHOD,
    options={
        "resolution": _parse_resolution,
        "levels": _parse_levels,
        **{name: partial(_parse_size, name) for name in ("max_size", "min_size")},
    },
)
