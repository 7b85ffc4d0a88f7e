"""Telling the user of each lost worker, and knowing when to stop trying."""

import time
from collections.abc import Sequence
from typing import Any

from wdcmm_dask.engine.progress import alert

#: Losses in a row with no progress between them; a large cluster is granted one more for every few.
_MOST_IN_A_ROW, _WORKERS_FOR_ONE_MORE = 5, 4


class Losses:
    def __init__(self, records: list[dict[str, Any]]) -> None:
        """`records` is the `losses` of run.json."""
        self.records, self.count = records, 0
        #: The workers that have gone, and are not yet told of.
        self.untold: set[str] = set()
        self._in_a_row: list[str] = []
        self._since: float | None = None

    def tell(self, repeated: int, done: int) -> None:
        if not self.untold:
            return
        names, count = _listed(sorted(self.untold)), len(self.untold)
        alert(
            f"lost the {'workers' if count > 1 else 'worker'} at {names}. The run goes on, and "
            f"repeats {repeated:,} of its {done:,} tasks so far."
        )
        self.note_recovery()
        self.records.append({"workers": count, "repeated_tasks": repeated, "seconds": 0.0})
        self.count, self.untold, self._since = self.count + 1, set(), time.monotonic()

    def note_recovery(self) -> None:
        if self._since is not None:
            self.records[-1]["seconds"] = round(time.monotonic() - self._since, 3)
        self._since = None

    def note_progress(self) -> None:
        self._in_a_row = []

    def note_setback(self, worker: str, seats: int) -> None:
        self._in_a_row.append(worker)
        if len(self._in_a_row) > _MOST_IN_A_ROW + seats // _WORKERS_FOR_ONE_MORE:
            raise ChildProcessError(
                f"Workers are lost too fast for any progress: {len(self._in_a_row)} times in a "
                f"row, at {_listed(list(dict.fromkeys(self._in_a_row)))}. If their logs show a "
                "lack of memory, give each more, or fewer threads. Otherwise use machines that "
                "last longer; with --checkpoint, a rerun continues from the last finished stage."
            )


def _listed(workers: Sequence[str]) -> str:
    return ", ".join(workers[:6]) + (f" and {len(workers) - 6} more" if len(workers) > 6 else "")
