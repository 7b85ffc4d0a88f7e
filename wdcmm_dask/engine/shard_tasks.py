"""How the client reaches a worker's shard: as a Dask task, or through `client.run`."""

import asyncio
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError
from typing import Any

from distributed import get_worker, secede

from wdcmm_dask.engine import internals, scratch
from wdcmm_dask.engine.program import Key, Reply
from wdcmm_dask.engine.shard import LOOK_SECONDS, Shard, shards
from wdcmm_dask.engine.troubles import Unreachable


def open_shard(name: str) -> None:
    worker, lease = get_worker(), internals.running_task()
    scratch.worker_directory = worker.local_directory
    shard = shards[worker.id, name] = Shard(worker, name, lease)
    worker.loop.add_callback(shard.watch)


def keep_busy() -> None:
    """While a job runs, so that an adaptive cluster does not take its workers to be idle."""
    worker, key = get_worker(), internals.running_task()
    secede()
    with internals.unprofiled(worker):
        while internals.is_wanted(worker, key):
            time.sleep(LOOK_SECONDS)


async def run_batch(
    name: str, number: int, programs: Mapping[str, bytes]
) -> list[Reply] | Exception:
    worker = get_worker()
    if (shard := shards.get((worker.id, name))) is None:
        return Unreachable(worker.address, worker.address)
    try:
        runs = (shard.call(peer, "run", number, program) for peer, program in programs.items())
        return await asyncio.gather(*runs)
    except (CancelledError, asyncio.CancelledError):
        return Unreachable(worker.address, worker.address)
    except Exception as error:
        return error


async def reached(name: str, peers: Sequence[str], dask_worker: Any) -> list[str]:
    return await shards[dask_worker.id, name].reached(peers)


def deposit(name: str, key: Key, convert: Callable[[Any], Any], value: Any) -> None:
    """Converted here, since the result may be a file on this worker's disk."""
    shards[get_worker().id, name].put(key, convert(value))


def withdraw(name: str, key: Key) -> Any:
    try:
        return shards[get_worker().id, name].get(key)
    except KeyError:
        raise ConnectionError(
            "The worker that held these rows was lost. Ask the result for them again."
        ) from None


def tell(name: str, method: str, *arguments: Any, dask_worker: Any) -> Any:
    shard = shards.get((dask_worker.id, name))
    return getattr(shard, method)(*arguments) if shard else None
