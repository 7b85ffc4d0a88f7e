"""A head start for the embedded cluster's worker processes."""

import os
import sys

_METHOD = "DASK_DISTRIBUTED__WORKER__MULTIPROCESSING_METHOD"


def prepare_workers() -> None:
    """Import what the workers need once, on another core, while this process imports its own.

    Workers are then forked from that helper. This changes the whole process, so it is for the
    command alone.
    """
    if sys.platform != "linux" or _METHOD in os.environ:
        return
    from multiprocessing import forkserver

    # Dask sets this for the processes that it spawns, so that spilling really frees memory.
    os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", "65536")
    # The helper must not take a user's dask.py, in the current folder, for the library.
    os.environ["PYTHONSAFEPATH"] = "1"
    forkserver.set_forkserver_preload(["distributed", "wdcmm_dask.api"])
    try:
        forkserver.ensure_running()
    except OSError:
        return  # TMPDIR is too long for a socket's name; the same workers are then spawned.
    os.environ[_METHOD] = "forkserver"

    import distributed.utils

    # Dask would otherwise import pandas here, to draw up a list that comes too late.
    distributed.utils._forkserver_preload_set = True
