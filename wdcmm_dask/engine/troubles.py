"""Why a batch failed, where trying again can help. Each names the worker that it is about."""

import pickle
import traceback
from concurrent.futures import CancelledError

from wdcmm_dask.errors import InputError


class Unreachable(Exception):
    """A worker did not answer the one that asked; if those are the same, it lost what it held."""

    def __init__(self, worker: str, asker: str) -> None:
        super().__init__(worker, asker)
        self.worker, self.asker = worker, asker


class Unseen(Exception):
    """A task could not use its input, which may be a file that only this worker does not see."""

    def __init__(self, worker: str, error: Exception) -> None:
        super().__init__(worker, error)
        self.worker, self.error = worker, error


class NoRoom(Exception):
    """A spare copy could not be written."""


def portable(error: BaseException, worker: str) -> Exception:
    """The same error, fit to be sent, and without the frames that hold a task's arguments."""
    if not isinstance(error, Exception) or isinstance(error, CancelledError):
        # The worker is closing, or else the client has stopped listening.
        return Unreachable(worker, worker)
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(repr(error))
    if not isinstance(error, InputError | OSError | Unreachable | Unseen | NoRoom):
        copy.add_note("On a worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
    return Unseen(worker, copy) if isinstance(error, InputError | OSError) else copy
