"""Why a batch failed, where trying again can help. Each names the worker that it is about."""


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
