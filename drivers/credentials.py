"""Secrets that systemd hands to the service with `LoadCredential`."""

import os
from pathlib import Path


def credential(name: str) -> Path | None:
    """The file of that name among the service's credentials, if there is one."""
    folder = os.environ.get("CREDENTIALS_DIRECTORY")
    return Path(folder, name) if folder and Path(folder, name).is_file() else None
