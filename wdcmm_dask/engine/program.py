"""What the client sends to a worker for one batch, and what it gets back."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from wdcmm_dask.engine import stored
from wdcmm_dask.engine.dask_runner import Call

#: A result's batch, and its place in that.
Key = tuple[int, int]


class At(NamedTuple):
    """A result on some worker."""

    key: Key
    worker: str


@dataclass
class Program:
    steps: list[tuple[Key, Call]] = field(default_factory=list)
    #: The results here that go once the batch has read them this often.
    last_reads: dict[Key, int] = field(default_factory=dict)
    #: Those that the client asks for.
    wanted: list[Key] = field(default_factory=list)
    #: Those whose size it asks for.
    measured: list[Key] = field(default_factory=list)
    #: Those that move to the scratch disk before any step can change them.
    spared: dict[Key, stored.SpillPolicy] = field(default_factory=dict)


class Reply(NamedTuple):
    values: dict[Key, Any]
    sizes: dict[Key, int]
    processor_seconds: float
