"""Check and reserve the workers' room, in memory and on their scratch disks."""

from dataclasses import replace

from wdcmm_dask.engine.allocator import resident_bytes
from wdcmm_dask.engine.runner import Runner
from wdcmm_dask.engine.scratch import REMEDY, in_gigabytes
from wdcmm_dask.engine.workers import Workers
from wdcmm_dask.errors import InputError

#: A worker is planned to hold this part of its limit, since Dask begins to spill at 0.7. Above the
#: second part, Dask starts no task.
PLANNED, USABLE = 0.65, 0.8


def reserve(runner: Runner, ceiling: float, overflow: int = 0) -> None:
    """From now on, a worker that holds over `ceiling` bytes puts results on its scratch disk.
    `overflow` is how many bytes may end up there, over all workers."""
    runner.spill = replace(runner.spill, ceiling=ceiling, need=overflow)


def check_scratch(workers: Workers, need: int) -> None:
    """Refuse a scratch disk that cannot be written, or has no room for its part of `need`."""
    disks = workers.run(workers.scratch.probe, need)
    for disk, root, free in disks:
        if (part := need * sum(each[0] == disk for each in disks) / len(disks)) > free:
            raise InputError(
                f"The graph does not fit in memory, and needs {in_gigabytes(part)} in the scratch "
                f"directory {root} on {disk[0]}, which has {in_gigabytes(free)} free. {REMEDY}"
            )


def check_room(limit: int) -> None:
    """Refuse to run on threads if this process already holds most of their memory limit."""
    if (held := resident_bytes()) > USABLE * limit:
        raise InputError(
            f"Not enough memory. This process already holds {held / 1e9:.2f} GB, which is over "
            f"{USABLE:.0%} of the limit of {limit / 1e9:.2f} GB. Free some, raise --memory-limit, "
            "or use --workers 1, which runs in a process of its own."
        )
