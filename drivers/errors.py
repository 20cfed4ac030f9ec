"""What can be wrong before any device is spoken to, and plain words for what goes wrong after."""

import os


class SetupError(ValueError):
    """A URL, profile, certificate, scenario or port is unusable. The message names the cause and the mend."""


def reason(error: BaseException) -> str:
    """An exception as the tail of a sentence."""
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        return os.strerror(error.errno).lower()
    return str(error) or type(error).__name__
