"""The error for faults that the caller can mend."""


class InputError(ValueError):
    """Bad samples, settings or files. The message names the cause and, where there is one, the fix."""
