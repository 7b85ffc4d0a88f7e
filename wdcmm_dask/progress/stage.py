"""Define a stage: one named step of a run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Stage:
    """A function, with the labels by which it is timed, announced and kept."""

    #: The stage's key in the `seconds` of run.json, and the text that is shown while it runs.
    name: str
    activity: str
    function: Callable[..., Any]
    #: The name under which a checkpoint keeps its result, if one does.
    kept_as: str | None = None
    #: Called before a kept result's parts are read, with the rest of it and the stage's arguments.
    before_restoring: Callable[..., None] | None = None
    #: The option of the method without which this stage is skipped.
    only_with: str | None = None
