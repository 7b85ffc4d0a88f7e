"""Report each lost worker, and stop a run that loses them too fast to make progress."""

import time
from typing import Any

from wdcmm_dask.engine.cluster_workers import ClusterWorkers
from wdcmm_dask.engine.waiting import call_with_timeout
from wdcmm_dask.progress.log import alert

#: Losses in a row with no progress between them; a large cluster is granted one more for every few.
MOST_IN_A_ROW, _WORKERS_FOR_ONE_MORE = 5, 4


class Losses:
    def __init__(self, workers: ClusterWorkers, records: list[dict[str, Any]]) -> None:
        """Append each loss to `records`, which is the `losses` of run.json."""
        self._workers, self._records, self._known = workers, records, set(workers.present)
        #: The workers that have been lost since a step last ended, and when that was noticed.
        self._in_a_row: list[str] = []
        self._since = 0.0

    def poll(self) -> None:
        """Report the workers that have gone, but for those that were retired with their data."""
        workers, lost = self._workers, {}
        self._known.update(workers.present)
        for address in sorted(self._known - workers.present.keys()):
            for _, event in call_with_timeout("the scheduler", workers.client.get_events, address):
                if isinstance(event, dict) and event.get("action") == "remove-worker":
                    self._known.discard(address)
                    results = event.get("lost-computed-tasks", ())
                    if results or not event.get("expected"):
                        lost[address] = len(results)
        if not lost:
            return
        alert(
            f"lost the {'workers' if len(lost) > 1 else 'worker'} at {', '.join(lost)}, with "
            f"{sum(lost.values()):,} results. The run goes on, and Dask computes those again."
        )
        record = {"workers": len(lost), "repeated_tasks": sum(lost.values()), "seconds": 0.0}
        self._records.append(record)
        self._in_a_row, self._since = [*self._in_a_row, min(lost)], time.monotonic()
        if len(self._in_a_row) > MOST_IN_A_ROW + len(workers.capacities) // _WORKERS_FOR_ONE_MORE:
            raise ChildProcessError(
                f"Workers are lost too fast for any progress: {len(self._in_a_row)} times in a "
                f"row, last at {', '.join(self._in_a_row[-3:])}. If their logs show a lack of "
                "memory, give each more, or fewer threads. Otherwise use machines that last "
                "longer; with --checkpoint, a rerun continues from the last finished stage."
            )

    def note_progress(self) -> None:
        if self._in_a_row:
            self._records[-1]["seconds"] = round(time.monotonic() - self._since, 3)
        self._in_a_row = []
