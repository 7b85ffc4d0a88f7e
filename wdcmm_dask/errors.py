"""The exceptions and warnings that callers may catch."""


class InputError(ValueError):
    """The input or an option is at fault; the message says what to change."""


class ConvergenceWarning(UserWarning):
    """The eigensolver stopped before its residuals reached the tolerance."""


class ResultWarning(UserWarning):
    """A reason to take care with a result. `Result.warnings` has the same text."""
