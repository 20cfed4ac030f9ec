"""The two failures that end a command with one message and no traceback."""


class InputError(Exception):
    """The user gave something unusable (exit 2). The message names the cause and the mend."""


class RunError(Exception):
    """The input was fine, but the work could not be done (exit 1)."""
