"""Convert between Dask's collections and a runner's parts."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import dask

from wdcmm_dask.engine.runner import Parts, Runner
from wdcmm_dask.engine.stored import opened, run_task


def computing_on(runner: Runner) -> AbstractContextManager[Any]:
    """Return a block in which Dask collections are computed on the runner's workers."""
    if client := runner.workers.client:
        return client.as_current()
    return dask.config.set(scheduler="threads", num_workers=runner.workers.threads)


def map_partitions(
    runner: Runner, function: Callable[..., Any], frame: Any, **shared: Any
) -> Parts:
    """Map in the frame's own graph, so that a partition goes as soon as it is used."""
    convert = dask.delayed(partial(run_task, function, runner.spill, **shared), "load", pure=False)
    tasks = list(map(convert, frame.to_delayed()))
    if client := runner.workers.client:
        return runner.handles_of(client.compute(tasks))  # type: ignore[attr-defined]
    return list(dask.compute(*tasks, scheduler="threads", num_workers=runner.workers.threads))


def to_delayed(runner: Runner, function: Callable[..., Any], parts: Parts) -> list[Any]:
    """Return `function(part)` for each part, as the chunks of a Dask collection."""
    held = runner.futures_of(parts) if runner.workers.client else parts  # type: ignore[attr-defined]
    task = dask.delayed(partial(run_task, function, None), function.__name__.strip("_"), pure=False)
    return [
        task(each if runner.workers.client else dask.delayed(each, traverse=False)) for each in held
    ]


def to_dataframe(runner: Runner, function: Callable[..., Any], parts: Parts, meta: Any) -> Any:
    """Return a lazy Dask DataFrame whose partitions are `function(part)`."""
    import dask.dataframe as dd

    if runner.workers.client:
        return dd.from_delayed(to_delayed(runner, function, parts), meta, verify_meta=False)
    return dd.from_map(function, opened(parts), meta=meta, enforce_metadata=False)
