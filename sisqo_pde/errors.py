"""The error that bad input raises."""


class InputError(ValueError):
    """A problem, option or file that cannot be used. The message names the cause."""
