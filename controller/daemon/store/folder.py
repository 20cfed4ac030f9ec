"""The state folder: its layout, its lock, and the mark that a damaged store leaves in it."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from controller.atomic import sync_folder
from controller.errors import InputError, RunError
from controller.times import iso


class StateFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.store = path / "truesoc.db"
        self.mirror = path / "orders.json"
        self.outbox = path / "outbox"
        self.inbox = path / "inbox"
        self.record = path / "record"
        self.control = path / "control.sock"
        self.damage_mark = path / "store-damaged"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The lock is on the folder itself. So it needs no disk space, and ends with the process."""
        try:
            for folder in (self.path, self.outbox, self.inbox):
                folder.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(self.path, os.O_RDONLY)
        except OSError as error:
            raise InputError(
                f"cannot use {error.filename}: {error.strerror}; set state_dir to a folder that truesoc may write"
            ) from None
        try:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise RunError(
                    f"another truesoc is running on {self.path}; stop it, or give this one its own state_dir"
                ) from None
            yield
        finally:
            os.close(descriptor)

    @contextmanager
    def control_socket(self) -> Iterator[str]:
        """The socket's address. That holds only about 100 bytes, so a long path goes through a descriptor."""
        if len(bytes(self.control)) < 100:
            yield str(self.control)
            return
        descriptor = os.open(self.path, os.O_RDONLY)
        try:
            yield f"/proc/self/fd/{descriptor}/{self.control.name}"
        finally:
            os.close(descriptor)

    @property
    def damaged(self) -> bool:
        return self.damage_mark.exists()

    def mark_damaged(self) -> None:
        self.damage_mark.touch()
        sync_folder(self.path)

    def clear_damage(self) -> None:
        self.damage_mark.unlink(missing_ok=True)
        sync_folder(self.path)

    def set_store_aside(self, now_s: float, why: str = "damaged") -> Path:
        """The mark comes first, so that no kill in between leaves a fresh store free to bid."""
        self.mark_damaged()
        stamp = iso(now_s).replace("-", "").replace(":", "")
        names = (self.path / f"{why}-{stamp}-{number}.db" for number in count(1))
        aside = next(name for name in names if not name.exists())
        journal = self.store.with_name(f"{self.store.name}-journal")
        if journal.exists():
            journal.rename(aside.with_name(f"{aside.name}-journal"))
        self.store.rename(aside)
        return aside
