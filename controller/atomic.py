"""Write a file so that a reader sees the old content or the new, never a part."""

import os
import secrets
from pathlib import Path


def write_atomically(file: Path, text: str) -> None:
    file = file.resolve()
    draft = file.with_name(f".{file.name}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("x", encoding="utf-8") as stream:
            stream.write(text)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)
