"""Waits that tell the user their cause, and time out if they cannot end by themselves."""

import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from functools import partial
from typing import Any, TypeVar

from wdcmm_dask.errors import InputError
from wdcmm_dask.progress.log import Reminder

_Answer = TypeVar("_Answer")

#: Seconds to wait unless `wdcmm.wait` is set: for a scheduler, and for the first workers.
SCHEDULER_SECONDS, WORKER_SECONDS = 10, 60
#: The least seconds to wait for what was there, or is on its way; and for a paused worker.
RETURN_SECONDS, PAUSED_SECONDS = 300, 30
#: The user is told of a step only once it has made no progress for this long.
LONG_TASK_SECONDS = 60
#: How often a waiting caller looks how far the work is.
TICK_SECONDS = 0.25
LOST_SCHEDULER = (
    "The connection to the Dask scheduler was lost, or it cancelled the work. "
    "Run the job again; with --checkpoint it continues from its last finished stage."
)
LONGER = "wait longer with DASK_WDCMM__WAIT=10m"


def wait_seconds(default: float) -> float:
    """Return Dask's setting `wdcmm.wait` in seconds, or else the default."""
    import dask
    from dask.utils import parse_timedelta

    setting = dask.config.get("wdcmm.wait", default)
    try:
        return float(parse_timedelta(setting))
    except (ValueError, KeyError, IndexError, TypeError) as error:
        raise InputError(f"DASK_WDCMM__WAIT is {setting!r}. Use a time such as 90s.") from error


def fulfil(future: Future[_Answer], function: Callable[[], _Answer]) -> None:
    try:
        if future.set_running_or_notify_cancel():
            future.set_result(function())
    except BaseException as error:
        future.set_exception(error)


def in_background(function: Callable[[], _Answer]) -> Future[_Answer]:
    future: Future[_Answer] = Future()
    threading.Thread(target=fulfil, args=(future, function), daemon=True).start()
    return future


def call_with_timeout(who: str, ask: Callable[..., _Answer], *args: Any, **kwargs: Any) -> _Answer:
    """Return the result of a call that Dask would wait on for ever if the other end froze."""
    answer, reminder = in_background(partial(ask, *args, **kwargs)), Reminder()
    while not wait([answer], 0.5).done:
        cause = f"{who} does not answer. Check its machine and its log"
        if reminder.seconds > max(wait_seconds(0), RETURN_SECONDS):
            raise ConnectionError(f"After {reminder.seconds:.0f} s, {cause}, or {LONGER}.")
        reminder.tell(f"{cause}.")
    return answer.result()


class Stall:
    """Watches the workers while one result is awaited."""

    def __init__(self) -> None:
        self._state: object = None
        self._reminder = Reminder()

    def check(self, workers: Mapping[str, Any], unfinished: int) -> None:
        """Remind or raise if nothing moves. `workers` is the scheduler's record of each."""
        metrics = [about["metrics"] for about in workers.values()]
        running = sum(each.get("task_counts", {}).get("executing", 0) for each in metrics)
        is_idle = bool(workers) and not running
        sizes = is_idle and [(m.get("managed_bytes"), m.get("spilled_bytes")) for m in metrics]
        if (unfinished, sizes) != self._state:
            self._state, self._reminder = (unfinished, sizes), Reminder()
        paused = [at for at, about in workers.items() if is_idle and about["status"] == "paused"]
        seconds = self._reminder.seconds
        cause = _describe_paused(workers, paused[0]) if paused else _describe_slow(workers, is_idle)
        if is_idle and seconds > max(wait_seconds(0), PAUSED_SECONDS if paused else RETURN_SECONDS):
            raise ChildProcessError(f"Nothing has moved for {seconds:.0f} s: {cause}, or {LONGER}.")
        if paused or seconds > LONG_TASK_SECONDS:
            self._reminder.tell(f"{cause}.")


def _describe_paused(workers: Mapping[str, Any], name: str) -> str:
    used, limit = workers[name]["metrics"].get("memory", 0), workers[name]["memory_limit"] or 0
    return (
        f"the worker at {name} is paused, with {used / 1e9:.2f} GB in use of its limit of "
        f"{limit / 1e9:.2f} GB. Give it more memory (--memory-limit), free what else its process "
        "holds, restart it"
    )


def _describe_slow(workers: Mapping[str, Any], is_idle: bool) -> str:
    for name, about in workers.items():
        if (silence := time.time() - about["last_seen"]) > LONG_TASK_SECONDS / 2:
            return (
                f"the worker at {name} has been silent for {silence:.0f} s. If it is frozen, stop "
                "it, so that the others take its work"
            )
    if is_idle:
        return "no worker is running a task. Check their logs, and that they can reach each other"
    return (
        "this step's tasks have not finished. They may be large, wait on a slow store, or wait "
        "for another job"
    )
