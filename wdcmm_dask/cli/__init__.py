"""The `wdcmm` command: arguments in, exit status out."""

import gc
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from wdcmm_dask.cli.arguments import build_parser
from wdcmm_dask.errors import ConvergenceWarning, InputError
from wdcmm_dask.jobfile import read_job
from wdcmm_dask.progress import tell


def run() -> NoReturn:
    """The process's entry point: `main`, with the settings that only a whole process may make."""
    # Importing makes millions of objects that never die, and collecting walks them again and again.
    gc.set_threshold(50_000)
    # Dask's threads are the parallelism; starting a second pool only costs time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # A scheduler's SIGTERM cancels the work just as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    status = main()
    gc.freeze()
    sys.exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = vars(build_parser().parse_args(argv))
    try:
        if arguments.pop("command") == "run":
            values = dict(arguments.pop("set", []))
            arguments = read_job(arguments.pop("job"), values) | arguments
        _detect(**arguments)
    except (InputError, OSError) as error:
        _tell("error", error)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        _tell("interrupted", "the work was cancelled.")
        return 130
    return 0


def _detect(edges: list[str], json: bool = False, quiet: bool = False, **options: Any) -> None:
    from wdcmm_dask.api import detect
    from wdcmm_dask.results.folder import run_as_json

    with warnings.catch_warnings():
        # It is among the result's own warnings, which follow.
        warnings.simplefilter("ignore", ConvergenceWarning)
        result = detect(edges, quiet=quiet, **options)
    for warning in result.warnings:
        _tell("warning", warning)
    if json:
        print(run_as_json(result.run), end="")
    elif not quiet:
        encoding = sys.stdout.encoding or "utf-8"
        print(str(result).encode(encoding, "backslashreplace").decode(encoding))


def _tell(kind: str, message: object) -> None:
    tell(f"wdcmm: {kind}: {message}")
