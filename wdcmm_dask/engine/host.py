"""The host's limits on memory and cores, and process-wide settings that a run restores."""

import math
import os
import re
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path, PurePosixPath

import psutil
from dask.system import cpu_count

PROC = Path("/proc/self")
#: The files that hold the limits, in cgroups v2 and in v1.
_MEMORY_FILES = ("memory.max", "memory.high", "memory.limit_in_bytes", "memory.soft_limit_in_bytes")
_CPU_FILES = (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"))

_blas_lock, _blas_limit, _blas_users = threading.Lock(), ExitStack(), 0


def usable_memory() -> int:
    """Return the least of the machine's bytes, any cgroup's limit, and `ulimit` -m, -v and -d."""
    limits = [psutil.virtual_memory().total]
    for folder in _cgroups("memory"):
        limits += (limit for name in _MEMORY_FILES for limit in _read_numbers(folder, name))
    with suppress(ImportError):  # Windows has no such limits.
        import resource

        kinds = resource.RLIMIT_RSS, resource.RLIMIT_AS, resource.RLIMIT_DATA
        limits += (resource.getrlimit(kind)[0] for kind in kinds)
    return min(limit for limit in limits if limit > 0)


def usable_cores() -> int:
    """Return the cores that may be used. Dask's own count sees only the top cgroup's quota."""
    quotas = (_read_numbers(folder, *names) for folder in _cgroups("cpu") for names in _CPU_FILES)
    cores = [math.ceil(quota[0] / quota[1]) for quota in quotas if quota and quota[0] > 0]
    return min([cpu_count(), *cores])


def _cgroups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's cgroup and all above it, since each one's limit binds."""
    try:
        groups = [line.split(":", 2) for line in (PROC / "cgroup").read_text().splitlines()]
        mounts = [line.split() for line in (PROC / "mountinfo").read_text().splitlines()]
    except OSError:
        return
    for _, controllers, group in groups:
        for _, _, _, root, mounted_at, *_, kind, _, options in mounts:
            mounted = set(controllers.split(",")) & set(options.split(","))
            is_v1 = kind == "cgroup" and controller in mounted
            if is_v1 or (kind == "cgroup2" and not controllers):
                # A container sees its own cgroup as the top of the mount.
                own = PurePosixPath(group)
                steps = own.relative_to(root).parts if own.is_relative_to(root) else ()
                top = Path(re.sub(r"\\(\d{3})", lambda code: chr(int(code[1], 8)), mounted_at))
                yield from (top.joinpath(*steps[:depth]) for depth in range(len(steps) + 1))


def _read_numbers(folder: Path, *names: str) -> list[int]:
    """Return the numbers in these files; none if a file is missing or says "max"."""
    try:
        return [int(word) for name in names for word in (folder / name).read_text().split()]
    except (OSError, ValueError):
        return []


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, since tasks run in parallel, until the last job has ended."""
    global _blas_users
    with _blas_lock:
        if not _blas_users and os.environ.get("OPENBLAS_NUM_THREADS") != "1":
            from threadpoolctl import threadpool_limits

            _blas_limit.enter_context(threadpool_limits(1, user_api="blas"))
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if not _blas_users:
                _blas_limit.close()


@contextmanager
def restoring_environment(names: Iterable[str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in names}
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
