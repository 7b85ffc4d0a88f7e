"""The exceptions and warnings that callers may catch."""

import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """The input or an option is at fault; the message says what to change."""


class ConvergenceWarning(UserWarning):
    """The eigensolver stopped before its residuals reached the tolerance."""


class ResultWarning(UserWarning):
    """A reason to take care with a result. `Result.warnings` has the same text."""


def warn_all(messages: Iterable[str]) -> None:
    """Issue a `ResultWarning` for each message, at the caller of a decorated public method."""
    for message in messages:
        warnings.warn(message, ResultWarning, stacklevel=4)
