"""The entry point of the `wdcmm` command: parse the arguments, run, and report errors."""

import gc
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from wdcmm_dask.cli.arguments import parse
from wdcmm_dask.cli.jobfile import read_job
from wdcmm_dask.engine.allocator import reuse_freed_memory
from wdcmm_dask.engine.forkserver import prepare_workers
from wdcmm_dask.errors import ConvergenceWarning, InputError, ResultWarning
from wdcmm_dask.jit_warmup import start_if_cold
from wdcmm_dask.progress.log import tell
from wdcmm_dask.spec.wording import flags_kept


def run() -> NoReturn:
    """Run `main` as a process of its own, with the settings that affect the whole process."""
    # Importing makes millions of objects that never die, and collecting walks them again and again.
    gc.set_threshold(50_000)
    # Dask's threads are the parallelism; starting a second pool only costs time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    reuse_freed_memory()
    # A scheduler's SIGTERM cancels the work just as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    status = main(own_process=True)
    gc.freeze()
    sys.exit(status)


def main(argv: Sequence[str] | None = None, own_process: bool = False) -> int:
    arguments = parse(argv)
    command = arguments.pop("command")
    try:
        with warnings.catch_warnings(), flags_kept():
            warnings.showwarning = lambda message, *_, **__: tell(f"wdcmm: warning: {message}")
            for category in (ResultWarning, ConvergenceWarning):
                warnings.simplefilter("always", category)
            if command == "run":
                job = read_job(arguments.pop("job"), arguments.pop("set", {}))
                command, arguments = "detect", job | arguments
            if own_process:
                _start_helpers(command, arguments)
            # This import is slow, so it comes after --help and after the helpers have started.
            from wdcmm_dask.cli.commands import execute

            execute(command, **arguments)
    except (InputError, OSError) as error:
        tell(f"wdcmm: error: {error}")
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        tell("wdcmm: interrupted: the work was cancelled.")
        return 130
    return 0


def _start_helpers(command: str, arguments: dict[str, Any]) -> None:
    """Start the workers' fork server and the kernels' compilation, which affect the process."""
    if arguments.get("workers"):
        prepare_workers()
    is_remote = arguments.get("scheduler") or arguments.get("scheduler_file")
    if command in ("detect", "assign", "explain", "expand") and not is_remote:
        from wdcmm_dask.kernels.cache import skip_extensions

        skip_extensions()
    if command == "detect" and not is_remote:
        for_many = ("levels", "resolution", "max_size", "min_size")
        start_if_cold(arguments.get("k") == "many" or any(map(arguments.get, for_many)))
