"""Write a file so that a reader sees the old content or the new, never a part."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO


@contextmanager
def open_atomically(file: Path) -> Iterator[TextIO]:
    if file.exists() and not file.is_file():  # A pipe or a device, such as /dev/stdout, must not be replaced.
        with file.open("w", encoding="utf-8") as stream:
            yield stream
        return
    file = file.resolve()
    draft = file.with_name(f".{file.name}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("x", encoding="utf-8") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)


def write_atomically(file: Path, text: str) -> None:
    with open_atomically(file) as stream:
        stream.write(text)


def sync_folder(path: Path) -> None:
    """Make a new name or a removal survive a power cut."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
