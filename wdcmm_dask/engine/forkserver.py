"""Start a fork server, from which the processes of `--workers` start quickly."""

import os
import sys

_METHOD = "DASK_DISTRIBUTED__WORKER__MULTIPROCESSING_METHOD"


def same_imports() -> dict[str, str]:
    """Return the environment in which a helper imports the same code as this process: not a user's
    dask.py in the current folder, and not an installed copy of a checkout."""
    return {"PYTHONSAFEPATH": "1", "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}


def prepare_workers() -> None:
    """Import what the workers need once, on another core, while this process imports its own.

    Workers are then forked from that helper. This changes the whole process, so it is for the
    command alone.
    """
    if sys.platform != "linux" or _METHOD in os.environ:
        return
    from multiprocessing import forkserver

    os.environ.update(same_imports())
    modules = ["distributed", "wdcmm_dask.api", "wdcmm_dask.engine.forkserver_preload"]
    forkserver.set_forkserver_preload(modules)
    try:
        forkserver.ensure_running()
    except OSError:
        return  # TMPDIR is too long for a socket's name; the same workers are then spawned.
    os.environ[_METHOD] = "forkserver"
