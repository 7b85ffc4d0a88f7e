"""A step of a run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Stage:
    """A function, with the labels by which it is timed, announced and kept."""

    #: Its key in the `seconds` of run.json, and what the progress says while it runs.
    name: str
    activity: str
    function: Callable[..., Any]
    #: The name under which a checkpoint keeps its result, if one does.
    kept_as: str | None = None
    #: Is given the kept result without its parts, and the arguments, before the parts are read.
    before_restoring: Callable[..., None] | None = None
    #: The method's option without which it is passed over.
    only_with: str | None = None
